"""A recording that carries its config, its frames' places, and the truth beside it."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from dsp.compiled.kernel import Samples
from dsp.receiver.results import ReceivedFrame
from sdr.base.job import Job
from sdr.base.summary import Summary
from sdr.base.truth import Truth, encode_truth, papers_tags_only
from sdr.capture import Recorder
from sdr.config import Config, build
from sdr.config.sections.tag_files import hide_folders
from sdr.outputs.file import FileWriter, OutputFile
from sdr.outputs.paths import truth_path
from sdr.pipeline.scoring.truth_file import VERSION, header_line
from sdr.pipeline.session import Session

_BATCH_FRAMES = 64
_QUIETEST_PEAK = 2.0**-8  # 16-bit rounding then lies about 40 dB under the signal


def open_recorder(job: Job, config: Config, extras: dict[str, Any], as_int16: bool = False) -> Recorder:
    assert job.record is not None
    stored = {key: value for key, value in config.to_dict().items() if key != "links"}  # recordings get passed around
    hide_folders(stored)
    recorder = Recorder(
        job.record,
        build.waveform(config).sample_rate_hz,
        carrier_hz=config.carrier,
        config=stored,
        extras=extras,
        description=job.note,
        overwrite=job.force,
        as_int16=as_int16,
    )
    if job.force:
        truth_path(recorder.meta_path).unlink(missing_ok=True)  # it belonged to the recording that was replaced
    return recorder


class RecordingWriter(FileWriter):
    """Records the receiver's input. A loss starts a new capture, whether the source or the receiver found it."""

    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder
        self._truth: OutputFile | None = None
        self._frame_starts: list[int] = []
        self._previous: ReceivedFrame | None = None
        self._told_gaps: list[tuple[int, int]] = []  # (sample, lost) from the source, since the previous frame
        self._found_lost = 0
        self._peak = 0.0

    def start(self, session: Session) -> None:
        self._waveform, self._counters = session.waveform, session.receiver.counters
        self._truth_version = 1 if papers_tags_only(session.codecs) else VERSION

    def on_samples(self, samples: Samples) -> None:
        self.recorder.write(samples)
        if self.recorder.as_int16:
            self._peak = max(self._peak, float(np.abs(np.ascontiguousarray(samples).view(np.float32)).max(initial=0)))

    def on_gap(self, lost_samples: int) -> None:
        self.recorder.skip(lost_samples)
        self._told_gaps.append((self.recorder.samples, lost_samples))

    def on_frame(self, frame: ReceivedFrame) -> None:
        if self._previous and (self._told_gaps or self._counters.lost_samples > self._found_lost):
            self._mark_loss(self._previous, frame)
        self._previous = frame
        self._frame_starts.append(max(0, round(frame.start)))
        if len(self._frame_starts) == _BATCH_FRAMES:
            self._annotate()

    def on_note(self, text: str) -> None:
        self.recorder.note(text)

    def on_truth(self, truth: Truth) -> None:
        if self._truth is None:
            self._truth = OutputFile(truth_path(self.recorder.meta_path), lines=True)
            self._truth.write(header_line(self._truth_version))
        self._truth.write(encode_truth(truth) + b"\n")
        self._truth.flush()

    def on_summary(self, summary: Summary) -> None:
        """Nothing is buffered."""

    def failed_files(self) -> list[str | Path]:
        failed: list[str | Path] = [self.recorder.meta_path] if self.recorder.failed else []
        return failed + ([self._truth.path] if self._truth and self._truth.failed else [])

    def files_cut_short(self, summary: Summary) -> list[str | Path]:
        return [self.recorder.meta_path]

    def close(self, summary: Summary) -> None:
        if self._peak > 1:
            summary["warnings"].append(
                f"The signal peaks at {self._peak:.2f} of full scale, so {self.recorder.meta_path} is clipped. "
                "Lower the gain, or record as cf32."
            )
        elif 0 < self._peak < _QUIETEST_PEAK:
            summary["warnings"].append(
                f"The signal spans only {self._peak * 2**15:.0f} steps of the 16 bits of {self.recorder.meta_path}. "
                "Raise the gain, or record as cf32."
            )
        with ExitStack() as closing:
            closing.callback(self.recorder.close)
            if self._truth is not None:
                closing.callback(self._truth.close)
            if not self.recorder.failed:
                self._annotate()

    def _annotate(self) -> None:
        starts, self._frame_starts = sorted(self._frame_starts), []
        self.recorder.annotate(starts, self._waveform.frame_samples, "frame")

    def _mark_loss(self, previous: ReceivedFrame, frame: ReceivedFrame) -> None:
        """The frames' numbers and places tell how much was lost. It was after the last block that could be decided."""
        waveform, told = self._waveform, sum(lost for at, lost in self._told_gaps if previous.start < at <= frame.start)
        self._told_gaps = [gap for gap in self._told_gaps if gap[0] > frame.start]
        sent = (frame.number - previous.number) * waveform.frame_samples * (1 + frame.clock_ppm * 1e-6)
        lost = round(sent - (frame.start - previous.start))
        if lost <= waveform.cp_samples / 4 or self._counters.lost_samples <= self._found_lost:
            return
        # Several frames may come out of one chunk, and the counter is then ahead of this one.
        rest = self._counters.lost_samples - self._found_lost - lost
        self._found_lost += lost + (rest if rest <= waveform.cp_samples / 4 else 0)
        if lost - told > waveform.cp_samples / 4:
            sure = previous.block_starts[-1] + waveform.block_samples if len(previous.blocks) else previous.start
            self.recorder.skip(lost - told, at=max(1, round(min(sure, frame.start))))
