"""The `--messages` and `--frames` files. Each row goes to the system at once, so a kill loses at most the last."""

import csv
import io
import math
import re
import time
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from bd_firmware_model.protocol.reader import TagMessage
from dsp.compiled.kernel import Samples
from dsp.receiver.results import ReceivedFrame
from sdr.base.text import printable, spreadsheet_text
from sdr.outputs.file import FileWriter, OutputFile
from sdr.outputs.paths import MESSAGES_START
from sdr.pipeline.records import measure_frame, timed_message
from sdr.pipeline.session import Session

_NUMBER = re.compile(r"-\d+(\.\d+)?", re.ASCII)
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


class _Table(FileWriter):
    """Only a `live` reception fills the column `wall_time`."""

    def __init__(self, path: str | Path, live: bool) -> None:
        self.file, self._live = OutputFile(path, lines=True), live
        self._samples, self._arrived_s = 0, 0.0

    def start(self, session: Session) -> None:
        self._clock = session.clock

    def on_samples(self, samples: Samples) -> None:
        self._samples, self._arrived_s = self._samples + len(samples), time.time()

    def _wall_time(self, sample: int) -> str:
        """Counted back from the newest chunk, so that neither a loss nor a drifting crystal adds up."""
        if not self._live:
            return ""
        when_s = self._arrived_s - (self._samples - sample) / self._clock.input_rate_hz
        return datetime.fromtimestamp(when_s, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")

    def _write(self, line: str) -> None:
        self.file.write(line.encode())
        self.file.flush()


class MessagesWriter(_Table):
    def start(self, session: Session) -> None:
        super().start(session)
        self.file.write(MESSAGES_START + b"subcarrier_shift,wall_time\n")

    def on_message(self, message: TagMessage) -> None:
        row, line = timed_message(message, self._clock), io.StringIO()
        text = row.text if _NUMBER.fullmatch(row.text) else spreadsheet_text(printable(row.text))
        cells = f"{row.time_s:.6f}", row.sample, row.code, row.sequence, text, row.data.hex(), row.subcarrier_shift
        csv.writer(line, lineterminator="\n").writerow((*cells, self._wall_time(row.sample)))
        self._write(line.getvalue())


class FramesWriter(_Table):
    def __init__(self, path: str | Path, live: bool, with_channel: bool = False) -> None:
        super().__init__(path, live)
        self._with_channel = with_channel

    def start(self, session: Session) -> None:
        super().start(session)
        names = [*_FRAME_FORMATS, "wall_time", *(f"level_db_{address.name}" for address in session.addresses)]
        if self._with_channel:
            carriers = session.waveform.carriers[session.waveform.active.astype(bool)]
            names += [f"channel_{carrier}_{part}" for carrier in carriers for part in ("re", "im")]
        self.file.write(",".join(names).encode() + b"\n")

    def on_frame(self, frame: ReceivedFrame) -> None:
        row = measure_frame(frame, self._clock)
        cells = [_cell(getattr(row, name), form) for name, form in _FRAME_FORMATS.items()]
        cells += [self._wall_time(row.sample), *(_cell(level, "z.1f") for level in row.level_db.tolist())]
        if self._with_channel:
            cells += [
                _cell(part, "z.5g")
                for part in np.ascontiguousarray(row.channel, np.complex64).view(np.float32).tolist()
            ]
        self._write(",".join(cells) + "\n")


def _cell(value: float | None, form: str) -> str:
    return format(value, form) if value is not None and math.isfinite(value) else ""
