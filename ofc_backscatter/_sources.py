"""Arrays, chunks and recordings, as `receive` and `stream` both read them."""

import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ofc_backscatter._link import UNKNOWN, ConfigSource, TruthArray, as_samples
from sdr.base.errors import InputError, OfcError
from sdr.base.job import Job
from sdr.base.summary import Summary, no_frame_message
from sdr.base.truth import TagBits, Truth
from sdr.capture import Capture, open_capture
from sdr.capture.core.capture import NextSize, cut
from sdr.config import Config, build, load_config
from sdr.offline.replay import Replay, config_for
from sdr.pipeline.frames import Frame, FrameCollector

Source = ArrayLike | Iterator[ArrayLike] | str | os.PathLike[str]
FindTruth = Callable[[int], Iterable[Truth]]


def open_replay(
    source: Source,
    config: ConfigSource,
    overrides: Sequence[str],
    *,
    rate_hz: float | None,
    start_s: float,
    seconds: float | None,
    offset_hz: float,
    **reading: Any,
) -> Replay:
    if isinstance(source, str | os.PathLike):
        capture = open_capture(source, rate_hz=rate_hz, **reading)
        loaded = (
            config_for(capture, None, overrides, start_s=start_s, offset_hz=offset_hz)
            if config is None
            else load_config(config, overrides)
        )
    else:
        loaded = load_config(config, overrides)
        capture = _memory_capture(source, loaded.waveform.sample_rate_hz if rate_hz is None else rate_hz)
    return Replay(capture, loaded, Job(seconds=seconds), start_s=start_s, offset_hz=offset_hz)


def replayed_frames(replay: Replay, find_truth: FindTruth | None) -> Generator[Frame, None, None]:
    collector = FrameCollector()
    with closing(replay.steps([collector], find_truth=find_truth)) as steps:
        for _ in steps:
            yield from collector.take()
    yield from collector.take()
    raise_failure(replay.summary)


def raise_failure(summary: Summary) -> None:
    """To have found no frame is a result, and no failure."""
    if summary["error"] and summary["error"] != no_frame_message(summary):
        raise OfcError(summary["error"])


def truth_finder(truth: ArrayLike | None, config: Config) -> FindTruth | None:
    """For the truth that `emulate` gave."""
    if truth is None:
        return None
    symbols, listened = np.asarray(truth), config.addresses
    due = truth.due if isinstance(truth, TruthArray) else None
    if isinstance(truth, TruthArray) and (emulated := truth.addresses) is not None and emulated != tuple(listened):
        columns = [emulated.index(tag) if tag in emulated else -1 for tag in listened]
        symbols, due = _of_columns(symbols, columns), None if due is None else _of_columns(due, columns)
    shape = (build.waveform(config).blocks_per_frame, len(listened))
    highest = [4 if tag.keying.phase_keyed else 1 for tag in config.all_tags]
    if symbols.shape[1:] != shape or not all(
        np.isin(symbols[:, :, column], range(UNKNOWN, most + 1)).all() for column, most in enumerate(highest)
    ):
        raise InputError(
            f"truth must be 0, 1 or -1 (up to 4 for a phase-keyed tag) in the shape (frames, {shape[0]}, {shape[1]}), "
            f"and has the shape {symbols.shape}. Give `emulate` and `receive` the same config."
        )

    def of_frame(number: int) -> Iterator[Truth]:
        if number < len(symbols):
            known = (symbols[number] != UNKNOWN).all(axis=0)
            addresses, sent = tuple(compress(listened, known)), symbols[number][:, known].astype(np.uint8)
            counts = None if due is None else due[number][:, known]
            yield TagBits(number, addresses, sent, np.ones(len(addresses), bool), alone=False, due=counts)

    return of_frame


def _of_columns(array: np.ndarray, columns: list[int]) -> np.ndarray:
    """Along the last of three axes. The column -1 is unknown."""
    return np.pad(array, [(0, 0), (0, 0), (0, 1)], constant_values=UNKNOWN)[:, :, columns]


def _memory_capture(source: ArrayLike | Iterator[ArrayLike], rate_hz: float) -> Capture:
    parts: Iterable[np.ndarray]
    if isinstance(source, Iterator):
        parts, count = (as_samples(chunk, "each chunk") for chunk in source), None
    else:
        whole = as_samples(source, "source")
        parts, count = [whole], len(whole)

    def read(start: int, stop: int, size: NextSize) -> Iterator[NDArray[np.complex64]]:
        for part in parts:
            for chunk in cut(part[max(start, 0) : stop], size):
                yield np.array(chunk, np.complex64, copy=True if count is None else None)  # it may fill its array again
            start, stop = start - len(part), stop - len(part)
            if stop <= 0:
                break

    return Capture(Path("the array"), [Path("the array")], read, count, float(rate_hz), on_disk=False)
