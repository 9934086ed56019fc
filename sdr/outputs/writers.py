"""The listeners that write a job's files."""

import filecmp
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from dsp.compiled.kernel import Samples
from dsp.waveform.packets import Packet
from sdr.base.job import Job
from sdr.base.summary import Summary
from sdr.base.truth import Truth, encode_truth
from sdr.capture import Recorder
from sdr.outputs.bits import BitsWriter
from sdr.outputs.file import OutputFile
from sdr.outputs.paths import set_aside, truth_path
from sdr.outputs.recording import open_recorder
from sdr.pipeline.scoring import truth_file
from sdr.pipeline.session import Listener, Session


def add_outputs(
    session: Session,
    job: Job,
    *,
    extras: dict[str, Any] | None = None,
    first_sample: int = 0,
    input_per_sample: float = 1.0,
) -> None:
    """Give the session a listener for each output that the job asks for, in a live run or a replay.

    Args:
        extras: what a recording should note about its source.
        first_sample, input_per_sample: how the input's own samples are counted.
    """
    if job.record is not None:
        session.add_listener(RecordingWriter(open_recorder(job, session.config, extras or {})))
    if job.bits is not None:
        session.add_listener(BitsWriter(job.bits, first_sample, input_per_sample))
    if job.payload_out is not None:
        session.add_listener(PayloadWriter(job.payload_out, overwrite=job.force))


class PayloadWriter(Listener):
    """Puts each packet at its offset. A part that is missing reads as zeros, or is absent if it is the end.

    A payload can hold anything, so a file in the way cannot be told from an earlier output. It is kept under another
    name, unless the same bytes arrive again.
    """

    def __init__(self, path: str | Path, *, overwrite: bool = False) -> None:
        self._earlier = None if overwrite else set_aside(Path(path))
        self._file = OutputFile(path)

    def on_payload(self, packets: list[Packet]) -> None:
        for packet in packets:
            self._file.write(packet.data, packet.offset)

    def on_summary(self, summary: Summary) -> None:
        self._file.flush()

    def close(self, summary: Summary) -> None:
        try:
            self._file.close()
        finally:
            self._settle_earlier(summary)
        if summary["payload"] is None and summary["frames"]:
            summary["warnings"].append(
                f"No payload arrived, so {self._file.path} is empty. tx sends its --payload once, at the start, "
                "and an empty file not at all."
            )

    def _settle_earlier(self, summary: Summary) -> None:
        if self._earlier is None:
            return
        with suppress(OSError):
            if filecmp.cmp(self._earlier, self._file.path, shallow=False):
                self._earlier.unlink()
                return
        summary["warnings"].append(
            f"{self._file.path} held something else, which is now {self._earlier}. Give --force to overwrite instead."
        )


class RecordingWriter(Listener):
    """Records the receiver's input, and beside it the truth, if there is any."""

    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder
        self._truth: OutputFile | None = None

    def on_samples(self, samples: Samples) -> None:
        self.recorder.write(samples)

    def on_gap(self, lost_samples: int) -> None:
        self.recorder.skip(lost_samples)

    def on_note(self, text: str) -> None:
        self.recorder.note(text)

    def on_truth(self, truth: Truth) -> None:
        if self._truth is None:
            self._truth = OutputFile(truth_path(self.recorder.meta_path))
            self._truth.write(truth_file.HEADER)
        self._truth.write(encode_truth(truth) + b"\n")
        self._truth.flush()

    def close(self, summary: Summary) -> None:
        with ExitStack() as closing:
            closing.callback(self.recorder.close)
            if self._truth is not None:
                self._truth.close()
