"""Links that are slow, and readers that stall. Everything here is on 127.0.0.1."""

import socket
import sys
import threading
import time
from contextlib import ExitStack, closing, suppress

import numpy as np
import pytest

from dsp.waveform.numerology import Waveform
from sdr.base.errors import InputError
from sdr.base.truth import PrimaryBits
from sdr.link.hub import Hub
from sdr.link.inlet import Inlet
from sdr.link.keys import read_keys, write_keys
from sdr.link.sockets import Sockets
from sdr.link.wire import Kind
from tests.sdr.link.test_link import Bench
from tests.sdr.support import deadline

TRUTH = PrimaryBits(9, np.uint8([1, 2]))


class Tunnel:
    """Passes bytes on late, all that have gathered at once. Without a `far_port` it hangs up, as ssh does."""

    def __init__(self, stack):
        self.far_port, self.callers = None, 0
        self._listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        stack.callback(self._listener.shutdown, socket.SHUT_RDWR)
        self.address = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def lead_to(self, outlet):
        self.far_port = int(outlet.address.rpartition(":")[2])

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=self._listener.accept()[:1], daemon=True).start()
                self.callers += 1

    def _serve(self, near):
        with near, suppress(OSError):
            if self.far_port:
                with socket.create_connection(("127.0.0.1", self.far_port)) as far:
                    (up := threading.Thread(target=self._pass, args=(near, far, 0.01), daemon=True)).start()
                    self._pass(far, near, 0.08)  # so the first two parts of its greeting arrive together
                    up.join()

    @staticmethod
    def _pass(source, sink, delay_s):
        with suppress(OSError):
            while source.recv(1, socket.MSG_PEEK):
                time.sleep(delay_s)
                sink.sendall(source.recv(1 << 16))
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def link(stack, tmp_path):
    """Makes tx and bd, each with the keys of this name or none, and a tunnel that does not lead to tx yet."""

    def hub(role, name):
        if name and not (tmp_path / name).exists():
            write_keys(tmp_path / name)
        sockets = Sockets(name and read_keys(tmp_path / name))
        return stack.enter_context(closing(Hub(role, Waveform(), deadline(30), lambda _: None, sockets)))

    def make(tx_keys, bd_keys):
        tunnel, tx, bd = Tunnel(stack), hub("tx", tx_keys), hub("bd", bd_keys)
        outlet = tx.listen("tcp://127.0.0.1:*", "bd")
        outlet.offer(1, {})
        return tunnel, tx, outlet, bd

    return make


@pytest.mark.parametrize("keys", [("ours", None), (None, "ours"), ("ours", "others")])
def test_differing_keys_are_named_over_a_slow_link(link, keys):
    tunnel, tx, outlet, bd = link(*keys)
    tunnel.lead_to(outlet)
    inlet = bd.connect(tunnel.address, "tx")
    with pytest.raises(InputError, match="has other keys, or only one side has any"):
        bd.wait(lambda: tx.service() or inlet.joined)


@pytest.mark.parametrize("keys", [None, "ours"])
def test_a_tunnel_with_nobody_behind_it_is_waited_for(link, keys):
    tunnel, tx, outlet, bd = link(keys, keys)
    inlet = bd.connect(tunnel.address, "tx")
    bd.wait(lambda: tunnel.callers > 12)
    tunnel.lead_to(outlet)
    bd.wait(lambda: tx.service() or inlet.joined)
    assert outlet.joined


STALLED_READER = """
import time, zmq
from contextlib import ExitStack
from sdr.link.sockets import PULSE
from tests.sdr.link.test_delays import TRUTH, Bench

PULSE.update({zmq.HEARTBEAT_TIMEOUT: 1000, zmq.HEARTBEAT_TTL: 1000})
with ExitStack() as stack:
    bench = Bench(stack)
    inlet = bench.connect()
    for _ in range(50):
        bench.outlet.put_truth([TRUTH] * 100)
        time.sleep(0.005)
    time.sleep(1.6)
    bench.outlet.say_bye({})
    bench.until(lambda: inlet.ended_s)
    inlet.check()
    print(len(inlet.truths))
"""


def test_a_reader_that_stalls_for_longer_than_a_heartbeat_goes_on(start, request):
    """In a process of its own, since a full queue made libzmq abort."""
    truths, _ = start(sys.executable, "-c", STALLED_READER, cwd=request.config.rootpath).end()
    assert truths == 2000


def test_the_sender_holds_back_while_its_reader_stalls(stack, monkeypatch):
    monkeypatch.setattr("sdr.link.outlet._PING_S", 0.005)
    bench = Bench(stack)
    inlet, outlet = bench.connect(), bench.outlet

    def truth_is_sent():
        before = outlet.counters.unsent_messages
        outlet.put_truth([TRUTH])
        return outlet.counters.unsent_messages == before

    bench.until(lambda: outlet._unanswered == 0)
    bench.ends.remove(inlet)
    bench.until(lambda: not truth_is_sent())
    bench.ends.append(inlet)
    bench.until(truth_is_sent)
    assert (outlet.open, inlet.open, inlet.counters.dropped_messages) == (True, True, 0)


def test_a_reader_of_a_release_that_answers_no_ping_still_gets_its_truth(stack, monkeypatch):
    monkeypatch.setattr("sdr.link.outlet._PING_S", 0.0)
    send = Inlet._send
    monkeypatch.setattr(
        Inlet, "_send", lambda end, kind, *more, **named: kind == Kind.PING or send(end, kind, *more, **named)
    )
    bench = Bench(stack)
    inlet = bench.connect()
    for _ in range(100):
        bench.outlet.service()
    bench.outlet.put_truth([TRUTH])
    bench.until(lambda: inlet.truths)
    assert bench.outlet.counters.unsent_messages == 0
