"""`--downlink FILE`: commands for tags, a line each, taken as the file grows."""

import os
import re
import time
from collections import Counter
from pathlib import Path

from sdr.base.errors import InputError
from sdr.base.text import decode_blocks
from sdr.gateways.gateway import Gateway

MOST_BYTES = 4 << 20
_POLL_S = 0.05
_SAVING_S = 0.2  # a file that has shrunk may be in the middle of being saved
_UNFINISHED_S = 2.0
_LINE_BREAK = re.compile(r"\r\n?|\n")


class CommandFile(Gateway):
    """Each line is sent once. An editor saves the whole file anew, so then only the lines that it lacked are new."""

    def __init__(self, path: str) -> None:
        super().__init__()
        self._path = Path(path)
        if not self._path.is_file() or not os.access(path, os.R_OK):
            raise InputError(f"--downlink {path} is no plain file that you may read. Create it first; it may be empty.")
        self._stamp, self._text = self._read_stamp(), self._read()
        self._lines: list[str] = []  # that have been taken

    def _serve(self) -> None:
        self._take(_LINE_BREAK.split(self._text))  # nobody is still writing a last line that was there at the start
        changed_s = time.monotonic()
        while not self._closing.wait(_POLL_S):
            try:
                if self._poll():
                    changed_s = time.monotonic()
            except OSError:  # as while it is replaced, or an editor holds it: read it again
                self._stamp = ()
            except InputError as error:
                self._warn(str(error))
            if time.monotonic() > changed_s + _UNFINISHED_S:
                changed_s = float("inf")
                self._warn_of_unfinished_line()
        self._warn_of_unfinished_line()

    def _poll(self) -> bool:
        if self._stamp == (stamp := self._read_stamp()):
            return False
        self._stamp = stamp
        if not (text := self._read()).startswith(self._text):
            self._closing.wait(_SAVING_S)
            text = self._read()
        *lines, last = _LINE_BREAK.split(text)
        self._text = text
        was_taken = self._lines.count(last) > lines.count(last)  # though it has no line break
        self._take([*lines, last] if was_taken else lines)
        return True

    def _take(self, lines: list[str]) -> None:
        taken = Counter(self._lines)
        for number, line in enumerate(lines, 1):
            if taken[line]:
                taken[line] -= 1
            elif (words := line.strip().split(maxsplit=1)) and not words[0].startswith("#"):
                origin = f"Line {number} of {self._path}"
                if len(words) == 2:
                    self._command(origin, *words)
                else:
                    self._warn(f"{origin} was not sent. Write a tag's ID, a space, and the text.")
        self._lines = lines

    def _warn_of_unfinished_line(self) -> None:
        if len(lines := _LINE_BREAK.split(self._text)) > len(self._lines) and lines[-1].strip():
            self._warn(f"Line {len(lines)} of {self._path} is not sent until it ends with a line break.")

    def _read_stamp(self) -> tuple[int, ...]:
        status = self._path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns

    def _read(self) -> str:
        with self._path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
        if len(raw) > MOST_BYTES:
            raise InputError(f"--downlink {self._path} is over {MOST_BYTES >> 20} MiB, so it is not read. Empty it.")
        try:
            return "".join(decode_blocks([raw], "surrogateescape"))
        except UnicodeError:
            raise InputError(f"{self._path} starts as UTF-16, but does not go on so. Write it as UTF-8.") from None
