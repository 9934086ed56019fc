"""The lossy side channel: snapshots one way, slider changes the other. Neither end ever waits for the other."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict

import zmq

from sdr.base.changes import Change
from sdr.views.snapshot import Snapshot, decode, encode

_QUEUED = 32  # four seconds of snapshots, at each end
_LINGER_MS = 300  # for the last snapshot


class _End:
    def __init__(self, linger_ms: int) -> None:
        self._context = zmq.Context()
        self.socket = self._context.socket(zmq.PAIR)
        self.socket.hwm, self.socket.linger = _QUEUED, linger_ms

    def close(self) -> None:
        self.socket.close()
        self._context.term()

    def _offer(self, fields: dict) -> bool:
        with suppress(zmq.Again):
            if self.socket.poll(0, zmq.POLLOUT):
                self.socket.send(encode(fields), zmq.NOBLOCK)
                return True
        return False

    def _arrived(self) -> Iterator[dict]:
        while self.socket.poll(0):
            yield decode(self.socket.recv())


class Sender(_End):
    """The receiver's end. It passes the changes that come back to `request`."""

    def __init__(self, address: str, request: Callable[[Change], None]) -> None:
        super().__init__(_LINGER_MS)
        self._request = request
        self.socket.connect(address)

    def send(self, snapshot: Snapshot) -> None:
        """Drops the snapshot if the queue is full."""
        self._offer(vars(snapshot))
        for fields in self._arrived():
            self._request(Change(**fields))


class Taker(_End):
    """A view's end. Its address lies in a folder that only this user can enter."""

    def __init__(self, address: str) -> None:
        super().__init__(0)
        self.socket.bind(address)

    def snapshots(self, wait_s: float = 0.0) -> Iterator[Snapshot]:
        self.socket.poll(round(1e3 * wait_s))
        return (Snapshot(**fields) for fields in self._arrived())

    def ask(self, change: Change) -> bool:
        """Return False if the receiver is not there to be asked."""
        return self._offer(asdict(change))
