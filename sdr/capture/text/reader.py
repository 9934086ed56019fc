"""Parses the lines of a text file into samples, batch by batch."""

import re
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from dsp.compiled.kernel import Samples
from sdr.base.errors import InputError
from sdr.capture.core.capture import Capture, NextSize, cut, quoted
from sdr.capture.core.names import take_settings
from sdr.capture.core.reading import Reading
from sdr.capture.core.source import Source
from sdr.capture.text.layout import REMEDY, Layout, find_layout, line_batches

_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SUMMARY_ROW = re.compile(r"\s*(?:(?:grand |sub)?total|sum|mean|average)", re.IGNORECASE)


def open_text(source: Source, reading: Reading) -> Capture:
    warnings: list[str] = []
    layout = find_layout(source, reading, warnings)

    def read(start: int, stop: int, size: NextSize) -> Iterator[Samples]:
        position = 0
        for samples in _Parser(source, layout, warnings).batches():
            yield from cut(samples[max(start - position, 0) : stop - position], size)
            position += len(samples)
            if position >= stop:
                return

    next(read(0, 1, lambda: 1), None)  # Most faults show in the first batch: refuse those before anything starts.
    capture = Capture(source.path, [source.path], read, None, warnings=warnings, channels=layout.channels)
    capture.polar_units = layout.polar_units
    take_settings(capture, layout.settings)
    return capture


class _Parser:
    def __init__(self, source: Source, layout: Layout, warnings: list[str]) -> None:
        self._source, self._layout, self._warnings = source, layout, warnings
        self._marks_are_decimal = len(layout.columns) == 1
        self._has_whole_numbers = False
        self._doubtful: tuple[int, str] | None = None

    def batches(self) -> Iterator[Samples]:
        for batch, has_line_ends in line_batches(self._source):
            lines = [(n, line) for n, line in batch if n >= self._layout.first_line and line[0] not in "#%"]
            if (samples := self._parse(lines)) is not None:
                self._check_marks(lines)
                yield samples
                continue
            number, line = lines[
                bisect_left(range(len(lines)), True, key=lambda n: self._parse(lines[: n + 1]) is None)
            ]
            if has_line_ends:
                raise InputError(
                    f"{self._source}, line {number}: {quoted(line)} is not a sample like that of line "
                    f"{self._layout.first_line}. Correct or remove it. {REMEDY}"
                )
            if (warning := f"{self._source} ends in mid-sample. Line {number} is left out.") not in self._warnings:
                self._warnings.append(warning)

    def _parse(self, numbered: list[tuple[int, str]]) -> Samples | None:
        """None if any line does not fit the layout."""
        layout = self._layout
        lines = [line if layout.delimiter == "," else line.replace(",", ".") for _, line in numbered]
        is_too_wide = any(len(line.split(layout.delimiter)) > layout.width for line in lines)
        if is_too_wide or (0 not in layout.columns and any(map(_SUMMARY_ROW.match, lines))):
            return None
        with suppress(ValueError), np.errstate(over="ignore"):
            if len(layout.columns) == 1 or not lines:
                return np.array([_complex(line, layout) for line in lines]).astype(np.complex64)
            pairs = np.loadtxt(lines, delimiter=layout.delimiter, usecols=layout.columns, comments=None, ndmin=2)
            return pairs.astype(np.float32, order="C").view(np.complex64).reshape(-1)
        return None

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
                f"{self._source}, line {number}: {cell} among whole numbers may be a decimal or may be thousands. "
                "Save the numbers without thousands separators, or all with the same number of decimals."
            )


def _complex(line: str, layout: Layout) -> complex:
    """As NumPy writes it, (1+2j), or as MATLAB does, 1+2i."""
    cells = line.split(layout.delimiter)
    text = "".join(cells[layout.columns[0] :][:1]).replace(" ", "").replace("+-", "-")
    return complex(text[:-1] + "j" if text.endswith("i") else text)
