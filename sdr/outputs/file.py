"""An output file whose failures are plain messages."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from sdr.base.errors import InputError, OfcError

_BUFFER_BYTES = 1 << 16


class OutputFile:
    """What one call writes stays in one piece, so a kill leaves whole lines."""

    def __init__(self, path: str | Path) -> None:
        self.path = path
        self._position = 0
        try:
            self._file = open(path, "wb", _BUFFER_BYTES)  # noqa: SIM115
        except OSError as error:
            raise InputError(f"Cannot create {path}: {error.strerror}. Choose another place.") from error

    def write(self, data: Any, offset: int | None = None) -> None:
        if self._file.closed:  # by a failure, which was reported
            return
        try:
            if offset is not None and offset != self._position:
                self._position = self._file.seek(offset)
            self._position += self._file.write(data)
        except OSError as error:
            raise self._failure(error) from error

    def flush(self) -> None:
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
        with suppress(OSError):
            self._file.close()
        return OfcError(f"Cannot write {self.path}: {error.strerror}. Free some space, or write to another disk.")
