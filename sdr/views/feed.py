"""The lossy side channel: snapshots one way, control messages the other. Neither end ever waits for the other.

It is TCP on 127.0.0.1, which every system has and every local user can reach. So it is encrypted with CURVE, and only
those who know the taker's public key get through the handshake. That key is new for each feed, and is kept as a secret:
it travels in the feed's address, over the pipes between the command and its children, and never on a command line.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import zmq

from sdr.base.control import ControlMessage
from sdr.base.errors import InputError
from sdr.link.array_json import decode, encode
from sdr.link.notices import decode_notice, encode_notice
from sdr.views.snapshot import Snapshot

_QUEUED = 32  # five seconds of snapshots, at each end
_BUFFER_BYTES = 1 << 18  # the system's own, which would otherwise grow to hold many more
_LINGER_MS = 1000  # for the last snapshot


class _End:
    def __init__(self, linger_ms: int) -> None:
        self._context = zmq.Context()
        self.socket = self._context.socket(zmq.PAIR)
        self.socket.hwm, self.socket.linger = _QUEUED, linger_ms
        self.socket.sndbuf = self.socket.rcvbuf = _BUFFER_BYTES

    def close(self) -> None:
        self.socket.close()
        self._context.term()

    def _offer(self, fields: dict) -> bool:
        """Each array gets a part of its own, since a crowd's are too large for JSON."""
        with suppress(zmq.Again):
            if self.socket.poll(0, zmq.POLLOUT):
                arrays = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
                forms = {name: (array.dtype.name, array.shape) for name, array in arrays.items()}
                head = encode([fields | forms, list(arrays)])
                self.socket.send_multipart([head, *(array.tobytes() for array in arrays.values())], zmq.NOBLOCK)
                return True
        return False

    def _arrived(self) -> Iterator[dict]:
        while self.socket.poll(0):
            head, *parts = self.socket.recv_multipart()
            fields, names = decode(head)
            for name, part in zip(names, parts, strict=True):
                dtype, shape = fields[name]
                fields[name] = np.frombuffer(part, dtype).reshape(shape)
            yield fields


class Sender(_End):
    """The receiver's end. It passes the control messages that come back to `request`."""

    def __init__(self, address: str, request: Callable[[ControlMessage], None]) -> None:
        super().__init__(_LINGER_MS)
        self._request = request
        endpoint, key = address.split()
        self.socket.curve_serverkey = key.encode()
        self.socket.curve_publickey, self.socket.curve_secretkey = zmq.curve_keypair()
        self.socket.connect(endpoint)

    def send(self, snapshot: Snapshot) -> None:
        """Drops the snapshot if the queue is full."""
        self._offer(vars(snapshot))
        for fields in self._arrived():
            if message := decode_notice(fields):
                self._request(message)


class Taker(_End):
    """A view's end. Whoever is given its `address` can be its `Sender`."""

    def __init__(self) -> None:
        if not zmq.has("curve"):
            raise InputError("The page and the report need a ZeroMQ with CURVE. Install pyzmq from a wheel.")
        super().__init__(0)
        key, self.socket.curve_secretkey = zmq.curve_keypair()
        self.socket.curve_server = True
        self.socket.bind("tcp://127.0.0.1:*")
        self.address = f"{self.socket.getsockopt_string(zmq.LAST_ENDPOINT)} {key.decode()}"

    def snapshots(self, wait_s: float = 0.0) -> Iterator[Snapshot]:
        self.socket.poll(round(1e3 * wait_s))
        return (Snapshot(**fields) for fields in self._arrived())

    def ask(self, message: ControlMessage) -> bool:
        """Return False if the receiver is not there to be asked."""
        return self._offer(encode_notice(message))
