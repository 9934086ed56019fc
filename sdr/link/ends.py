"""The two ends of a stream. The outlet listens and sends samples; the inlet connects and grants credit for them."""

import math
import os
import platform
import secrets
import time
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import zmq
from zmq.utils.monitor import recv_monitor_message

from dsp.compiled.kernel import Samples
from dsp.waveform.code_families import walsh
from dsp.waveform.numerology import Waveform
from sdr.base.control import ControlMessage
from sdr.base.errors import InputError, OfcError
from sdr.base.truth import Truth, decode_truth, encode_truth
from sdr.link import wire
from sdr.link.greeting import KeyCheck
from sdr.link.notices import decode_notice, encode_notice
from sdr.link.sockets import PULSE, STREAM, Sockets, reachable
from sdr.link.wire import Kind, Malformed, Message

CHUNK_S, MAX_CHUNK_SAMPLES = 0.02, wire.MAX_BODY_BYTES // 8
_WINDOW_CHUNKS, _ANSWERING_WINDOW_CHUNKS = 8, 3
_PING_S = 0.5
_KEYS_DIFFER = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_OTHER_KEYS = "has other keys, or only one side has any. Give every process --keys with a copy of the same file."
_STALLED_PINGS = 20  # unanswered, after which only samples are sent: credit bounds those
_HELD, _HELD_BYTES = 2000, 32 << 20  # of truths and notices that wait to be taken
_BYE_WAIT_MS = 50  # a BYE may still be on its way when the connection drops
# The pulse is a second connection that carries only heartbeats. It reconnects after both ends were suspended (Ctrl-Z).
_PULSE_RETURNS_S = 1.0
_BURST = 256  # messages read in one go, so that a flood cannot hold up the caller
_NO_WAIT = int(zmq.NOBLOCK)


class Stopped(Exception):
    """The run is over, and nothing went wrong."""


class PeerError(OfcError):
    """Another process failed or vanished."""


def chunk_samples(waveform: Waveform) -> int:
    return min(max(1, round(CHUNK_S * waveform.sample_rate_hz)), MAX_CHUNK_SAMPLES)


def window_samples(waveform: Waveform) -> int:
    """How far a sender may run ahead. That delays a downlink's answers to the tags, so there it is less."""
    return (_ANSWERING_WINDOW_CHUNKS if waveform.downlink else _WINDOW_CHUNKS) * chunk_samples(waveform)


@dataclass
class LinkCounters:
    lost_samples: int = 0  # skipped by the messages' indices
    dropped_messages: int = 0  # malformed, oversized, repeated, of another run, or too many
    unsent_messages: int = 0  # truth or notices for which the peer had no room
    refused_peers: int = 0


