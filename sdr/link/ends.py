"""What the two ends of a stream share: its `Outlet` and its `Inlet`."""

import math
import time
import zlib
from collections import deque
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import zmq

from dsp.waveform.code_families import walsh
from dsp.waveform.numerology import Waveform
from sdr.base.control import ControlMessage
from sdr.base.errors import OfcError
from sdr.base.truth import Truth
from sdr.link import wire
from sdr.link.notices import decode_notice, encode_notice
from sdr.link.wire import Kind, Malformed, Message

CHUNK_S, MAX_CHUNK_SAMPLES = 0.02, wire.MAX_BODY_BYTES // 8
_WINDOW_CHUNKS, _ANSWERING_WINDOW_CHUNKS, _LENT_CHUNKS = 8, 3, 2
KEYS_DIFFER = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
OTHER_KEYS = "has other keys, or only one side has any. Give every process --keys with a copy of the same file."
_HELD, _HELD_BYTES = 2000, 32 << 20  # of truths and notices that wait to be taken
# The pulse is a second connection that carries only heartbeats. It reconnects after both ends were suspended (Ctrl-Z).
_PULSE_RETURNS_S = 1.0
_BURST = 256  # messages read in one go, so that a flood cannot hold up the caller
NO_WAIT = int(zmq.NOBLOCK)


class Stopped(Exception):
    """The run is over, and nothing went wrong."""


class PeerError(OfcError):
    """Another process failed or vanished."""


def chunk_samples(waveform: Waveform) -> int:
    return min(max(1, round(CHUNK_S * waveform.sample_rate_hz)), MAX_CHUNK_SAMPLES)


def window_samples(waveform: Waveform) -> int:
    """How far a sender may run ahead. That delays a downlink's answers to the tags, so there it is less."""
    return (_ANSWERING_WINDOW_CHUNKS if waveform.downlink else _WINDOW_CHUNKS) * chunk_samples(waveform)


def loopback_window_samples(waveform: Waveform, sender: str) -> int:
    """While rx decodes a slot's replies, bd must go on. So it has some of tx's window, and the answers come as soon."""
    lent = _LENT_CHUNKS * chunk_samples(waveform) * waveform.downlink
    return window_samples(waveform) + (lent if sender == "bd" else -lent)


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
                yield [part.buffer for part in self.socket.recv_multipart(NO_WAIT, copy=False)]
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


def _on_the_air(waveform: Waveform) -> dict[str, Any]:
    """What the two ends must agree on. Walsh codes and no downlink go unsaid, and a matrix is named by its checksum."""
    settings = {key: value for key, value in asdict(waveform).items() if key not in ("code_set", "listed_codes")}
    if not waveform.downlink:
        del settings["downlink"]
    if not np.array_equal(waveform.chips, walsh(waveform.code_length)):
        settings["codes"] = f"with the checksum {zlib.crc32(np.packbits(waveform.chips < 0).tobytes()):08x}"
    return settings
