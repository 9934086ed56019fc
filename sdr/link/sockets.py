"""The one place where ZeroMQ sockets are made."""

from collections.abc import Callable

import zmq

from sdr.base.errors import InputError
from sdr.link.keys import Keys, check_exposure

_OPTIONS = {
    zmq.LINGER: 300,  # ms; by default, unsent messages hold up the exit for ever
    zmq.SNDHWM: 2000,  # messages; credit keeps the samples far below these
    zmq.RCVHWM: 2000,
    zmq.MAXMSGSIZE: 16 << 20,  # a peer that sends more is cut off before the bytes are stored
    zmq.RECONNECT_IVL: 50,
}
# ZeroMQ's own thread answers these, so they find a pulled cable and not a busy peer.
# It stops reading when a receive queue is full. Then it takes a sound peer for dead, and libzmq 4.3 fails an assertion,
# which aborts the process. So these sockets have no such limit, and it is the sender that holds back.
HEARTBEAT = {zmq.HEARTBEAT_IVL: 1000, zmq.HEARTBEAT_TIMEOUT: 2500, zmq.RCVHWM: 0}


def reachable(address: str) -> str:
    """Where to connect to a socket that listens on this address."""
    return address.replace("://*:", "://127.0.0.1:")


class _Doorkeeper:
    """Answers pyzmq's authenticator. Without one, CURVE would let in any client that knows the server's public key."""

    def __init__(self, keys: Keys) -> None:
        self._client_public = keys.client_public.encode()

    def callback(self, domain: str, key: bytes) -> bool:
        return key == self._client_public


class Sockets:
    """Makes a process's sockets, and closes them all.

    Args:
        keys: every socket uses CURVE with these, unless it is made `plain`.
        insecure: a socket without keys may listen beyond this host.
    """

    def __init__(self, keys: Keys | None = None, *, insecure: bool = False) -> None:
        self.keys, self._insecure = keys, insecure
        self._context = zmq.Context()
        self._made: list[zmq.Socket] = []
        self._stop_authenticator: Callable[[], None] | None = None

    def bind(self, kind: int, address: str, key: str, options: dict | None = None) -> zmq.Socket:
        """`key` is the config key or flag that gave the address."""
        return self.bind_watched(kind, address, key, options, events=0)[0]

    def bind_watched(
        self, kind: int, address: str, key: str, options: dict | None, events: int, *, plain: bool = False
    ) -> tuple[zmq.Socket, zmq.Socket]:
        """A socket, and the monitor that reports these events of it from the very start."""
        keys = None if plain else self.keys
        check_exposure(address, key, guarded=self._insecure or keys is not None, plain=plain)
        socket, monitor = self._make(kind, options, events)
        if keys:
            self._authenticate(keys)
            socket.curve_secretkey, socket.curve_server = keys.server_secret.encode(), True
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            socket.close()
            remedy = "Stop what listens there, or" if error.errno == zmq.EADDRINUSE else "Use this host's IP address:"
            raise InputError(
                f"Cannot listen on {address}: {zmq.strerror(error.errno or 0)}. {remedy} change {key}."
            ) from error
        return socket, monitor

    def connect(self, kind: int, address: str, key: str, options: dict | None = None) -> zmq.Socket:
        return self.connect_watched(kind, address, key, options, events=0)[0]

    def connect_watched(
        self, kind: int, address: str, key: str, options: dict | None, events: int, *, plain: bool = False
    ) -> tuple[zmq.Socket, zmq.Socket]:
        socket, monitor = self._make(kind, options, events)
        if self.keys and not plain:
            socket.curve_serverkey = self.keys.server_public.encode()
            socket.curve_publickey = self.keys.client_public.encode()
            socket.curve_secretkey = self.keys.client_secret.encode()
        try:
            socket.connect(reachable(address))
        except zmq.ZMQError as error:
            raise InputError(f"Cannot connect to {address}: {zmq.strerror(error.errno or 0)}. Change {key}.") from error
        return socket, monitor

    def close(self) -> None:
        while self._made:  # first, so that none listens without the authenticator
            self._made.pop().close()
        if self._stop_authenticator:
            self._stop_authenticator()
            self._stop_authenticator = None
        self._context.destroy()

    def _make(self, kind: int, options: dict | None, events: int) -> tuple[zmq.Socket, zmq.Socket]:
        self._made.append(socket := self._context.socket(kind))
        for option, value in (_OPTIONS | (options or {})).items():
            socket.setsockopt(option, value)
        self._made.append(monitor := socket.get_monitor_socket(events))
        return socket, monitor

    def _authenticate(self, keys: Keys) -> None:
        if self._stop_authenticator is None:
            from zmq.auth.thread import ThreadAuthenticator

            authenticator = ThreadAuthenticator(self._context)
            authenticator.configure_curve_callback("*", _Doorkeeper(keys))
            authenticator.start()
            self._stop_authenticator = authenticator.stop
