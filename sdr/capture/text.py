"""Samples as text (CSV), a line each: I and Q in two columns, or one complex number."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from dsp.compiled.kernel import Samples
from sdr.base.errors import InputError
from sdr.capture.capture import Capture, file_size, quoted

MAX_LINE_CHARS = 4096
MAX_TITLE_LINES = 100

_BLOCK_CHARS = 2**18
_CLEANED = str.maketrans({"\ufeff": None, "\x1a": None, "\u2212": "-", "\xa0": " ", "\u202f": " "})
_PADDING = " \t,;|"
_NUMBER = re.compile(r"[-+]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII)
_COMPLEX = re.compile(r"\(?\s*[-+]?[\d.,][-+\d.,e ]*[ij]\s*\)?", re.IGNORECASE)
_SPACED_DECIMAL_COMMAS = re.compile(r"\s*(?:[-+\d]+(?:,[-+\deE]+)?\s+)+[-+\d]+(?:,[-+\deE]+)?")  # 0,5 -0,3
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_I_TITLE = re.compile(r"(?<![a-z])(?:i|re|real|in.?phase|voltage0)(?![a-z\d])", re.IGNORECASE)
_Q_TITLE = re.compile(r"(?<![a-z])(?:q|im|imag|imaginary|quadrature|voltage1)(?![a-z\d])", re.IGNORECASE)
_OTHER_TITLE = re.compile(r"^\W*(?:time|t|index|freq\w*|mag\w*|amplitude)\b", re.IGNORECASE)
_REMEDY = "Save a line for each sample, as I,Q with decimal points or as I;Q."


@dataclass(frozen=True)
class _Layout:
    first_line: int
    delimiter: str | None  # None stands for white space
    width: int
    columns: tuple[int, ...]  # of I and Q, or of one complex number


def open_text(path: Path) -> Capture:
    file_size(path)
    warnings: list[str] = []
    layout = _find_layout(path, warnings)

    def read(start: int, stop: int, size: int) -> Iterator[Samples]:
        position = 0
        for samples in _Parser(path, layout, warnings).batches():
            wanted = samples[max(start - position, 0) : stop - position]
            yield from (wanted[first : first + size] for first in range(0, len(wanted), size))
            position += len(samples)
            if position >= stop:
                return

    next(read(0, 1, 1), None)  # Most faults show in the first batch: refuse those before anything starts.
    return Capture(path, [path], read, None, warnings=warnings)


def _line_batches(path: Path) -> Iterator[tuple[list[tuple[int, str]], bool]]:
    """Batches of (line number, line), without empty lines, each with whether its lines had their line ends."""
    with path.open("rb") as binary:
        is_utf16 = binary.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    with path.open(encoding="utf-16" if is_utf16 else "utf-8", errors="replace") as file:
        number, rest = 1, ""
        while block := file.read(_BLOCK_CHARS):
            text = rest + block.translate(_CLEANED)
            lines = text.split("\n")
            if len(longest := max(lines, key=len)) > MAX_LINE_CHARS:
                line = number + lines.index(longest)
                raise InputError(f"{path}, line {line} is over {MAX_LINE_CHARS} characters long. {_REMEDY}")
            rest = lines.pop()
            if '"' in text:
                lines = [_unquoted(line) for line in lines]
            yield [(n, kept) for n, line in enumerate(lines, number) if (kept := line.rstrip(_PADDING))], True
            number += len(lines)
        if rest := _unquoted(rest).rstrip(_PADDING):
            yield [(number, rest)], False


def _unquoted(line: str) -> str:
    """Drop the quotes. A comma within them is no delimiter, so it becomes a point."""
    parts = line.split('"')
    if len(parts) > 3 or parts[0] or parts[-1]:  # Else they enclose the whole line, with its delimiters.
        parts[1::2] = [part.replace(",", ".") for part in parts[1::2]]
    return "".join(parts)


def _find_layout(path: Path, warnings: list[str]) -> _Layout:
    """The first line with numbers sets the layout. The line above it may name the columns."""
    lines = list(islice(chain.from_iterable(batch for batch, _ in _line_batches(path)), MAX_TITLE_LINES + 1))
    for index, (number, line) in enumerate(lines):
        delimiter = _delimiter(line)
        cells = [cell.strip() for cell in line.split(delimiter)]
        above = lines[index - 1][1] if index else ""
        titles = above.lstrip("#% ").split(delimiter) if above[:1] in "#%" else above.split(delimiter)
        columns = _named_columns(titles, len(cells))
        if _COMPLEX.fullmatch(line.strip()):
            layout = _Layout(number, ";", 1, (0,))
        elif columns and all(_NUMBER.fullmatch(cells[column]) for column in columns):
            layout = _Layout(number, delimiter, len(titles), columns)
        elif all(_NUMBER.fullmatch(cell) for cell in cells if cell):
            filled = tuple(column for column, cell in enumerate(cells) if cell)
            if len(filled) != 2:
                raise InputError(
                    f"{path}, line {number}: {quoted(line)} has {len(filled)} column(s), so which are I and Q is not "
                    f"clear. {_REMEDY} If there are more columns, title two of them I and Q."
                )
            if len(titles) == len(cells) and _OTHER_TITLE.search(above):
                raise InputError(
                    f"{path}, line {lines[index - 1][0]}: the columns {quoted(above)} are not I and Q. {_REMEDY}"
                )
            layout = _Layout(number, delimiter, len(cells), filled)
        else:
            continue
        skipped = [text for _, text in lines[: index - bool(columns)] if not text.startswith(("#", "%", "sep="))]
        if skipped:
            warnings.append(f"{path}: the samples start at line {number}. {quoted(skipped[-1])} is taken as a title.")
        return layout
    start = f" It starts with {quoted(lines[0][1])}." if lines else ""
    raise InputError(f"{path} has no samples in its first {MAX_TITLE_LINES} lines.{start} {_REMEDY}")


def _delimiter(line: str) -> str | None:
    for mark in ";|":
        if mark in line:
            return mark
    if re.search(r"[^,\s] *\t *[^,\s]", line):
        return "\t"
    return "," if "," in line and not _SPACED_DECIMAL_COMMAS.fullmatch(line) else None


def _named_columns(titles: list[str], width: int) -> tuple[int, ...] | None:
    i, q = ([column for column, title in enumerate(titles) if name.search(title)] for name in (_I_TITLE, _Q_TITLE))
    return (i[0], q[0]) if len(i) == len(q) == 1 and i != q and max(i + q) < width <= len(titles) else None


class _Parser:
    def __init__(self, path: Path, layout: _Layout, warnings: list[str]) -> None:
        self._path, self._layout, self._warnings = path, layout, warnings
        self._marks_are_decimal = len(layout.columns) == 1
        self._has_whole_numbers = False
        self._doubtful: tuple[int, str] | None = None

    def batches(self) -> Iterator[Samples]:
        for batch, has_line_ends in _line_batches(self._path):
            lines = [(n, line) for n, line in batch if n >= self._layout.first_line and line[0] not in "#%"]
            try:
                samples = self._parse([line for _, line in lines])
            except ValueError:
                if has_line_ends:
                    raise self._refusal(lines) from None
                self._warn(f"{self._path} ends in mid-sample. Line {lines[0][0]} is left out.")
            else:
                self._check_marks(lines)
                yield samples

    def _parse(self, lines: list[str]) -> Samples:
        """Raises ValueError if any line does not fit the layout."""
        layout = self._layout
        if not lines:
            return np.empty(0, np.complex64)
        if layout.delimiter != ",":
            lines = [line.replace(",", ".") for line in lines]
        if any(len(line.split(layout.delimiter)) > layout.width for line in lines):
            raise ValueError("too many columns")
        with np.errstate(over="ignore"):
            if len(layout.columns) == 1:
                return np.array([_complex(line) for line in lines]).astype(np.complex64)
            pairs = np.loadtxt(lines, delimiter=layout.delimiter, usecols=layout.columns, comments=None, ndmin=2)
            return pairs.astype(np.float32, order="C").view(np.complex64).reshape(-1)

    def _refusal(self, lines: list[tuple[int, str]]) -> InputError:
        while len(lines) > 1:
            half = len(lines) // 2
            try:
                self._parse([line for _, line in lines[:half]])
                lines = lines[half:]
            except ValueError:
                lines = lines[:half]
        number, line = lines[0]
        return InputError(
            f"{self._path}, line {number}: {quoted(line)} is not a sample like that of line {self._layout.first_line}. "
            f"Correct or remove it. {_REMEDY}"
        )

    def _check_marks(self, lines: list[tuple[int, str]]) -> None:
        """Among whole numbers, 1,234 or 1.234 may be a thousand times what it seems, unless other cells show not."""
        if self._marks_are_decimal:
            return
        marks = "." if self._layout.delimiter == "," else ".,"
        text = "".join(line for _, line in lines)
        if not any(mark in text for mark in marks):
            self._has_whole_numbers |= bool(lines)
            lines = []
        for number, line in lines:
            cells = line.split(self._layout.delimiter)
            for cell in (cells[column].strip() for column in self._layout.columns):
                if _THOUSANDS.fullmatch(cell):
                    self._doubtful = self._doubtful or (number, cell)
                elif any(mark in cell for mark in marks):
                    self._marks_are_decimal = True
                    return
                else:
                    self._has_whole_numbers = True
        if self._doubtful and self._has_whole_numbers:
            number, cell = self._doubtful
            raise InputError(
                f"{self._path}, line {number}: {cell} among whole numbers may be a decimal or may be thousands. "
                "Save the numbers without thousands separators, or all with the same number of decimals."
            )

    def _warn(self, warning: str) -> None:
        if warning not in self._warnings:
            self._warnings.append(warning)


def _complex(text: str) -> complex:
    """As NumPy writes it, (1+2j), or as MATLAB does, 1+2i."""
    text = text.replace(" ", "").replace("+-", "-")
    return complex(text[:-1] + "j" if text.endswith("i") else text)
