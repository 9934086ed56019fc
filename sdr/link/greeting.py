"""Finds out why handshakes fail, where ZeroMQ does not say.

A server that finds another mechanism in a client's greeting hangs up at once, often before it has sent its own. To the
client that looks like a tunnel with nobody at its far end. But a server does finish its greeting for a client that
sends only the start of one.
"""

import socket
import threading
from contextlib import suppress

_START = b"\xff" + bytes(8) + b"\x7f\x03"  # ZMTP's signature, and its major version
_MECHANISM = slice(12, 32)
_PATIENCE_S = 10.0
_TRIES = 2  # the server may have started between a failed handshake and the first question


class KeyCheck:
    """Asks in a thread, so it never holds up its caller."""

    def __init__(self, address: str, *, has_keys: bool) -> None:
        host, _, port = address.removeprefix("tcp://").rpartition(":")
        self._host, self._port, self._has_keys = host, port, has_keys
        self._asking: threading.Thread | None = None
        self._answers = 0  # in a row, from a server where either side has keys

    def blames_keys(self) -> bool:
        """Call it for each failed handshake. True once they go on failing though such a server is there."""
        if self._answers >= _TRIES:
            return True
        if self._asking is None or not self._asking.is_alive():
            self._asking = threading.Thread(target=self._ask, daemon=True)
            self._asking.start()
        return False

    def _ask(self) -> None:
        greeting = b""
        with suppress(OSError, ValueError), socket.socket() as line:
            line.settimeout(_PATIENCE_S)
            line.connect((self._host, int(self._port)))
            line.sendall(_START)
            with line.makefile("rb") as answer:
                greeting = answer.read(_MECHANISM.stop)
        mechanism = greeting[_MECHANISM].rstrip(b"\0")
        keyed = mechanism == b"CURVE" or (mechanism == b"NULL" and self._has_keys)
        self._answers = self._answers + 1 if keyed else 0
