"""Streaming of I, Q, I, Q, ... from a file: the body of every binary form but the arrays."""

import sys
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from io import BufferedReader
from itertools import accumulate

import numpy as np

from dsp.compiled.kernel import Floats, Samples
from sdr.base.errors import InputError
from sdr.capture.core.capture import Capture, NextSize, chosen_channel
from sdr.capture.core.reading import SAMPLE_TYPES, Reading, type_code
from sdr.capture.core.source import Source

MAX_CHANNELS = 1024


@dataclass(frozen=True)
class Encoding:
    """How I and Q are stored: value = (stored - zero) / scale."""

    dtype: np.dtype
    scale: float = 1.0
    zero: float = 0.0
    full_scale: float | None = None
    spare_bytes: int = 0  # low bytes of `dtype` that are not stored: 1 for 24 bits

    @classmethod
    def of(cls, type_code: str, *, bits: int | None = None, zero: float | None = None) -> "Encoding":
        """The encoding of a NumPy type. Integers fill `bits`; unsigned ones are centred on `zero`, or mid-range."""
        dtype = np.dtype(type_code)
        if dtype.kind == "f":
            return cls(dtype)
        half = 2.0 ** ((bits or 8 * dtype.itemsize) - 1)
        if dtype.kind == "i":
            return cls(dtype, half, 0.0, (half - 1) / half)
        zero = half - 0.5 if zero is None else zero
        return cls(dtype, half, zero, (2 * half - 1 - zero) / half)

    @property
    def sample_bytes(self) -> int:
        return 2 * (self.dtype.itemsize - self.spare_bytes)

    def read(self, file: BufferedReader, count: int) -> Floats:
        """The next `count` values, or fewer at the end of the file."""
        width = self.sample_bytes // 2
        data = np.empty(count * width, np.uint8)
        data = data[: file.readinto(data.data) // width * width]
        if self.spare_bytes:
            low_end = (0, self.spare_bytes) if self.dtype.str[0] == ">" else (self.spare_bytes, 0)
            data = np.pad(data.reshape(-1, width), ((0, 0), low_end)).reshape(-1)
        stored = data.view(self.dtype)
        if self.dtype.kind == "f":
            with np.errstate(over="ignore", invalid="ignore"):
                return stored.astype(np.float32, copy=False)
        from sdr.capture.scaling import scale_integers  # it loads Numba, which a look at the metadata can do without

        return scale_integers(stored.astype(self.dtype.newbyteorder("="), copy=False), self.zero, 1 / self.scale)


def encoding_to_read(stated: Encoding | str | None, reading: Reading) -> Encoding:
    """`stated` is what the header says, or why that cannot be read, or None if there is no header."""
    if reading.sample_type and (reading.force or stated is None):
        return Encoding.of(type_code(reading.sample_type))
    if not isinstance(stated, Encoding):
        raise InputError(f"{stated} If the header is wrong, give the true type, as in --format ci16,force.")
    return stated


def interleaved_capture(
    source: Source, reading: Reading, stated: Encoding | str | None, runs: Sequence[tuple[int, int]], channels: int = 1
) -> Capture:
    """The samples in some stretches of a file.

    Args:
        runs: (first byte, byte after the last) of each stretch, in order.
        channels: receivers whose samples take turns.
    """
    encoding, by_flag = encoding_to_read(stated, reading), stated is None or reading.force
    channels = reading.channels or channels
    if not 1 <= channels <= MAX_CHANNELS:
        raise InputError(f"{source} is said to hold {channels} channels. From 1 to {MAX_CHANNELS} can be read.")
    channel = chosen_channel(reading, channels, source)
    row_bytes = channels * encoding.sample_bytes
    # Each run starts with the sample firsts[n], which lies at offsets[n] in the file.
    offsets = [runs[0][0] + reading.skip, *(begin for begin, _ in runs[1:])]
    lengths = [max(end - offset, 0) for offset, (_, end) in zip(offsets, runs, strict=True)]
    firsts = [0, *accumulate(length // row_bytes for length in lengths)]
    warnings: list[str] = []
    if spare_bytes := lengths[-1] % row_bytes:
        warnings.append(f"{source} ends in mid-sample. The last {spare_bytes} byte(s) are left out.")

    def read_rows(files: list[BufferedReader], run: int, first: int, count: int) -> Samples:
        planes = []
        for plane, file in enumerate(files):
            file.seek(offsets[run] + (plane * (firsts[run + 1] - firsts[run]) + first) * row_bytes // len(files))
            planes.append(encoding.read(file, 2 * count * channels // len(files)))
        values = np.column_stack([plane[: len(planes[1])] for plane in planes]).ravel() if reading.planar else planes[0]
        return np.ascontiguousarray(values[: len(values) & ~1].view(np.complex64)[channel::channels])

    def read_counts(files: list[BufferedReader], run: int, first: int, count: int) -> np.ndarray:
        files[0].seek(offsets[run] + first * row_bytes)
        counts = np.empty(count, np.int32)
        return counts[: files[0].readinto(counts.data) // row_bytes]

    def read(start: int, stop: int, size: NextSize, read_rows: Callable[..., Samples] = read_rows) -> Iterator[Samples]:
        with ExitStack() as stack:
            files = [stack.enter_context(source.open()) for _ in range(1 + reading.planar)]
            while start < stop:
                run = bisect_right(firsts, start) - 1
                count = min(max(size() // channels, 1), stop - start, firsts[run + 1] - start)
                chunk = read_rows(files, run, start - firsts[run], count)
                if not len(chunk):
                    warnings.append(f"{source} became shorter while it was read. It ends at sample {start}.")
                    return
                start += len(chunk)
                yield chunk

    capture = Capture(source.path, [source.path], read, firsts[-1], warnings=warnings, full_scale=encoding.full_scale)
    capture.channels = channels
    if encoding == Encoding.of("<i2") and channels == 1 and not reading.planar and sys.byteorder == "little":
        capture.count_reader = partial(read, read_rows=read_counts)
    capture.understood = ("channels", "skip", "planar", "force", *(["sample_type"] if by_flag else []))
    capture.other_readings = _other_readings(reading, stated is not None, encoding, channel, channels)
    return capture


def _other_readings(
    reading: Reading, has_header: bool, encoding: Encoding, channel: int, channels: int
) -> list[Reading]:
    """Those that differ from this one in a single way, to try if it finds no frame."""
    kept = replace(reading, sample_type=None) if has_header and not reading.force else reading
    types = [*SAMPLE_TYPES, "ci16_be", "cf32_be"]
    return [
        *(replace(reading, sample_type=name, force=has_header) for name in types if name != kept.sample_type),
        *(replace(kept, channels=count) for count in (1, 2, 4) if channel < count != channels),
        replace(kept, planar=not reading.planar),
        *(replace(kept, skip=skip) for skip in range(encoding.sample_bytes) if skip != reading.skip),
    ]
