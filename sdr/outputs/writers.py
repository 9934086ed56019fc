"""The listeners that write a job's outputs."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from dsp.access.reports import IdRecord
from dsp.receiver.messages.reader import TagMessage
from dsp.waveform.packets import PayloadPart
from sdr.base.job import STANDARD_OUTPUT, Job
from sdr.base.summary import NO_PAYLOAD, Part, Summary
from sdr.base.text import printable
from sdr.outputs.bits import BitsWriter
from sdr.outputs.file import FileWriter, OutputFile
from sdr.outputs.paths import RECORD_FORMATS
from sdr.outputs.recording import RecordingWriter, open_recorder
from sdr.outputs.table_file import TableFile, TableWriter
from sdr.outputs.tables import EventsTable, FramesTable, LineSink, MessagesTable, TagsWriter
from sdr.pipeline.records import message_text
from sdr.pipeline.session import Listener, Session

PrintLine = Callable[[str], None]


def add_outputs(
    session: Session,
    job: Job,
    *,
    extras: dict[str, Any] | None = None,
    print_line: PrintLine | None = None,
) -> None:
    """Give the session a listener for each output that the job asks for.

    Args:
        extras: what a recording should note about its source.
        print_line: takes what is meant for standard output. Without it, that is left to the caller: see `printers`.
    """
    writers: list[FileWriter] = []

    def add(writer: FileWriter) -> None:
        writers.append(writer)
        session.add_listener(writer)

    if job.record is not None:
        add(RecordingWriter(open_recorder(job, session.config, extras or {}, RECORD_FORMATS[job.record_format] == 16)))
    if job.bits is not None:
        add(BitsWriter(job.bits, force=job.force))
    for name, make_table in _tables(job):
        if name != STANDARD_OUTPUT:
            file = TableFile(name, force=job.force, append=job.append)
            add(TableWriter(file))
            session.add_listener(make_table(file))
    if job.tags is not None:
        add(TagsWriter(job.tags, force=job.force))
    if job.payload_out is not None:
        add(PayloadWriter(OutputFile(job.payload_out, force=job.force)))
    for printer in printers(job, print_line) if print_line else ():
        session.add_listener(printer)
    if writers:
        session.add_listener(_Audit(writers, session))


def printers(job: Job, print_line: PrintLine) -> list[Listener]:
    """The listeners for what a job prints as it goes."""
    tables = [make_table(_Printed(print_line)) for name, make_table in _tables(job) if name == STANDARD_OUTPUT]
    return [*tables, _MessageLines(print_line)] if job.print_messages else tables


def _tables(job: Job) -> Iterator[tuple[str, Callable[[LineSink], Listener]]]:
    if job.messages is not None:
        yield job.messages, MessagesTable
    if job.frames is not None:
        yield job.frames, partial(FramesTable, with_channel=job.with_channel)
    if job.events is not None:
        yield job.events, EventsTable


class _Printed:
    def __init__(self, print_line: PrintLine) -> None:
        self._print_line = print_line

    def write(self, data: bytes) -> None:
        self._print_line(data.decode().removesuffix("\n"))

    def begin(self, header: bytes) -> None:
        self.write(header)


class _MessageLines(Listener):
    def __init__(self, print_line: PrintLine) -> None:
        self._print_line = print_line

    def start(self, session: Session) -> None:
        self._session = session

    def on_id(self, record: IdRecord) -> None:
        self._print_line(f"{'':10}tag {record.id} was read, at {record.last.level_db:z.1f} dB")

    def on_message(self, message: TagMessage) -> None:
        name = self._session.name_of(message.key)
        self._print_line(f"{'':10}tag {name}: {printable(message_text(message.data))}")


class _Audit(Listener):
    """Once the writers have closed, adds to the error which files a failed write has left incomplete."""

    def __init__(self, writers: list[FileWriter], session: Session) -> None:
        self._writers, self._session = writers, session

    def final_part(self, summary: Summary) -> Part:
        names = [name for writer in self._writers for name in writer.failed_files()]
        if names and self._session.failed:
            names += [name for writer in self._writers for name in writer.files_cut_short(summary)]
        listed = ", ".join(dict.fromkeys(map(str, names)))
        return {"error": f"{summary['error']} Incomplete: {listed}."} if names else {}


class PayloadWriter(FileWriter):
    """Puts each packet at its offset. A part that is missing reads as zeros, or is absent if it is the end."""

    def __init__(self, file: OutputFile) -> None:
        self.file = file

    def on_payload(self, parts: list[PayloadPart]) -> None:
        for part in parts:
            self.file.write(part.data, part.offset)

    def files_cut_short(self, summary: Summary) -> list[str | Path]:
        return [] if summary["payload"] and summary["payload"]["complete"] else [self.file.path]

    def final_part(self, summary: Summary) -> Part:
        if summary["payload"] or not summary["frames"] or NO_PAYLOAD in summary["warnings"]:
            return super().final_part(summary)
        empty = (
            f"No payload arrived, so {self.file.path} is empty. tx sends its --payload once, at the start, "
            "and an empty file not at all."
        )
        return {"warnings": [*self.file.warnings, empty]}