class End:
    """What both ends share.

    Attributes:
        sample: the index of the next sample to be sent, or to arrive.
        notices: control messages from the peer, oldest first.
        farewell: the body of the peer's BYE, once it has left in good order.
    """

    socket: zmq.Socket
    watched: list[zmq.Socket]

    def __init__(self, role: str, peer_role: str, address: str, waveform: Waveform) -> None:
        self.role, self.peer_role, self.address = role, peer_role, address
        self.run_id = self.sample = 0
        self.joined = self.vanished = self.said_bye = False
        self.counters = LinkCounters()
        self.notices: deque[ControlMessage] = deque(maxlen=_HELD)
        self.truths: deque[Truth] = deque(maxlen=_HELD)
        self._held_bytes = 0
        self._pulse_deadline_s: float | None = None  # None until there has been a pulse, and infinite while there is
        self.farewell: dict[str, Any] | None = None
        self._waveform = _on_the_air(waveform)

    @property
    def open(self) -> bool:
        return self.joined and not self.vanished and self.farewell is None

    def service(self) -> None:
        """Take in what has arrived, without waiting."""
        raise NotImplementedError

    def check(self) -> None:
        """Raise if the peer has failed."""
        if self.farewell is not None and self.farewell.get("error"):
            raise PeerError(str(self.farewell["error"]))
        if self.vanished and self.farewell is None:
            raise PeerError(
                f"{self.peer_role} died, or its link {self.address} was cut. See its output, then restart all three."
            )

    def notify(self, notice: ControlMessage) -> None:
        """Send it beside the samples. It never waits."""
        if self.joined and not (self.vanished or self.said_bye):
            self.counters.unsent_messages += not self._send(Kind.NOTICE, encode_notice(notice))

    def say_bye(self, farewell: dict[str, Any]) -> None:
        if self.joined and not self.said_bye:
            self.said_bye = True
            if not self._send(Kind.BYE, farewell):  # its report may be too large
                self._send(Kind.BYE, {"error": farewell.get("error")})

    def _send(self, kind: Kind, body: Any = b"", sample: int | None = None) -> bool:
        raise NotImplementedError

    def _arrivals(self) -> Iterator[list[memoryview]]:
        for _ in range(_BURST):
            try:
                yield [part.buffer for part in self.socket.recv_multipart(_NO_WAIT, copy=False)]
            except zmq.Again:
                return

    def _note_pulse(self, connected: bool) -> None:
        if connected:
            self._pulse_deadline_s = math.inf
        elif self._pulse_deadline_s == math.inf:
            self._pulse_deadline_s = time.monotonic() + _PULSE_RETURNS_S

    def _pulse_is_lost(self) -> bool:
        return self._pulse_deadline_s is not None and time.monotonic() > self._pulse_deadline_s

    def _make_room(self, message: Message) -> None:
        """Refuse a truth or a notice once too many bytes have come since their queues were last empty."""
        held_bytes = len(message.body) + (self._held_bytes if self.truths or self.notices else 0)
        if held_bytes > _HELD_BYTES:
            raise Malformed("too many")
        self._held_bytes = held_bytes

    def _take_common(self, message: Message) -> None:
        if message.kind == Kind.NOTICE:
            self._make_room(message)
            if notice := decode_notice(message.fields()):
                self.notices.append(notice)
        elif message.kind == Kind.BYE:
            self.farewell = message.fields()
        elif message.kind != Kind.PING:
            raise Malformed("out of place")


