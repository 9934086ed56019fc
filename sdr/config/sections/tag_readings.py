"""Reads a tag's timed messages from a column of a CSV file, as loggers and spreadsheets write them."""

import codecs
import csv
import io
import os
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import islice

from bd_firmware_model.emulator.tag import Reading
from bd_firmware_model.protocol.packet import MAX_MESSAGE_BYTES
from sdr.base.errors import InputError
from sdr.config.sections.tag_files import ReadingsSection
from sdr.config.syntax.fields import parse_number
from sdr.config.syntax.words import shown

MAX_FILE_BYTES = 64 << 20
_TITLE_ROWS = 50  # that may stand above the header
_UNIX_TIME_S = 1e8  # no run lasts three years
_UNITS_S = {
    "us": 1e-6,
    "ms": 1e-3,
    "millis": 1e-3,
    "milliseconds": 1e-3,
    "min": 60,
    "minutes": 60,
    "h": 3600,
    "hours": 3600,
}
_LATEST_START_S = 3600  # later, the numbers are more likely a spreadsheet's days or a logger's uptime
_TIME_NAME = re.compile(r"time|datetime|seconds|t$|t_", re.IGNORECASE)
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)", re.ASCII)

_Row = tuple[int, list[str]]  # its line, and its cells


def load_readings(section: ReadingsSection) -> tuple[Reading, ...]:
    """In the order of their times. Rows whose cell is empty are left out."""
    path, text = section.file, _read_text(section.file)
    delimiter, header = _find_header(text, section)
    rows = (row for row in _rows(text, delimiter, path) if row[0] > header[0])
    names = header[1]
    column = _place(names, section.column, path)
    guesses = (*filter(_TIME_NAME.match, names), *filter(None, names))
    time_column = _place(names, section.time_column or guesses[0], path)
    if section.time_column is None and time_column == column:
        raise InputError(f"{path}: {shown(section.column)} cannot be both values and times. Give readings.time_column.")
    unit_s = _UNITS_S.get(re.split(r"[\W_]+", names[time_column].lower().strip(" )]"))[-1], 1.0)
    timed, kinds = list[tuple[float, bytes]](), set[str]()
    for line, cells in rows:
        if cells[0].startswith("# ") or (len(cells) == 1 and cells[0].startswith("#")):
            continue
        if any(cells[len(names) :]):
            raise InputError(
                f"{path}, line {line}: more cells than the header names. Quote a cell that holds {delimiter!r}."
            )
        cells += [""] * len(names)
        if not (message := cells[column].encode()) or cells[: len(names)] == names:
            continue
        if len(message) > MAX_MESSAGE_BYTES:
            raise InputError(f"{path}, line {line}: a message holds {MAX_MESSAGE_BYTES} bytes, not {len(message)}.")
        try:
            kind, seconds = _parse_time(cells[time_column], unit_s, decimal_comma=delimiter != ",")
        except ValueError:
            raise InputError(
                f"{path}, line {line}: {shown(cells[time_column])} under {shown(names[time_column])} is no time. "
                "Write seconds from 0 on, 14:05:00 or 2025-03-01 14:05:00, or choose another time_column."
            ) from None
        kinds.add(kind)
        if len(kinds) > 1:
            raise InputError(f"{path}, line {line}: the times are {' and '.join(sorted(kinds))}. Write all in one way.")
        if kind == "times of day" and timed and seconds < timed[-1][0]:
            raise InputError(
                f"{path}, line {line}: the time of day goes back. Write the dates too, as 2025-03-01 14:05:00."
            )
        timed.append((seconds, message))
    if not timed:
        raise InputError(f"{path} has no value in the column {shown(section.column)}.")
    timed.sort(key=lambda pair: pair[0])
    start_s = 0.0 if kinds == {"seconds"} else timed[0][0]
    if (first_s := (timed[0][0] - start_s) / section.speed) > _LATEST_START_S:
        raise InputError(f"{path}: the first reading is {first_s:g} s into the run. Start near 0, or write dates.")
    return tuple(Reading((seconds - start_s) / section.speed, message) for seconds, message in timed)


def _read_text(path: str) -> str:
    try:
        if not os.path.isfile(path):
            raise InputError(f"There is no file {path} of a tag's readings. Its path is relative to the config file.")
        with open(path, "rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read a tag's readings from {path}: {error.strerror}.") from None
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{path} is over {MAX_FILE_BYTES >> 20} MiB. Keep the rows that the run needs.")
    try:
        text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text. Save the file as CSV UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text. Save the file as CSV UTF-8.")
    return text


def _rows(text: str, delimiter: str, path: str) -> Iterator[_Row]:
    """Those that are not empty."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check the quotes.") from None


def _find_header(text: str, section: ReadingsSection) -> tuple[str, _Row]:
    """The delimiter that parts the column's name from another, and the first row in which it does."""
    widest: list[str] = []
    failure = None
    for delimiter in ",;\t|":
        try:
            for line, cells in islice(_rows(text, delimiter, section.file), _TITLE_ROWS):
                if sum(map(bool, cells)) > 1 and _folded(section.column) in map(_folded, cells):
                    return delimiter, (line, cells)
                widest = max(widest, cells, key=len)
        except InputError as error:  # quotes look wrong with the wrong delimiter too
            failure = failure or error
    if failure and len(widest) < 2:
        raise failure
    raise InputError(
        f"{section.file} has no header row with {shown(section.column)} and a column of times. "
        f"It has {shown(', '.join(widest))}. Check readings.column."
    )


def _folded(name: str) -> str:
    return " ".join(name.lstrip("#").casefold().split())


def _place(names: list[str], name: str, path: str) -> int:
    places = [place for place, each in enumerate(names) if each == name]
    places = places or [place for place, each in enumerate(names) if _folded(each) == _folded(name)]
    if len(places) != 1:
        raise InputError(
            f"{path} must have one column {shown(name)}, not {len(places)}. It has {shown(', '.join(names))}."
        )
    return places[0]


def _parse_time(cell: str, unit_s: float, *, decimal_comma: bool) -> tuple[str, float]:
    """(its kind, seconds).

    >>> _parse_time("1,5", 60, decimal_comma=True), _parse_time("14:05:00", 1, decimal_comma=False)
    (('seconds', 90.0), ('times of day', 50700.0))
    """
    if match := _CLOCK.fullmatch(cell):
        return "times of day", 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3])
    if re.match(r"\d{4}[-/]\d", cell):
        moment = datetime.fromisoformat(cell.replace("/", "-"))
        kind = "dates with a zone" if moment.tzinfo else "dates without a zone"
        return kind, moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    seconds = unit_s * parse_number(cell.replace(",", ".") if decimal_comma else cell)
    if not 0 <= seconds < 100 * _UNIX_TIME_S:  # beyond that, it counts milliseconds without saying so
        raise ValueError(cell)
    return "seconds" if seconds < _UNIX_TIME_S else "Unix times", seconds
