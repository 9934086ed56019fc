"""Typed control messages, and the router that takes each to the node that it is meant for."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

from dsp.waveform.access.ids import command_bytes, parse_id
from sdr.base.errors import InputError
from sdr.base.tag_summary import listed

ROLES = ("tx", "bd", "rx")  # in the order in which the samples flow
NO_DOWNLINK = "this link has no downlink. Give it a tag with an `id` and no `code`, as the config `shelf` has."


class ControlMessage:
    """The base of frozen dataclasses that check their own fields. `sdr/link/notices.py` gives each its JSON."""

    recipient: ClassVar[str]  # one of ROLES


@dataclass(frozen=True)
class Command(ControlMessage):
    """A text for the tag with this ID, which the reader sends once it has heard that tag."""

    recipient = "rx"
    id: str
    text: str

    def __post_init__(self) -> None:
        if not isinstance(self.id, str) or not isinstance(self.text, str):
            raise InputError("A tag's ID and a command must both be text.")
        try:
            object.__setattr__(self, "id", parse_id(self.id))
            command_bytes(self.text)
        except UnicodeError:
            raise InputError("A command must be valid UTF-8.") from None
        except ValueError as error:
            raise InputError(f"{str(error)[0].upper()}{str(error)[1:]}.") from None


@dataclass(frozen=True)
class ReaderOrders(ControlMessage):
    """What the downlink is to say next."""

    recipient = "tx"
    orders: dict[str, Any]  # as `Orders.to_json` gives them


def unsent_warnings(what: str, commands: list[tuple[str, str]]) -> list[str]:
    """Names commands, each (ID, text), that did not reach their tags."""
    names = [f"{text!r} for {tag_id}" for tag_id, text in commands]
    return [f"Commands that {what} ({len(names):,}): {listed(names)}."] if names else []


M = TypeVar("M", bound=ControlMessage)


class ControlRouter:
    """Gives a message for its own role to the handler of that type, and any other to `forward`."""

    def __init__(self, role: str, forward: Callable[[ControlMessage], None] = lambda _: None) -> None:
        self._role, self._forward = role, forward
        self._handlers: dict[type, Callable[[Any], None]] = {}
        self._posted: deque[ControlMessage] = deque(maxlen=1024)

    def on(self, kind: type[M], handler: Callable[[M], None]) -> None:
        self._handlers[kind] = handler

    def post(self, message: ControlMessage) -> None:
        """Keep it for `route_posted`, which runs between two chunks. Any listener or thread may call this."""
        self._posted.append(message)

    def route_posted(self) -> None:
        while self._posted:
            self.route(self._posted.popleft())

    def route(self, message: ControlMessage) -> None:
        if message.recipient != self._role:
            self._forward(message)
        elif handler := self._handlers.get(type(message)):
            handler(message)