class Outlet(End):
    """Serves one stream to one peer. Any other that asks is refused, and named to `warn`."""

    def __init__(
        self, sockets: Sockets, role: str, peer_role: str, address: str, waveform: Waveform, warn: Callable[[str], None]
    ) -> None:
        options = STREAM | {zmq.ROUTER_MANDATORY: 1, zmq.ROUTER_HANDOVER: 1}
        self.socket, self._monitor = sockets.bind_watched(zmq.ROUTER, address, f"links.{role}", options, _KEYS_DIFFER)
        super().__init__(role, peer_role, self.socket.getsockopt_string(zmq.LAST_ENDPOINT), waveform)
        self.watched = []
        self.credit = 0  # a chunk may be sent if it starts before this sample
        self._warn = warn
        self._welcome: dict[str, Any] = {}
        self._peer, self._peer_name = b"", ""
        self._pulse = b""  # the routing ID of the peer's second connection
        self._ping_at_s = 0.0
        self._unanswered: int | None = None  # pings; None until the peer shows that it answers them

    def offer(self, run_id: int, welcome: dict[str, Any]) -> None:
        """Start to answer peers."""
        self.run_id, self._welcome, self.watched = run_id, welcome, [self.socket]

    def check(self) -> None:
        super().check()
        if self.farewell is not None:
            raise Stopped

    def put_samples(self, samples: Samples) -> bool:
        """Send a chunk if the peer has room for it."""
        sent = self.sample < self.credit and self._send(Kind.SAMPLES, samples)
        self.sample += len(samples) * sent
        return sent

    def put_truth(self, truths: Iterable[Truth]) -> None:
        for truth in truths:
            self.counters.unsent_messages += not self._send(Kind.TRUTH, encode_truth(truth))

    def service(self) -> None:
        while self._monitor.poll(0):
            recv_monitor_message(self._monitor)
            self._warn(f"Turned away a process on {self.address}: it {_OTHER_KEYS}")
        if not self.watched:
            return
        if self.open and time.monotonic() >= self._ping_at_s:  # a ROUTER learns only by sending that its peer has gone
            self._ping_at_s = time.monotonic() + _PING_S
            self._send(Kind.PING)
            self._check_pulse()
            if self._unanswered is not None:
                self._unanswered += 1
        for sender, *parts in self._arrivals():
            try:
                self._take(bytes(sender), wire.unpack(parts))
            except Malformed as error:
                self.counters.dropped_messages += 1
                if isinstance(error, wire.OtherVersion):
                    self._send_to(bytes(sender), wire.pack(Kind.REFUSE, 0, 0, {}))

    def _check_pulse(self) -> None:
        self._note_pulse(bool(self._pulse) and self._send_to(self._pulse, [b""]))
        self.vanished |= self._pulse_is_lost()

    def _take(self, sender: bytes, message: Message) -> None:
        if message.kind == Kind.HELLO and sender != self._peer:
            self._greet(sender, message.fields())
        elif sender != self._peer or message.run_id != self.run_id:
            raise Malformed("of another run")
        elif message.kind == Kind.PING:
            self._unanswered = 0
        elif message.kind == Kind.CREDIT:
            self.credit = max(self.credit, message.sample)
            if self._unanswered:  # the truth of the samples that it asks for must not be held back
                self._unanswered = 0
        else:
            self._take_common(message)

    def _greet(self, sender: bytes, hello: dict[str, Any]) -> None:
        name = f"{hello.get('role')!s:.8} (process {hello.get('pid')!s:.10} on {hello.get('host')!s:.64})"
        if reason := self._objection(hello):
            self.counters.refused_peers += 1
            self._send_to(sender, wire.pack(Kind.REFUSE, self.run_id, 0, {"reason": reason}))
            self._warn(f"Turned away {'a second ' if self.joined else ''}{name}: {reason}")
        elif self._send_to(sender, wire.pack(Kind.WELCOME, self.run_id, 0, self._welcome)):
            self._peer, self._peer_name, self.joined = sender, name, True
            self._pulse = str(hello.get("pulse", "")).encode("ascii", "replace")
            self._check_pulse()

    def _objection(self, hello: dict[str, Any]) -> str | None:
        place, theirs = f"{self.role} at {self.address}", hello.get("waveform")
        if hello.get("role") != self.peer_role:
            return f"{place} sends only to {self.peer_role}. Give all three processes the same links."
        if self.joined:
            return f"{place} already sends to {self._peer_name}, and a stream has one receiver. Stop one of the two."
        if theirs != self._waveform:
            theirs = theirs if isinstance(theirs, dict) else {}
            differing = [f"{key} {value}" for key, value in self._waveform.items() if theirs.get(key) != value]
            unsaid = {"codes": "codes walsh", "downlink": "no downlink"}
            differing += [words for key, words in unsaid.items() if key in theirs.keys() - self._waveform]
            return f"{place} has another waveform ({', '.join(differing)}). Give all three processes the same one."
        return None

    def _send(self, kind: Kind, body: Any = b"", sample: int | None = None) -> bool:
        if kind in (Kind.TRUTH, Kind.NOTICE) and (self._unanswered or 0) > _STALLED_PINGS:
            return False
        parts = wire.pack(kind, self.run_id, self.sample, body)
        return wire.fits(parts) and self._send_to(self._peer, parts)

    def _send_to(self, peer: bytes, parts: list[Any]) -> bool:
        try:
            self.socket.send_multipart([peer, *parts], _NO_WAIT, copy=False)
        except zmq.ZMQError as error:
            if error.errno not in (zmq.EAGAIN, zmq.EHOSTUNREACH):
                raise
            self.vanished |= error.errno == zmq.EHOSTUNREACH and peer == self._peer
            return False
        return True


