"""The one place where ZeroMQ sockets are made."""

import zmq

from sdr.errors import InputError

_OPTIONS = {
    zmq.LINGER: 300,  # ms; by default, unsent messages hold up the exit for ever
    zmq.SNDHWM: 2000,  # messages; credit keeps the samples far below these
    zmq.RCVHWM: 2000,
    zmq.MAXMSGSIZE: 16 << 20,  # a peer that sends more is cut off before the bytes are stored
    zmq.RECONNECT_IVL: 50,
}
# ZeroMQ's own thread answers these, so they find a pulled cable and not a busy peer.
HEARTBEAT = {zmq.HEARTBEAT_IVL: 1000, zmq.HEARTBEAT_TIMEOUT: 2500}


class Sockets:
    """Makes a process's sockets, and closes them all."""

    def __init__(self) -> None:
        self._context = zmq.Context()

    def bind(self, kind: int, address: str, key: str, options: dict | None = None) -> zmq.Socket:
        """`key` is the config key or flag that gave the address."""
        socket = self._make(kind, options)
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            socket.close()
            remedy = "Stop what listens there, or" if error.errno == zmq.EADDRINUSE else "Use this host's IP address:"
            raise InputError(
                f"Cannot listen on {address}: {zmq.strerror(error.errno or 0)}. {remedy} change {key}."
            ) from error
        return socket

    def connect(self, kind: int, address: str, key: str, options: dict | None = None) -> zmq.Socket:
        return self.connect_watched(kind, address, key, options, events=0)[0]

    def connect_watched(
        self, kind: int, address: str, key: str, options: dict | None, events: int
    ) -> tuple[zmq.Socket, zmq.Socket]:
        """A socket, and the monitor that reports these events of it from the very start."""
        socket = self._make(kind, options)
        monitor = socket.get_monitor_socket(events)
        try:
            socket.connect(address.replace("://*:", "://127.0.0.1:"))
        except zmq.ZMQError as error:
            raise InputError(f"Cannot connect to {address}: {zmq.strerror(error.errno or 0)}. Change {key}.") from error
        return socket, monitor

    def close(self) -> None:
        self._context.destroy()

    def _make(self, kind: int, options: dict | None) -> zmq.Socket:
        socket = self._context.socket(kind)
        for option, value in (_OPTIONS | (options or {})).items():
            socket.setsockopt(option, value)
        return socket
