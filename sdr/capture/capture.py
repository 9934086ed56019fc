"""An opened recording, whatever its form."""

import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dsp.compiled.kernel import Samples
from sdr.base.errors import InputError

# (first sample, sample after the last, chunk size) -> chunks. The range is never empty, nor past a known end.
Reader = Callable[[int, int, int], Iterator[Samples]]

NO_END = 2**63


@dataclass
class Capture:
    """What is known of a recording. It holds no open file: each call of `chunks` reads afresh.

    Attributes:
        files: every file that is read.
        samples: how many there are, or None if only reading tells (CSV).
        rate_hz: 0 only inside this package, while a file that states no rate is being opened.
        warnings: what was odd about the file; reading may add more.
        note: what its author wrote about it.
        config: the config in one of our own recordings.
        extras: its other `ofc:` globals, without the prefix.
        gaps: (index in the file of the first sample after a loss, samples lost), in order.
        full_scale: the size of I or Q, as `chunks` gives them, at which the format clips. Only integers have one.
    """

    path: Path
    files: list[Path]
    reader: Reader = field(repr=False)
    samples: int | None
    rate_hz: float = 0.0
    carrier_hz: float | None = None
    warnings: list[str] = field(default_factory=list)
    config: dict[str, Any] | None = None
    extras: dict[str, Any] = field(default_factory=dict)
    gaps: list[tuple[int, int]] = field(default_factory=list)
    full_scale: float | None = None
    note: str | None = None

    def chunks(self, start: int = 0, count: int | None = None, size: int = 262144) -> Iterator[Samples]:
        """Yield `count` samples from `start` on, or as many as there are, in new arrays of 1 to `size` samples."""
        if start < 0 or (count is not None and count < 0):
            raise InputError("The part to read has a negative start or length. Give --start and --seconds from 0 up.")
        if size < 1:
            raise InputError(f"A chunk cannot hold {size} samples. Give a size of 1 or more.")
        stop = min(NO_END if count is None else start + count, NO_END if self.samples is None else self.samples)
        if start < stop:
            with refusing_unreadable(self.path):
                yield from self.reader(start, stop, size)


@contextmanager
def refusing_unreadable(path: Path) -> Iterator[None]:
    """Turn the system's errors into a refusal."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot read {error.filename or path}: {error.strerror or error}. Check the name and the permissions."
        ) from error


def file_size(path: Path) -> int:
    """The size of a plain file. Anything else is refused, since opening a pipe can wait for ever."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path} is a folder, a pipe or a device. Name a recording that is saved as a file.")
    return status.st_size


def quoted(value: object) -> str:
    """A value from a file, short and free of control characters, for a message."""
    text = repr(value)
    return text if len(text) <= 70 else text[:67] + "..."


def frequency_or_none(value: object) -> float | None:
    """`value` as a rate or a carrier in Hz, if it can be one."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        hertz = float(value)
    except (ValueError, OverflowError):
        return None
    return hertz if 1 <= hertz <= 1e15 else None