class Inlet(End):
    """Takes one stream. Nothing is sent to it before `grant`.

    Attributes:
        chunks: (samples lost just before it, chunk), oldest first. Call `grant` after taking some.
        welcome: what the sender said of the stream.
        ended_s: the monotonic time at which the sender left in good order.
    """

    def __init__(self, sockets: Sockets, role: str, peer_role: str, address: str, waveform: Waveform) -> None:
        super().__init__(role, peer_role, address, waveform)
        events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
        self._key_check = KeyCheck(reachable(address), has_keys=sockets.keys is not None)
        self.socket, self._monitor = sockets.connect_watched(
            zmq.DEALER, address, f"links.{peer_role}", STREAM, events | _KEYS_DIFFER
        )
        self._pulse, self._cut = secrets.token_hex(8), False
        options = PULSE | {zmq.ROUTING_ID: self._pulse.encode()}
        _, self._pulse_monitor = sockets.connect_watched(zmq.DEALER, address, f"links.{peer_role}", options, events)
        self.watched = [self.socket, self._monitor, self._pulse_monitor]
        self.chunks: deque[tuple[int, Samples]] = deque()
        self.welcome: dict[str, Any] = {}
        self.ended_s: float | None = None
        self.window_samples = window_samples(waveform)
        self._taken = self._credit = 0

    def take_chunk(self) -> tuple[int, Samples]:
        lost, samples = self.chunks.popleft()
        self._taken += lost + len(samples)
        self.grant()
        return lost, samples

    def take_truth(self) -> list[Truth]:
        truths = list(self.truths)
        self.truths.clear()
        return truths

    def grant(self) -> None:
        """Let the sender run a window ahead of what was taken. A few chunks share one message."""
        credit = self._taken + self.window_samples
        if self.open and credit - self._credit >= self.window_samples // 4 and self._send(Kind.CREDIT, sample=credit):
            self._credit = credit

    def service(self) -> None:
        while self._pulse_monitor.poll(0):
            self._note_pulse(recv_monitor_message(self._pulse_monitor)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED)
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)["event"]
            if event == zmq.EVENT_DISCONNECTED:
                self._read()
                self._cut = self.joined
            elif event != zmq.EVENT_HANDSHAKE_SUCCEEDED:
                if not self.joined and (event & _KEYS_DIFFER or self._key_check.blames_keys()):
                    raise InputError(f"{self.peer_role} at {self.address} {_OTHER_KEYS}")
            elif not self.joined:
                hello = {"role": self.role, "host": platform.node(), "pid": os.getpid(), "waveform": self._waveform}
                self._send(Kind.HELLO, hello | {"pulse": self._pulse})
        self._read()
        if self.open and (self._cut or self._pulse_is_lost()):
            self.vanished = not self.socket.poll(_BYE_WAIT_MS)

    def _read(self) -> None:
        for parts in self._arrivals():
            try:
                self._take(wire.unpack(parts))
            except Malformed as error:
                self.counters.dropped_messages += 1
                if isinstance(error, wire.OtherVersion) and not self.joined:
                    raise InputError(
                        f"{self.peer_role} at {self.address} has {error}. Install the same release on both sides."
                    ) from error

    def _take(self, message: Message) -> None:
        if not self.joined and message.kind == Kind.REFUSE:
            raise InputError(str(message.fields().get("reason")))
        if not self.joined and message.kind == Kind.WELCOME:
            self.welcome, self.run_id, self.joined = message.fields(), message.run_id, True
            if self._pulse_deadline_s != math.inf:  # an earlier pulse was that of a sender that has gone
                self._pulse_deadline_s = None
        elif not self.joined or message.run_id != self.run_id:
            raise Malformed("of another run")
        elif message.kind == Kind.SAMPLES:
            self._take_samples(message)
        elif message.kind == Kind.TRUTH:
            self._make_room(message)
            try:
                self.truths.append(decode_truth(bytes(message.body)))
            except ValueError as error:
                raise Malformed(str(error)) from error
        else:
            self._take_common(message)
            if message.kind == Kind.BYE:
                self.ended_s = time.monotonic()
                self.say_bye({})
            elif message.kind == Kind.PING:
                self._send(Kind.PING)
                if self.sample < message.sample <= self._credit + MAX_CHUNK_SAMPLES:
                    # Without this, the credit that lost chunks used up would never come back.
                    self._queue(message.sample, np.empty(0, np.complex64))

    def _take_samples(self, message: Message) -> None:
        if not self.sample <= message.sample < self._credit or not len(message.body):
            raise Malformed("repeated, empty, or sent without credit")
        self._queue(message.sample, message.samples())

    def _queue(self, first: int, samples: Samples) -> None:
        self.counters.lost_samples += first - self.sample
        self.chunks.append((first - self.sample, samples))
        self.sample = first + len(samples)

    def _send(self, kind: Kind, body: Any = b"", sample: int | None = None) -> bool:
        if not wire.fits(parts := wire.pack(kind, self.run_id, sample or self.sample, body)):
            return False
        try:
            self.socket.send_multipart(parts, _NO_WAIT)
        except zmq.Again:
            return False
        return True


def _on_the_air(waveform: Waveform) -> dict[str, Any]:
    """What the two ends must agree on. Walsh codes and no downlink go unsaid, and a matrix is named by its checksum."""
    settings = {key: value for key, value in asdict(waveform).items() if key not in ("code_set", "listed_codes")}
    if not waveform.downlink:
        del settings["downlink"]
    if not np.array_equal(waveform.chips, walsh(waveform.code_length)):
        settings["codes"] = f"with the checksum {zlib.crc32(np.packbits(waveform.chips < 0).tobytes()):08x}"
    return settings
