"""Runs the receiver on a recording, at full speed."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from operator import itemgetter
from pathlib import Path

from dsp.compiled.kernel import Samples
from dsp.receiver.receiver import Receiver
from dsp.receiver.sync.sample_buffer import is_finite
from dsp.waveform.numerology import Waveform
from sdr.base.durations import to_samples
from sdr.base.errors import InputError, OfcError
from sdr.base.job import Job
from sdr.base.summary import Part, Summary, combine, empty_summary, no_frame_message
from sdr.base.truth import Truth
from sdr.base.usage import process_usage
from sdr.capture import Capture, RateConverter
from sdr.capture.misreading import find_misreading
from sdr.config import Config, Use, build, load_config, load_recorded_config
from sdr.offline.headers import settings_on_air
from sdr.outputs.paths import truth_path
from sdr.outputs.writers import add_outputs
from sdr.pipeline.clock import Clock
from sdr.pipeline.scoring.truth_file import TruthReader
from sdr.pipeline.session import Listener, Session

CHUNK_SAMPLES = 1 << 21  # at most; it holds a whole batch by default
_WATCHED_CHUNK_S = 1 / 32  # so that the page moves smoothly
_Event = tuple[int, Callable[[], None]]  # the input's sample before which it comes


def config_for(
    capture: Capture,
    source: str | None,
    overrides: Sequence[str] = (),
    *,
    start_s: float = 0.0,
    offset_hz: float = 0.0,
    use: Use | None = Use.ANY,
) -> Config:
    """The config that was asked for, or else the recording's own, or else the default with its headers' settings."""
    if source is not None:
        return load_config(source, overrides, use)
    if capture.config is not None:
        return load_recorded_config(capture.config, overrides, f"the config in {capture.path}", use)
    overrides = [overrides] if isinstance(overrides, str) else overrides
    assumed = settings_on_air(capture, overrides, _first_sample(capture, start_s), offset_hz)
    return load_config(load_config(None, assumed), overrides, use)


def truth_file(capture: Capture) -> Path | None:
    """The truth beside one of our own recordings."""
    path = truth_path(capture.files[0])
    return path if capture.config is not None and path.is_file() else None


class Replay:
    """One pass over `job.seconds` of a capture from `start_s` on. The signal lies `offset_hz` from its centre.

    Attributes:
        total: how many of the input's samples will be read, if that is known.
        read: how many have been.
        summary: the last one, once the pass has ended.
    """

    def __init__(
        self, capture: Capture, config: Config, job: Job | None = None, *, start_s: float = 0.0, offset_hz: float = 0.0
    ) -> None:
        self.capture, self.config, self.job = capture, config, job or Job()
        waveform = build.waveform(config)
        self._converter = RateConverter(capture.rate_hz, waveform.sample_rate_hz, offset_hz)
        _check_band(capture, waveform, offset_hz)
        self._input_per_sample = capture.rate_hz / waveform.sample_rate_hz
        self._offset_hz = offset_hz
        self._untouched = self._input_per_sample == 1 and not offset_hz
        self._first = _first_sample(capture, start_s)
        self._count = None if self.job.seconds is None else to_samples(self.job.seconds, capture.rate_hz)
        left = None if capture.samples is None else capture.samples - self._first
        self.total = left if left is None or self._count is None else min(left, self._count)
        self.read, self.summary = 0, empty_summary()
        lost_before = sum(lost for at, lost in capture.gaps if not self._is_ahead(at))
        self.clock = Clock(capture.rate_hz, self._first, self._input_per_sample, lost_before)
        if capture.start_time:
            self.clock.set_wall_time(0, capture.start_time.timestamp())

    def run(
        self,
        listeners: Iterable[Listener] = (),
        go_on: Callable[[], bool] = lambda: True,
        find_truth: Callable[[int], Iterable[Truth]] | None = None,
    ) -> Summary:
        """Return the summary, whose `error` says if the replay failed. `go_on` is asked after each chunk.

        `find_truth` takes the place of the truth beside the recording.
        """
        for _ in self.steps(listeners, go_on, find_truth):
            pass
        return self.summary

    def steps(
        self,
        listeners: Iterable[Listener] = (),
        go_on: Callable[[], bool] = lambda: True,
        find_truth: Callable[[int], Iterable[Truth]] | None = None,
    ) -> Generator[None, None, None]:
        """`run`, with a pause after each chunk. Closing it ends the pass there."""
        with ExitStack() as stack:
            path = truth_file(self.capture)
            truth = stack.enter_context(closing(TruthReader(path))) if path else None
            if truth and not find_truth and self._is_tied(truth):
                find_truth = truth.around
            session = Session(self.config, full_scale=self._full_scale(), find_truth=find_truth, clock=self.clock)
            failure: OfcError | None = None
            finished = stopped = False
            try:
                add_outputs(session, self.job)
                for listener in listeners:
                    session.add_listener(listener)
                with closing(self._chunks(session.receiver)) as chunks:
                    finished = yield from self._feed(session, chunks, go_on)
                stopped = not finished
            except GeneratorExit:
                stopped = True
                raise
            except OfcError as error:
                if isinstance(error, InputError):
                    raise
                failure = error
            finally:
                summary = combine(session.summary(), self._input_part(), {"interrupted": stopped})
                summary = self._with_file_warnings(summary, truth)
                if finished:
                    summary = self._with_misreading(summary, session.waveform)
                reason = str(failure) if failure else None if summary["frames"] else no_frame_message(summary)
                self.summary = session.close(combine(summary, {"error": reason}))

    def _feed(
        self, session: Session, chunks: Iterator[tuple[Samples, bool]], go_on: Callable[[], bool]
    ) -> Generator[None, None, bool]:
        """Return whether it got to the end."""
        capture, finished = self.capture, True
        gaps = [(at, partial(session.skip, round(lost / self._input_per_sample))) for at, lost in capture.gaps]
        notes = [(at, partial(session.note, text)) for at, text in capture.notes]
        events = deque[_Event](sorted((each for each in gaps + notes if self._is_ahead(each[0])), key=itemgetter(0)))
        for chunk, finite in chunks:
            self._process(session, chunk, finite, events)
            del chunk  # before the next but one is read
            yield
            if not (finished := go_on()):
                break
        if len(rest := self._converter.flush()):
            session.process(rest)
        session.flush()
        return finished

    def _process(self, session: Session, chunk: Samples, finite: bool, events: deque[_Event]) -> None:
        """The chunk is cut, so that each gap and note comes in its place."""
        while len(chunk):
            while events and events[0][0] <= self._first + self.read:
                events.popleft()[1]()
            count = min(len(chunk), events[0][0] - self._first - self.read) if events else len(chunk)
            part, chunk = chunk[:count], chunk[count:]
            self.read += count
            session.process(self._converter.process(part), finite)

    def _chunks(self, receiver: Receiver) -> Generator[tuple[Samples, bool], None, None]:
        """Each with whether it is known to be finite. A thread reads a file's next while the receiver is at work."""
        capture, fetched = self.capture, 0
        size = most = round(capture.rate_hz * _WATCHED_CHUNK_S) + 1 if self.job.view else CHUNK_SAMPLES
        chunks = capture.chunks(self._first, self._count, lambda: size, counts=self._untouched)

        def fetch() -> tuple[Samples, bool] | None:
            if (chunk := next(chunks, None)) is None:
                return None
            return chunk, capture.full_scale is not None or (capture.on_disk and is_finite(chunk))

        with ThreadPoolExecutor(1) as thread:
            take = fetch
            while taken := take():
                fetched += len(taken[0])
                size = receiver.samples_to_batch_end(fetched, most) if self._untouched else most
                # Counts are read so soon that a chunk ahead would only cost its memory.
                take = thread.submit(fetch).result if capture.on_disk and taken[0].dtype.kind == "c" else fetch
                yield taken

    def _is_ahead(self, sample: int) -> bool:
        """Whether what happens just before this sample of the input belongs to the part that is read."""
        return sample > self._first or not self._first

    def _is_tied(self, truth: TruthReader) -> bool:
        return truth.recording_id == self.capture.extras.get("recording")

    def _with_misreading(self, summary: Summary, waveform: Waveform) -> Summary:
        """If the file is damaged or misread, that replaces the receiver's diagnosis of the link."""
        if not (found := find_misreading(self.capture, waveform, summary, self._first, self._offset_hz)):
            return summary
        warnings = summary["warnings"]
        if summary["frames"]:
            warnings = [*(text for text in warnings if not text.endswith(str(summary["diagnosis"]))), found.message]
        return summary | {"diagnosis": found.message, "diagnosis_cause": found.cause, "warnings": warnings}

    def _full_scale(self) -> float | None:
        """Clipping shows only in samples that were neither shifted nor resampled."""
        noted = self.capture.extras.get("full_scale")
        full_scale = noted if isinstance(noted, float | int) and 0 < noted < math.inf else self.capture.full_scale
        return full_scale if self._untouched else None

    def _input_part(self) -> Part:
        capture, usage = self.capture, {"rx": process_usage()}
        return {"samples": self.read, "sample_rate_hz": capture.rate_hz, "processes": usage, "note": capture.note}

    def _with_file_warnings(self, summary: Summary, truth: TruthReader | None) -> Summary:
        warnings = [*self.capture.warnings, *summary["warnings"]]
        if truth and not self._is_tied(truth):
            warnings.append(f"{truth.path.name} is not the truth of this recording, so it was not used.")
        if truth and truth.damaged_lines:
            warnings.append(f"{truth.damaged_lines} damaged line(s) of {truth.path.name} were passed over.")
        return summary | {"warnings": warnings}


def _first_sample(capture: Capture, start_s: float) -> int:
    if not 0 <= start_s < math.inf:
        raise InputError(f"--start is {start_s:g}. Give seconds from the start of the recording, 0 or more.")
    first = to_samples(start_s, capture.rate_hz) if start_s else 0
    if first and capture.samples is not None and first >= capture.samples:
        length_s = capture.samples / capture.rate_hz
        raise InputError(f"--start is {start_s:g}, but {capture.path} is {length_s:g} s long. Give an earlier time.")
    return first


def _check_band(capture: Capture, waveform: Waveform, offset_hz: float) -> None:
    if capture.rate_hz < waveform.bandwidth_hz + 2 * abs(offset_hz):
        place = f", {offset_hz:.10g} Hz from the centre" if offset_hz else ""
        raise InputError(
            f"{capture.path} has {capture.rate_hz:.10g} samples/s, which cannot hold a signal that is "
            f"{waveform.bandwidth_hz:.10g} Hz wide{place}. Check --rate{', --offset' if offset_hz else ''} and the "
            "config's waveform, or record at a higher rate."
        )
