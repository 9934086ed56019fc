"""All the links of one process, served from one thread."""

import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import zmq

from dsp.compiled.kernel import Samples
from dsp.waveform.numerology import Waveform
from sdr.base.control import ROLES, ControlMessage, ControlRouter
from sdr.link.ends import MAX_CHUNK_SAMPLES, End, Stopped
from sdr.link.inlet import Inlet
from sdr.link.outlet import Outlet
from sdr.link.sockets import Sockets

_POLL_MS = 100  # the longest that a request to stop goes unseen
_FAREWELL_S = 1.0
_DRAIN_S = 60.0  # after a whole stream: a reader that has stalled may not have room for its end yet


class Hub:
    """While a process waits for one link, the others are served too, so no failure or request to stop is missed.

    Every wait raises Stopped when the run is over, and PeerError when a peer has failed.

    Attributes:
        control: sends a message for another node one link nearer to it.
    """

    def __init__(
        self,
        role: str,
        waveform: Waveform,
        stopping: Callable[[], bool],
        warn: Callable[[str], None],
        sockets: Sockets | None = None,
    ) -> None:
        self.sockets = sockets or Sockets()
        self._role, self._waveform, self._stopping, self._warn = role, waveform, stopping, warn
        self._ends: list[End] = []
        self.control = ControlRouter(role, self._forward)

    def listen(self, address: str, peer_role: str) -> Outlet:
        self._ends.append(outlet := Outlet(self.sockets, self._role, peer_role, address, self._waveform, self._warn))
        return outlet

    def connect(self, address: str, peer_role: str) -> Inlet:
        self._ends.append(inlet := Inlet(self.sockets, self._role, peer_role, address, self._waveform))
        return inlet

    def service(self) -> None:
        """Take in what has arrived, without waiting."""
        if self._stopping():
            raise Stopped
        for end in self._ends:
            end.service()
            end.check()
            for _ in range(len(end.notices)):  # those for other nodes need not wait for the chunk's end
                message = end.notices.popleft()
                (end.notices.append if message.recipient == self._role else self._forward)(message)

    def route_control(self) -> None:
        """Route the control messages that have arrived or were posted. Call it between two chunks."""
        self.control.route_posted()
        for end in self._ends:
            while end.notices:
                self.control.route(end.notices.popleft())

    def wait(self, until: Callable[[], object]) -> None:
        self.service()
        while not until():
            self._poll()
            self.service()

    def send(self, outlet: Outlet, samples: Samples) -> None:
        """Send samples, and wait for as long as the peer has no room."""
        for start in range(0, len(samples), MAX_CHUNK_SAMPLES):
            chunk = samples[start : start + MAX_CHUNK_SAMPLES]
            while not outlet.put_samples(chunk):
                self._poll()
                self.service()

    def receive(self, inlet: Inlet) -> tuple[int, Samples] | None:
        """The next (samples lost before it, chunk), or None after the last."""
        self.wait(lambda: inlet.chunks or inlet.ended_s)
        return inlet.take_chunk() if inlet.chunks else None

    def counters(self) -> dict[str, dict[str, int]]:
        """By the role at the other end."""
        return {end.peer_role: asdict(end.counters) for end in self._ends}

    def leave(self, farewell: dict[str, Any]) -> None:
        """Tell the peers, and wait a moment for their answers: closing with unread bytes could lose our last ones."""
        began_s = time.monotonic()
        self._ends = [end for end in self._ends if end.joined]
        for end in self._ends:
            end.say_bye(farewell)
        while waiting := [end for end in self._ends if end.open]:
            drains = any(isinstance(end, Outlet) for end in waiting) and not farewell.get("error")
            if time.monotonic() - began_s > (_DRAIN_S if drains and not self._stopping() else _FAREWELL_S):
                break
            self._poll()
            for end in self._ends:
                end.service()

    def close(self) -> None:
        self.sockets.close()

    def _forward(self, message: ControlMessage) -> None:
        towards = Outlet if ROLES.index(message.recipient) > ROLES.index(self._role) else Inlet
        for end in self._ends:
            if isinstance(end, towards):
                end.notify(message)

    def _poll(self) -> None:
        if watched := [(socket, zmq.POLLIN) for end in self._ends for socket in end.watched]:
            zmq.zmq_poll(watched, _POLL_MS)
        else:
            time.sleep(_POLL_MS / 1000)
