"""A streaming SigMF writer whose recording can be replayed however the program ends."""

import json
import os
import re
import sys
import tempfile
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from io import RawIOBase
from itertools import chain, pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsp.compiled.kernel import Indices, Samples
from sdr.base.errors import InputError, OfcError
from sdr.base.files import check_output, open_output, write_whole
from sdr.capture.sigmf import FORMAT_VERSION, recording_paths
from sdr.capture.sigmf_json import MAX_CAPTURES, MAX_VALUE_CHARS

# Up to this many captures and notes, each change is published at once. Past it, rewriting gets 1/50 of the time.
_PROMPT_ENTRIES, _PAUSE_PER_REWRITE = 200, 50
_SPOOL_READ_BYTES = 16 * 4096


class Recorder:
    """Writes samples bit for bit as cf32_le, or `as_int16`, and keeps valid metadata beside them from the start.

    Nothing is buffered, so a kill loses no sample. Marks wait in a nameless file and join the metadata
    at `close`; replay does not need them. A failed write raises OfcError, and leaves what came before replayable.

    Attributes:
        samples: how many were written, which is the index in the file of the next one.
        failed: a write did.
        start_unix_s: when the first sample was taken. Unless it is set before the first write, the time of that.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        rate_hz: float,
        *,
        carrier_hz: float | None = None,
        config: dict[str, Any] | None = None,
        extras: dict[str, Any] | None = None,
        description: str | None = None,
        overwrite: bool = False,
        as_int16: bool = False,
    ) -> None:
        self.meta_path, self.data_path = recording_paths(path)
        self.samples, self.as_int16 = 0, as_int16
        self._global: dict[str, Any] = {
            "core:datatype": "ci16_le" if as_int16 else "cf32_le",
            "core:sample_rate": float(rate_hz),
            "core:version": "1.2.0",
            "core:recorder": "ofc-backscatter",
            "core:extensions": [{"name": "ofc", "version": f"{FORMAT_VERSION}.0.0", "optional": True}],
            "ofc:version": FORMAT_VERSION,
        }
        if description is not None:
            self._global["core:description"] = description
        if config is not None:
            self._global["ofc:config"] = config
        self.extras = extras or {}
        self._set_extras(self.extras)
        self._tuning = {} if carrier_hz is None else {"core:frequency": float(carrier_hz)}
        self.start_unix_s: float | None = None
        self._captures = {0: 0}  # by its first sample's index in the file: how many were lost before it
        self._notes: list[tuple[int, str]] = []
        self._last_mark, self._label = 0, ""
        self._stale = self.failed = self._closed = False
        self._publish_after_s = 0.0
        self._encode(np.empty(0, np.complex64))  # loads its kernel now, and not in mid-stream
        self._create(overwrite)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.failed |= kind is not None
        self.close()

    def write(self, samples: Samples) -> None:
        stored = self._encode(samples)
        if not self.samples:
            self.start_unix_s, self._stale = self.start_unix_s or time.time(), True
        with self._reporting():
            self._publish_if_due()
            _write_all(self._data, stored)
        self.samples += len(samples)

    def release(self) -> None:
        """Wait for the disk, and free the system's cache of the samples. Reused pages cost far less than new ones."""
        if sys.platform == "linux":
            with self._reporting():
                os.fdatasync(self._data.fileno())
                os.posix_fadvise(self._data.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def skip(self, lost_samples: int, at: int | None = None) -> None:
        """Mark that so many samples were lost before the one with the index `at`, or before the next one written."""
        if lost_samples < 0:
            raise ValueError(f"Cannot lose {lost_samples} samples.")
        if not lost_samples:
            return
        at = self.samples if at is None else at
        if at not in self._captures and len(self._captures) == MAX_CAPTURES:
            raise OfcError(f"{self.meta_path} has reached its limit of {MAX_CAPTURES:,} gaps. Start a new recording.")
        self._captures[at] = self._captures.get(at, 0) + int(lost_samples)
        self._changed()

    def annotate(self, starts: ArrayLike, length: int, label: str) -> None:
        """Mark blocks or frames by their first samples' indices in the file, in rising order from call to call.

        The samples may be written before or after. Marks end where the samples do. A recording has one `label`.
        """
        self._label = label
        starts = np.asarray(starts, np.int64).reshape(-1)
        if not len(starts):
            return
        if starts[0] < self._last_mark or (starts[1:] < starts[:-1]).any():
            raise ValueError("Marks must come in rising order, from sample 0 on.")
        self._last_mark = int(starts[-1])
        rows = np.empty((len(starts), 2), np.int64)
        rows[:, 0], rows[:, 1] = starts, length
        with self._reporting():
            _write_all(self._spool, rows)

    def note(self, text: str) -> None:
        """Annotate the next sample to be written."""
        annotation = {"core:sample_start": self.samples, "core:sample_count": 0, "core:label": "note"}
        self._notes.append((self.samples, _to_json(annotation | {"core:comment": text})))
        self._changed()

    def close(self) -> None:
        """Complete the metadata. After an earlier error this is only tried, so that the first cause is reported."""
        if self._closed:
            return
        self._closed = True
        ignored = [OfcError] if self.failed else []
        with self._files, suppress(*ignored), self._reporting():
            if self.failed:
                sample_bytes = 4 if self.as_int16 else 8
                self.samples = self._data.tell() // sample_bytes
                self._data.truncate(sample_bytes * self.samples)
            self._publish(self._all_annotations(), sync=True)
            os.fsync(self._data.fileno())  # last, since a long recording may be killed while it waits for the disk

    def _encode(self, samples: Samples) -> NDArray[Any]:
        stored = np.ascontiguousarray(samples, "<c8")
        if not self.as_int16:
            return stored
        from sdr.capture.scaling import to_int16

        return to_int16(stored.view(np.float32)).astype("<i2", copy=False)

    def _create(self, overwrite: bool) -> None:
        for path in (self.meta_path, self.data_path):
            check_output(path, "the recording", force=overwrite)
        try:
            with ExitStack() as undo, ExitStack() as files:  # Windows removes a file only once it is closed
                self._spool = files.enter_context(tempfile.TemporaryFile(buffering=0, dir=self.meta_path.parent))
                self._data = files.enter_context(open_output(self.data_path, force=overwrite)[0])
                undo.callback(self.data_path.unlink)
                self._publish([])
                undo.pop_all()
                self._files = files.pop_all()
        except (OSError, OfcError) as error:
            reason = _reason(error)
            raise InputError(f"Cannot create {self.meta_path}: {reason}. Choose a folder that has room.") from error

    def _set_extras(self, extras: dict[str, Any]) -> None:
        if extras.keys() & {"version", "config"}:
            raise ValueError("'version' and 'config' cannot be names of extras.")
        header = self._global | {f"ofc:{key}": value for key, value in extras.items()}
        text = _to_json(header, indent=2)
        if len(text) > MAX_VALUE_CHARS:
            raise InputError(f"The recording's config and extras are over {MAX_VALUE_CHARS >> 20} MiB. Shorten them.")
        self._global, self._global_json = header, text

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except (OSError, OfcError) as error:
            self.failed = True
            raise OfcError(
                f"Cannot write the recording {self.meta_path}: {_reason(error)}. What was written can be replayed. "
                "Free some space, or record to another disk."
            ) from error

    def _changed(self) -> None:
        self._stale = True
        with self._reporting():
            self._publish_if_due()

    def _publish_if_due(self) -> None:
        if self._stale and (
            len(self._captures) + len(self._notes) <= _PROMPT_ENTRIES or time.monotonic() >= self._publish_after_s
        ):
            began_s = time.monotonic()
            self._publish(text for _, text in self._notes)
            self._publish_after_s = began_s + _PAUSE_PER_REWRITE * (time.monotonic() - began_s)

    def _publish(self, annotations: Iterable[str], sync: bool = False) -> None:
        """Replace the metadata in one step. Annotations come last, so that our reader never has to pass them."""
        texts = chain(
            [f'{{"global": {self._global_json},\n"captures": ['],
            _separated(self._capture_entries()),
            ['\n],\n"annotations": ['],
            _separated(annotations),
            ["\n]}\n"],
        )
        write_whole(self.meta_path, map(str.encode, texts), force=True, sync=sync)
        self._stale = False

    def _capture_entries(self) -> Iterator[str]:
        lost = 0
        for start in sorted(self._captures):
            lost += self._captures[start]
            when = {}
            if not start and self.start_unix_s is not None:
                when["core:datetime"] = f"{datetime.fromtimestamp(self.start_unix_s, UTC):%Y-%m-%dT%H:%M:%S.%fZ}"
            yield json.dumps({"core:sample_start": start, "core:global_index": start + lost} | self._tuning | when)

    def _all_annotations(self) -> Iterator[str]:
        """Marks and notes, merged in order of their first sample as SigMF requires."""
        notes = deque(self._notes)
        self._spool.seek(0)
        while stored := self._spool.read(_SPOOL_READ_BYTES):
            rows = np.frombuffer(stored, np.int64, len(stored) // 16 * 2).reshape(-1, 2)
            starts, lengths = rows[rows[:, 0] < self.samples].T
            lengths = np.minimum(lengths, self.samples - starts)
            while notes and len(starts) and notes[0][0] <= starts[-1]:
                sample, text = notes.popleft()
                before = np.searchsorted(starts, sample)
                yield from _entries(starts[:before], lengths[:before], self._label)
                yield text
                starts, lengths = starts[before:], lengths[before:]
            yield from _entries(starts, lengths, self._label)
        yield from (text for _, text in notes)


def _entries(starts: Indices, lengths: Indices, label: str) -> Iterator[str]:
    """One text for each run of marks of equal length: a single join is far cheaper than `json`."""
    opening = '{"core:sample_start":'
    run_starts = np.flatnonzero(np.diff(lengths, prepend=-1)).tolist()
    for first, end in pairwise([*run_starts, len(starts)]):
        closing = f',"core:sample_count":{lengths[first]},"core:label":"{label}"}}'
        yield opening + f"{closing},\n{opening}".join(map(str, starts[first:end].tolist())) + closing


def _reason(error: BaseException) -> str:
    """The system's own words for a failure."""
    return str(getattr(error.__cause__ or error, "strerror", error))


def _separated(entries: Iterable[str]) -> Iterator[str]:
    for number, entry in enumerate(entries):
        yield ",\n" if number else "\n"
        yield entry


def _write_all(file: RawIOBase, values: NDArray[Any]) -> None:
    rest = values.reshape(-1).view(np.uint8).data
    while len(rest):
        rest = rest[file.write(rest) :]


def _to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON. That has no infinity, but 1e999 reads back as one; NaN becomes null."""
    text = json.dumps(value, indent=indent, default=_plain)
    strict = {"Infinity": "1e999", "NaN": "null"}
    return re.sub(r'"(?:[^"\\]++|\\.)*+"|Infinity|NaN', lambda found: strict.get(found[0], found[0]), text)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else os.fspath(value)
