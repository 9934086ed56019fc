"""The listeners that write a job's files."""

import filecmp
from contextlib import suppress
from pathlib import Path
from typing import Any

from dsp.waveform.packets import PayloadPart
from sdr.base.job import Job
from sdr.base.summary import NO_PAYLOAD, Summary
from sdr.outputs.bits import BitsWriter
from sdr.outputs.file import FileWriter, OutputFile
from sdr.outputs.paths import RECORD_FORMATS, set_aside
from sdr.outputs.recording import RecordingWriter, open_recorder
from sdr.outputs.tables import FramesWriter, MessagesWriter
from sdr.pipeline.session import Listener, Session


def add_outputs(session: Session, job: Job, *, live: bool = False, extras: dict[str, Any] | None = None) -> None:
    """Give the session a listener for each output that the job asks for.

    Args:
        live: rows carry the wall-clock time.
        extras: what a recording should note about its source.
    """
    writers: list[FileWriter] = []

    def add(writer: FileWriter) -> None:
        writers.append(writer)
        session.add_listener(writer)

    if job.record is not None:
        add(RecordingWriter(open_recorder(job, session.config, extras or {}, RECORD_FORMATS[job.record_format] == 16)))
    if job.bits is not None:
        add(BitsWriter(job.bits))
    if job.messages is not None:
        add(MessagesWriter(job.messages, live))
    if job.frames is not None:
        add(FramesWriter(job.frames, live, job.with_channel))
    if job.payload_out is not None:
        add(PayloadWriter(job.payload_out, overwrite=job.force))
    if writers:
        session.add_listener(_Audit(writers, session))


class _Audit(Listener):
    """Once the writers have closed, adds to the error which files a failed write has left incomplete."""

    def __init__(self, writers: list[FileWriter], session: Session) -> None:
        self._writers, self._session = writers, session

    def close(self, summary: Summary) -> None:
        names = [name for writer in self._writers for name in writer.failed_files()]
        if names and self._session.failed:
            names += [name for writer in self._writers for name in writer.files_cut_short(summary)]
        if names:
            summary["error"] = f"{summary['error']} Incomplete: {', '.join(dict.fromkeys(map(str, names)))}."


class PayloadWriter(FileWriter):
    """Puts each packet at its offset. A part that is missing reads as zeros, or is absent if it is the end.

    A payload can hold anything, so a file in the way cannot be told from an earlier output. It is kept under another
    name, unless the same bytes arrive again.
    """

    def __init__(self, path: str | Path, *, overwrite: bool = False) -> None:
        self._earlier = None if overwrite else set_aside(Path(path))
        self.file = OutputFile(path)

    def on_payload(self, parts: list[PayloadPart]) -> None:
        for part in parts:
            self.file.write(part.data, part.offset)

    def files_cut_short(self, summary: Summary) -> list[str | Path]:
        return [] if summary["payload"] and summary["payload"]["complete"] else [self.file.path]

    def close(self, summary: Summary) -> None:
        try:
            self.file.close()
        finally:
            self._settle_earlier(summary)
        if summary["payload"] is None and summary["frames"] and NO_PAYLOAD not in summary["warnings"]:
            summary["warnings"].append(
                f"No payload arrived, so {self.file.path} is empty. tx sends its --payload once, at the start, "
                "and an empty file not at all."
            )

    def _settle_earlier(self, summary: Summary) -> None:
        if self._earlier is None:
            return
        with suppress(OSError):
            if filecmp.cmp(self._earlier, self.file.path, shallow=False):
                self._earlier.unlink()
                return
        summary["warnings"].append(
            f"{self.file.path} held something else, which is now {self._earlier}. Give --force to overwrite instead."
        )
