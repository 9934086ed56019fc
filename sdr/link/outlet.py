"""The sending end of a stream. It listens, and sends samples for as long as it has credit."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from dsp.compiled.kernel import Samples
from dsp.waveform.numerology import Waveform
from sdr.base.truth import Truth, encode_truth
from sdr.link import wire
from sdr.link.ends import KEYS_DIFFER, NO_WAIT, OTHER_KEYS, End, Stopped
from sdr.link.sockets import STREAM, Sockets
from sdr.link.wire import Kind, Malformed, Message

_PING_S = 0.5
_STALLED_PINGS = 20  # unanswered, after which only samples are sent: credit bounds those


class Outlet(End):
    """Serves one stream to one peer. Any other that asks is refused, and named to `warn`."""

    def __init__(
        self, sockets: Sockets, role: str, peer_role: str, address: str, waveform: Waveform, warn: Callable[[str], None]
    ) -> None:
        options = STREAM | {zmq.ROUTER_MANDATORY: 1, zmq.ROUTER_HANDOVER: 1}
        self.socket, self._monitor = sockets.bind_watched(zmq.ROUTER, address, f"links.{role}", options, KEYS_DIFFER)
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
            self._warn(f"Turned away a process on {self.address}: it {OTHER_KEYS}")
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
            self.socket.send_multipart([peer, *parts], NO_WAIT)
        except zmq.ZMQError as error:
            if error.errno not in (zmq.EAGAIN, zmq.EHOSTUNREACH):
                raise
            self.vanished |= error.errno == zmq.EHOSTUNREACH and peer == self._peer
            return False
        return True
