"""An output file whose failures are plain messages."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from sdr.base.errors import InputError, OfcError
from sdr.base.summary import Summary
from sdr.pipeline.session import Listener

_BUFFER_BYTES = 1 << 16


class OutputFile:
    """What one call writes stays in one piece, so a kill leaves whole lines.

    Args:
        lines: after a failure, take away the line that was cut, which could be read as another value.
    """

    def __init__(self, path: str | Path, *, lines: bool = False) -> None:
        self.path, self.failed, self._lines = path, False, lines
        self._position = 0
        try:
            self._file = open(path, "wb", _BUFFER_BYTES)  # noqa: SIM115
        except OSError as error:
            raise InputError(f"Cannot create {path}: {error.strerror}. Choose another place.") from error

    def write(self, data: Any, offset: int | None = None) -> None:
        if self.failed:  # which was reported
            return
        try:
            if offset is not None and offset != self._position:
                self._position = self._file.seek(offset)
            self._position += self._file.write(data)
        except OSError as error:
            raise self._failure(error) from error

    def flush(self) -> None:
        if self.failed:
            return
        try:
            self._file.flush()
        except OSError as error:
            raise self._failure(error) from error

    def close(self) -> None:
        try:
            self._file.close()
        except OSError as error:
            raise self._failure(error) from error

    def _failure(self, error: OSError) -> OfcError:
        self.failed = True
        with suppress(OSError):
            self._file.close()
        if self._lines and os.path.isfile(self.path):
            with suppress(OSError), open(self.path, "r+b") as file:
                start = file.seek(max(0, os.path.getsize(self.path) - _BUFFER_BYTES))
                file.truncate(start + file.read().rfind(b"\n") + 1)
        return OfcError(f"Cannot write {self.path}: {error.strerror}. Free some space, or write to another disk.")


class FileWriter(Listener):
    """A listener that can say which of its files are not whole."""

    file: OutputFile

    def failed_files(self) -> list[str | Path]:
        return [self.file.path] if self.file.failed else []

    def files_cut_short(self, summary: Summary) -> list[str | Path]:
        """Those that lack something if the reception was stopped early."""
        return [self.file.path]

    def on_summary(self, summary: Summary) -> None:
        self.file.flush()

    def close(self, summary: Summary) -> None:
        self.file.close()
