"""A table on disk that a long-running service can keep: others may delete, empty or rotate it at any time."""

import codecs
import csv
import io
import os
import re
from contextlib import suppress
from itertools import compress
from pathlib import Path
from typing import Any

from sdr.base.errors import InputError, OfcError
from sdr.base.files import open_output
from sdr.base.summary import Summary
from sdr.outputs.file import FileWriter, OutputFile

_LONGEST_ROW_BYTES = 1 << 20
_LATER_COLUMNS = re.compile(rb"id|level_db|snr_db|doppler_hz|phase_deg.*")  # which earlier releases' tables lack


class TableFile(OutputFile):
    """Before each write it makes sure that its name leads to a file that has the header and ends with a whole row.

    Rows have no line break inside. A write that fails leaves only whole ones, since a cut number reads as another.

    Args:
        header: the first line, with its line break, unless `begin` gives it.
    """

    _MODE = "a+"

    def __init__(self, path: str | Path, header: bytes = b"", *, force: bool = False, append: bool = False) -> None:
        super().__init__(path, force=force, append=append)
        self._header = header
        self._size: int | None = None  # after our last write
        self._columns: list[bool] | None = None  # which of the header's the file has, if it is an earlier release's

    def begin(self, header: bytes) -> None:
        self._header = header

    def close(self) -> None:
        try:
            if self._size is None and not self._file.closed:
                self.write(b"")  # a table without a row still has its header
        finally:
            super().close()

    def _write(self, data: Any) -> None:
        if self._size is None or not (self._is_device or self._is_as_we_left_it()):
            self._resume()
        if self._columns:
            rows, narrowed = csv.reader(io.StringIO(data.decode())), io.StringIO()
            csv.writer(narrowed, lineterminator="\n").writerows(compress(row, self._columns) for row in rows)
            data = narrowed.getvalue().encode()
        self._add(data)

    def _add(self, rows: Any) -> None:
        start = self._file.seek(0, os.SEEK_END) if self._file.seekable() else 0
        try:
            super()._write(rows)
        except OSError:
            with suppress(OSError):
                written = bytes(rows[: self._file.tell() - start])
                self._file.truncate(start + written.rfind(b"\n") + 1)
            raise
        self._size = start + len(rows)

    def _is_as_we_left_it(self) -> bool:
        return self._has_its_name() and os.fstat(self._file.fileno()).st_size == self._size

    def _has_its_name(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self._file.fileno()), self.path.stat())
        except FileNotFoundError:
            return False

    def _resume(self) -> None:
        if not self._is_device and not self._has_its_name():
            self._reopen(append=True)
        self._columns = None
        if self._is_device or not self._file.seek(0, os.SEEK_END):
            self._add(self._header)
        elif self._adopts(names := self._first_line().split(b",")):
            self._end_last_row(len(names))
        else:
            kept = self._reopen(append=False)
            self.warnings.append(f"{self.path} had other columns, so it is now {kept}, and a new table was begun.")
            self._add(self._header)

    def _adopts(self, names: list[bytes]) -> bool:
        """Whether rows can be added under these columns: ours, or those of an earlier release."""
        ours, theirs = self._header.rstrip().split(b","), set(names)
        columns = [name in theirs or not _LATER_COLUMNS.fullmatch(name) for name in ours]
        if list(compress(ours, columns)) != names:
            return False
        if not all(columns):
            self._columns = columns
            warning = f"{self.path} keeps the columns of an earlier release. Begin a new table to get the later ones."
            self.warnings += [warning] * (warning not in self.warnings)
        return True

    def _reopen(self, *, append: bool) -> Path | None:
        self._sync_and_close()
        try:
            self._file, kept = open_output(self.path, self._MODE, append=append)
        except InputError as error:  # the run has begun, so this is a failure and no refusal
            self.failed = True
            raise OfcError(str(error)) from error
        return kept

    def _first_line(self) -> bytes:
        """A spreadsheet may have saved the table with a byte-order mark, and with other line ends."""
        self._file.seek(0)
        return self._file.read(len(self._header) + 8).removeprefix(codecs.BOM_UTF8).partition(b"\n")[0].rstrip()

    def _end_last_row(self, columns: int) -> None:
        """A row that was cut, as by a power failure, must not run into the next, or swallow it in an open quote."""
        size = self._file.seek(0, os.SEEK_END)
        self._file.seek(max(0, size - _LONGEST_ROW_BYTES))
        if not (row := self._file.readall().rpartition(b"\n")[2]):
            return
        text, whole_bytes = codecs.utf_8_decode(row.rstrip(b"\0"), "replace", False)
        self._file.truncate(size - len(row) + whole_bytes)  # half a character would make all of the file unreadable
        quote = '"' * (text.count('"') % 2)
        cells = sum(part.count(",") for part in text.split('"')[::2]) + 1
        missing = columns - cells
        self._add(f"{quote}{',' * missing}\n".encode() if text else b"")
        if text and missing > 0:
            self.warnings.append(f"The last row of {self.path} was cut short. It stays, and its last cells are empty.")


class TableWriter(FileWriter):
    """Looks after a table's file. Its rows may come from another listener."""

    file: TableFile

    def __init__(self, file: TableFile) -> None:
        self.file = file

    def on_summary(self, summary: Summary) -> None:
        self.file.write(b"")  # a table that was rotated comes back even while nothing is heard
