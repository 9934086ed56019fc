"""What a firmware image has printed on its UART. docs/firmware.md shows the lines."""

import re
from collections import deque

from bd_firmware_model.firmware.joining import KEPT_COMMANDS
from dsp.waveform.address import Address

_KEPT_LINES, _LINE_BYTES = 8, 200
_COMMAND = "command: "
_STATUS = re.compile(r"(sleep|search|trim|send) (rises=.*) chip=")


class Console:
    """Keeps the last few lines, and many more of those that show a command.

    Attributes:
        state, status, address: from the last status line; `status` has its numbers by name.
    """

    def __init__(self) -> None:
        self.state = "search"
        self.status: dict[str, int] = {}
        self.address: Address | None = None
        self._commands: deque[tuple[int, str]] = deque(maxlen=KEPT_COMMANDS)  # each with its line's number
        self._others: deque[tuple[int, str]] = deque(maxlen=_KEPT_LINES)
        self._line_count = self._command_count = 0
        self._joined = False
        self._unfinished = b""

    @property
    def lines(self) -> list[str]:
        return [text for _, text in sorted([*self._commands, *self._others])]

    def read(self, printed: bytes) -> None:
        *lines, rest = (self._unfinished + printed).split(b"\n")
        self._unfinished = rest[:_LINE_BYTES]
        for line in lines:
            if text := line.removesuffix(b"\r")[:_LINE_BYTES].decode(errors="replace"):
                self._take(text)

    def access_report(self) -> dict[str, object]:
        """The keys that a modelled tag with an ID reports. Its count of replies is printed only now and then."""
        return {
            "joined": self._joined,
            "replies_sent": None,
            "commands_taken": self._command_count,
            "received": [text.removeprefix(_COMMAND) for _, text in self._commands],
        }

    def _take(self, text: str) -> None:
        is_command = text.startswith(_COMMAND)
        (self._commands if is_command else self._others).append((self._line_count, text))
        self._line_count += 1
        self._command_count += is_command
        if line := _STATUS.match(text):
            self.state = line[1]
            self.status = {name: int(number) for name, number in re.findall(r"(\w+)=(-?\d+)", line[2])}
            granted = re.search(r"address=(\d+)@(-?\d+)", line[2])
            self.address = Address(int(granted[1]), int(granted[2])) if granted else None
            self._joined |= bool(self.status.get("acknowledged"))
