"""An opened recording, whatever its form."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dsp.compiled.kernel import Samples
from sdr.base.errors import InputError
from sdr.capture.core.reading import Reading

NextSize = Callable[[], int]  # the most samples that the next chunk may hold
# (first sample, sample after the last, their size) -> chunks. The range is never empty, nor past a known end.
Reader = Callable[[int, int, NextSize], Iterator[Samples]]

NO_END = 2**63


@dataclass
class Capture:
    """What is known of a recording. It holds no open file: each call of `chunks` reads afresh.

    Attributes:
        files: every file that is read.
        samples: how many there are, or None if only reading tells (CSV).
        rate_hz: 0 only inside this package, while a file that states no rate is being opened.
        start_time: when the first sample was taken, if the file says so in UTC.
        warnings: what was odd about the file; reading may add more.
        note: what its author wrote about it.
        config: the config in one of our own recordings.
        extras: its other `ofc:` globals, without the prefix.
        gaps: (index in the file of the first sample after a loss, samples lost), in order.
        full_scale: the size of I or Q, as `chunks` gives them, at which the format clips. Only integers have one.
        notes: (sample, text) of the events that were noted in one of our own recordings.
        channels: how many receivers the file holds. `chunks` gives one of them.
        rate_from: where the rate was inferred from, if no header states it.
        polar_units: if the file says that it holds magnitude and phase, what it says of their units.
        understood: the fields of a `Reading` that mean something for this file.
        count_reader: as `reader`, but it gives `Counts`, if the file holds just those.
        on_disk: it is no array or iterator of a caller's, so another thread may read it.
        other_readings: what else it may be, if the samples look wrong. `reopen` gives it so, but without a rate.
    """

    path: Path
    files: list[Path]
    reader: Reader = field(repr=False)
    samples: int | None
    rate_hz: float = 0.0
    carrier_hz: float | None = None
    start_time: datetime | None = None
    warnings: list[str] = field(default_factory=list)
    config: dict[str, Any] | None = None
    extras: dict[str, Any] = field(default_factory=dict)
    gaps: list[tuple[int, int]] = field(default_factory=list)
    full_scale: float | None = None
    note: str | None = None
    notes: list[tuple[int, str]] = field(default_factory=list)
    channels: int = 1
    rate_from: str | None = None
    polar_units: str | None = None
    understood: tuple[str, ...] = ()
    on_disk: bool = True
    other_readings: list[Reading] = field(default_factory=list, repr=False)
    count_reader: Reader | None = field(default=None, repr=False)
    reopen: Callable[[Reading], "Capture"] | None = field(default=None, repr=False)

    def chunks(
        self, start: int = 0, count: int | None = None, size: int | NextSize = 262144, *, counts: bool = False
    ) -> Iterator[Samples]:
        """Yield `count` samples from `start` on, or as many as there are, in new arrays of 1 to `size` samples.

        With `counts`, a file of 16-bit pairs gives them as they are, which the receiver takes faster.
        """
        if start < 0 or (count is not None and count < 0):
            raise InputError("The part to read has a negative start or length. Give --start and --seconds from 0 up.")
        if not callable(size) and size < 1:
            raise InputError(f"A chunk cannot hold {size} samples. Give a size of 1 or more.")
        stop = min(NO_END if count is None else start + count, NO_END if self.samples is None else self.samples)
        if start < stop:
            read = (counts and self.count_reader) or self.reader
            with refusing_unreadable(self.path):
                yield from read(start, stop, size if callable(size) else lambda: size)


def cut(samples: Samples, size: NextSize) -> Iterator[Samples]:
    while len(samples):
        yield (chunk := samples[: size()])
        samples = samples[len(chunk) :]


@contextmanager
def refusing_unreadable(path: Path) -> Iterator[None]:
    """Turn the system's errors into a refusal."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot read {error.filename or path}: {error.strerror or error}. Check the name and the permissions."
        ) from error


def chosen_channel(reading: Reading, channels: int, name: object) -> int:
    channel = reading.channel or 0
    if channel >= channels:
        held = "one receiver, 0" if channels == 1 else f"the receivers 0 to {channels - 1}"
        raise InputError(f"--channel is {channel}, but {name} holds {held}.")
    return channel


def listed(names: Sequence[str]) -> str:
    """The first few of the names in a file, for a message."""
    return ", ".join(map(quoted, names[:8])) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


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


def date_or_none(unix_s: float) -> datetime | None:
    """A time before 2001 is from a clock that was never set."""
    return datetime.fromtimestamp(unix_s, UTC) if 1e9 < unix_s < 2**32 else None
