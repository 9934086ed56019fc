"""Streaming of I, Q, I, Q, ... from a file: the body of every binary form but MATLAB's."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path

import numpy as np

from dsp.compiled.kernel import Samples
from sdr.capture.capture import Capture


@dataclass(frozen=True)
class Encoding:
    """How I and Q are stored: value = (stored - zero) / scale."""

    dtype: np.dtype
    scale: float = 1.0
    zero: float = 0.0
    full_scale: float | None = None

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
        return 2 * self.dtype.itemsize

    def read(self, file: BufferedReader, count: int) -> Samples:
        """The next `count` samples, or fewer at the end of the file."""
        stored = np.empty(2 * count, self.dtype)
        stored = stored[: 2 * (file.readinto(stored.view(np.uint8).data) // self.sample_bytes)]
        if self.dtype.kind == "f":
            with np.errstate(over="ignore", invalid="ignore"):
                return stored.astype(np.float32, copy=False).view(np.complex64)
        from sdr.capture.scaling import scale_integers  # it loads Numba, which a look at the metadata can do without

        native = stored.astype(self.dtype.newbyteorder("="), copy=False)
        return scale_integers(native, self.zero, 1 / self.scale).view(np.complex64)


def interleaved_capture(
    path: Path, encoding: Encoding, begin_byte: int, end_byte: int, headers: Sequence[tuple[int, int]] = ()
) -> Capture:
    """The samples between two bytes of a file.

    Args:
        headers: (sample index, bytes to pass over just before that sample), in order.
    """
    # Each run of samples starts at firsts[n], which lies at offsets[n] in the file.
    firsts, offsets = [0], [begin_byte]
    warnings: list[str] = []
    for first, header_bytes in headers:
        offset = offsets[-1] + (first - firsts[-1]) * encoding.sample_bytes
        if offset + header_bytes > end_byte:
            end_byte = min(end_byte, offset)
            warnings.append(f"{path} ends before its last capture. It is read as far as it goes.")
            break
        firsts.append(first)
        offsets.append(offset + header_bytes)
    last_run, spare_bytes = divmod(max(end_byte - offsets[-1], 0), encoding.sample_bytes)
    samples = firsts[-1] + last_run
    firsts.append(samples)
    if spare_bytes:
        warnings.append(f"{path} ends in mid-sample. The last {spare_bytes} byte(s) are left out.")

    def read(start: int, stop: int, size: int) -> Iterator[Samples]:
        with path.open("rb") as file:
            while start < stop:
                run = bisect_right(firsts, start) - 1
                file.seek(offsets[run] + (start - firsts[run]) * encoding.sample_bytes)
                chunk = encoding.read(file, min(size, stop - start, firsts[run + 1] - start))
                if not len(chunk):
                    warnings.append(f"{path} became shorter while it was read. It ends at sample {start}.")
                    return
                start += len(chunk)
                yield chunk

    return Capture(path, [path], read, samples, warnings=warnings, full_scale=encoding.full_scale)
