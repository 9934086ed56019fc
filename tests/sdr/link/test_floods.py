"""Peers that send too much, or nothing at all. Everything here is on 127.0.0.1."""

import signal
import sys
import threading
import time
from contextlib import ExitStack

import numpy as np
import psutil
import pytest
import zmq

from sdr.base.truth import PrimaryBits
from sdr.link import ends, hub, inlet, sockets, wire
from sdr.link.ends import PeerError
from sdr.link.wire import Kind
from tests.sdr.link.test_link import RUN, Bench


@pytest.fixture
def bench():
    with ExitStack() as stack:
        yield Bench(stack)


@pytest.mark.parametrize("flooded", ["outlet", "inlet"])
def test_a_flood_is_held_back_and_the_link_goes_on(bench, context, flooded):
    inlet, body = bench.connect(), bytes(1 << 20)
    socket, parts = bench.outlet.socket, [bench.outlet._peer, b"junk", body]
    if flooded == "outlet":
        socket, parts = context.socket(zmq.DEALER), parts[1:]
        socket.connect(bench.outlet.address)
    before = psutil.Process().memory_info().rss
    for _ in range(400):
        socket.send_multipart(parts, copy=False)  # so the sender's own queue takes no memory
    time.sleep(0.5)
    assert psutil.Process().memory_info().rss - before < 150 << 20
    end = bench.outlet if flooded == "outlet" else inlet
    bench.until(lambda: end.counters.dropped_messages == 400)
    assert bench.outlet.put_samples(np.ones(5, np.complex64))
    bench.until(lambda: inlet.sample == 5)


def test_notices_that_nobody_takes_are_bounded_in_bytes(bench):
    inlet = bench.connect()
    for _ in range(50):
        bench.send_raw(wire.pack(Kind.NOTICE, RUN, 0, {"report": {"text": "x" * (1 << 20)}}))
    bench.until(lambda: len(inlet.notices) + inlet.counters.dropped_messages == 50)
    assert len(inlet.notices) == 31


def test_a_last_report_that_is_too_large_does_not_cut_the_link(bench):
    inlet = bench.connect()
    bench.outlet.say_bye({"error": None, "report": "x" * 2 * wire.MAX_BODY_BYTES})
    bench.until(lambda: inlet.ended_s)
    assert inlet.farewell == {"error": None}


def test_a_reader_that_stalls_at_the_end_still_gets_all(bench, monkeypatch):
    monkeypatch.setattr(hub, "_FAREWELL_S", 0.01)
    inlet = bench.connect()
    bench.ends.remove(bench.outlet)
    bench.outlet.put_truth([PrimaryBits(number, np.zeros(20_000, np.uint8)) for number in range(1000)])
    (leaving := threading.Thread(target=lambda: (bench.sender.leave({}), bench.sender.close()))).start()
    time.sleep(0.5)
    bench.until(lambda: not inlet.open)
    leaving.join()
    assert (len(inlet.truths), inlet.farewell) == (1000, {})


PEER = """
import sys
from contextlib import ExitStack
from tests.sdr.link.test_floods import Bench, quicken

quicken(setattr)
with ExitStack() as stack:
    bench = Bench(stack)
    print(bench.outlet.address, flush=True)
    hub = bench.hub("rx") if sys.argv[1:] else bench.sender
    for address in sys.argv[1:]:
        hub.connect(address, "bd")
    hub.wait(lambda: False)
"""


def quicken(set_attribute):
    set_attribute(inlet, "PULSE", sockets.PULSE | {zmq.HEARTBEAT_TIMEOUT: 300, zmq.HEARTBEAT_TTL: 300})
    set_attribute(ends, "_PULSE_RETURNS_S", 0.3)


@pytest.mark.parametrize("frozen", ["outlet", "inlet"])
def test_a_frozen_peer_is_found(bench, start, request, monkeypatch, frozen):
    quicken(monkeypatch.setattr)
    words = [bench.outlet.address] if frozen == "inlet" else []
    peer = start(sys.executable, "-c", PEER, *words, cwd=request.config.rootpath)
    address = peer.stdout.readline().strip()
    watcher = bench.sender if frozen == "inlet" else bench.hub("rx")
    end = bench.outlet if frozen == "inlet" else watcher.connect(address, "bd")
    watcher.wait(lambda: end.joined)
    alive_until_s = time.monotonic() + 0.7
    watcher.wait(lambda: time.monotonic() > alive_until_s)
    peer.send_signal(signal.SIGSTOP)
    with pytest.raises(PeerError, match="died"):
        watcher.wait(lambda: False)
