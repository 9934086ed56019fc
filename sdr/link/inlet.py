"""The receiving end of a stream. It connects, and grants credit for samples."""

import math
import os
import platform
import secrets
import time
from collections import deque
from typing import Any

import numpy as np
import zmq
from zmq.utils.monitor import recv_monitor_message

from dsp.compiled.kernel import Samples
from dsp.waveform.numerology import Waveform
from sdr.base.errors import InputError
from sdr.base.truth import Truth, decode_truth
from sdr.link import wire
from sdr.link.ends import KEYS_DIFFER, MAX_CHUNK_SAMPLES, NO_WAIT, OTHER_KEYS, End, window_samples
from sdr.link.greeting import KeyCheck
from sdr.link.sockets import PULSE, STREAM, Sockets, reachable
from sdr.link.wire import Kind, Malformed, Message

_BYE_WAIT_MS = 50  # a BYE may still be on its way when the connection drops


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
            zmq.DEALER, address, f"links.{peer_role}", STREAM, events | KEYS_DIFFER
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
                if not self.joined and (event & KEYS_DIFFER or self._key_check.blames_keys()):
                    raise InputError(f"{self.peer_role} at {self.address} {OTHER_KEYS}")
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
            self.socket.send_multipart(parts, NO_WAIT)
        except zmq.Again:
            return False
        return True
