"""The rows of `--messages`, `--frames`, `--events` and `--tags`."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np

from dsp.receiver.batch import Batch
from dsp.receiver.messages.reader import TagMessage
from dsp.receiver.records import TagEvent
from sdr.base.summary import Summary
from sdr.base.text import printable, spreadsheet_text
from sdr.outputs.paths import EVENTS_START, TAGS_START
from sdr.outputs.table_file import TableFile, TableWriter
from sdr.pipeline.records import MESSAGE_COLUMNS, FrameMeasurements, measure_frames, message_row, tag_columns, wall_time
from sdr.pipeline.session import Listener, Session

_FRAME_FORMATS = {
    "frame": "d",
    "sample": "d",
    "time_s": ".6f",
    "snr_db": "z.2f",
    "cfo_hz": "z.2f",
    "clock_ppm": "z.3f",
    "leak_dbc": "z.1f",
    "doppler_spread_hz": ".2f",
    "channel_db": "z.3f",
    "packets": "d",
    "good_packets": "d",
    "blocks": "d",
}
_TAG_COLUMNS = TAGS_START + (
    b"modulation,fec,present,first_heard_s,last_heard_s,level_db,mean_level_db,snr_db,expected_ber,timing_error_us,"
    b"frequency_error_hz,delivered_packets,delivered_bits,lost_packets,due_packets,delivery_ratio,decided,"
    b"pmd,misses,ones,pfa,false_alarms,zeros,ber,bit_errors,bits,last_message,remarks,"
    b"id,commands_sent,commands_acknowledged"
)


class LineSink(Protocol):
    """Takes a table's lines, each with its line break."""

    def begin(self, header: bytes) -> None: ...

    def write(self, data: bytes) -> None: ...


class _TableRows(Listener):
    def __init__(self, sink: LineSink) -> None:
        self._sink = sink

    def start(self, session: Session) -> None:
        self._clock, self._id_of = session.clock, session.id_of


class MessagesTable(_TableRows):
    def start(self, session: Session) -> None:
        super().start(session)
        session.receiver.sensor.start()
        self._sink.begin(_line(MESSAGE_COLUMNS))

    def on_message(self, message: TagMessage) -> None:
        row = message_row(message, self._clock, self._id_of(message.key))
        row["time_s"], row["text"] = f"{row['time_s']:.6f}", spreadsheet_text(printable(row["text"]))
        self._sink.write(_line(row.values()))


class EventsTable(_TableRows):
    def start(self, session: Session) -> None:
        super().start(session)
        self._address_of = session.address_of
        self._sink.begin(EVENTS_START + b"subcarrier_shift,wall_time,id\n")

    def on_event(self, event: TagEvent) -> None:
        time_s, address = self._clock.time_s(event.sample), self._address_of(event.key)
        cells = f"{time_s:.6f}", self._clock.sample(event.sample), "arrived" if event.arrived else "left", *address
        self._sink.write(_line((*cells, wall_time(time_s, self._clock), self._id_of(event.key))))


class TagsWriter(TableWriter):
    """Writes the last summary's tags."""

    def __init__(self, path: str, *, force: bool = False) -> None:
        super().__init__(TableFile(path, _TAG_COLUMNS + b"\n", force=force))

    def close(self, summary: Summary) -> None:
        names = _TAG_COLUMNS.decode().split(",")
        try:
            rows = map(_flattened, summary["tags"])
            self.file.write(b"".join(_line(_figure(row.get(name)) for name in names) for row in rows))
        finally:
            super().close(summary)


class FramesTable(_TableRows):
    def __init__(self, sink: LineSink, with_channel: bool = False) -> None:
        super().__init__(sink)
        self._with_channel = with_channel

    def start(self, session: Session) -> None:
        super().start(session)
        names = [*_FRAME_FORMATS, "wall_time", *tag_columns(session.addresses)]
        session.receiver.sensor.start(messages=False)
        if self._with_channel:
            carriers = session.waveform.carriers[session.waveform.active.astype(bool)]
            names += [f"channel_{carrier}_{part}" for carrier in carriers for part in ("re", "im")]
        self._sink.begin(",".join(names).encode() + b"\n")

    def on_batch(self, batch: Batch) -> None:
        for row in measure_frames(batch, self._clock):
            self._write(row)

    def _write(self, row: FrameMeasurements) -> None:
        cells = [_cell(getattr(row, name), form) for name, form in _FRAME_FORMATS.items()]
        cells.append(wall_time(row.time_s, self._clock) or "")
        cells += [_cell(figure, "z.1f") for figure in (*row.level_db.tolist(), *row.phase_deg.tolist())]
        if self._with_channel:
            cells += [
                _cell(part, "z.5g")
                for part in np.ascontiguousarray(row.channel, np.complex64).view(np.float32).tolist()
            ]
        self._sink.write(",".join(cells).encode() + b"\n")


def _line(cells: Iterable[object]) -> bytes:
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(cells)
    return line.getvalue().encode()


def _flattened(tag: Mapping[str, Any]) -> dict[str, Any]:
    return {**tag, **{f"commands_{name}": count for name, count in (tag.get("downlink") or {}).items()}}


def _figure(value: object) -> object:
    """A summary's value as a cell."""
    if isinstance(value, list):
        value = " ".join(value)
    if isinstance(value, str):
        return spreadsheet_text(printable(value))
    return int(value) if isinstance(value, bool) else value


def _cell(value: float | None, form: str) -> str:
    return format(value, form) if value is not None and math.isfinite(value) else ""
