"""What the gateways share."""

import threading
from collections.abc import Callable
from typing import Any

from sdr.base.control import Command
from sdr.base.errors import InputError
from sdr.base.summary import Part

_MOST_WARNINGS = 100


class Gateway:
    """It has a thread of its own, so that it never holds up the samples. Making one checks its settings."""

    def __init__(self) -> None:
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._said: set[str] = set()
        self._unsaid = 0

    def start(self, post: Callable[[Command], None] | None, warn: Callable[[str], None]) -> None:
        """Both are called from the gateway's thread. Without `post`, it takes no commands."""
        self._post, self._say = post, warn
        self._thread.start()

    def publish(self, tag: str, kind: str, row: dict[str, Any]) -> None:
        """Take what was heard of the tag of this name: of the kind "up" for a message, or "read" for its ID."""

    def catch_up(self, hurry: Callable[[], bool]) -> None:
        """Wait while messages pile up faster than they can be passed on. It is for a replay, which can wait."""

    def close(self, hurry: Callable[[], bool] = lambda: False) -> Part:
        """End, and return its part of the summary. `hurry` says that the user is waiting for the end."""
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(1.0)  # it may be stuck on a name server or a network disk
        more = f"{self._unsaid:,} more warnings about commands or the broker were left out."
        return {"warnings": [more] if self._unsaid else []}

    def _serve(self) -> None:
        raise NotImplementedError

    def _command(self, origin: str, tag_id: str, text: str) -> None:
        assert self._post is not None
        try:
            self._post(Command(tag_id, text))
        except InputError as error:
            self._warn(f"{origin} was not sent. {error}")

    def _warn(self, text: str) -> None:
        if len(self._said) >= _MOST_WARNINGS:
            self._unsaid += text not in self._said
        elif text not in self._said:
            self._said.add(text)
            self._say(text)
