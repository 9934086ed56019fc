"""The truth beside a recording, as JSON Lines: a header, then one record a line. See docs/commands.md."""

import json
from collections.abc import Iterator
from pathlib import Path

from sdr.base.errors import InputError
from sdr.base.truth import PrimaryBits, TagBits, Truth, decode_truth

FORMAT, VERSION = "ofc-truth", 3
_MAX_LINE_BYTES = 1 << 20
_LEAD_FRAMES = 512  # the transmitter's records come before the tags', by as much as it ran ahead of bd


def header_line(version: int, recording_id: str | None = None) -> bytes:
    tie = {} if recording_id is None else {"recording": recording_id}
    return json.dumps({"format": FORMAT, "version": version} | tie).encode() + b"\n"


class TruthReader:
    """Streams a truth file in step with a replay. Damaged lines, such as one cut by a kill, are passed over.

    Attributes:
        recording_id: of the recording that it was written with. Older files have none.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.damaged_lines = 0
        self.recording_id: object = None
        self._file = path.open("rb")
        try:
            self._check_header()
        except InputError:
            self._file.close()
            raise
        self._first_record = self._file.tell()
        self._asked = self._passed = -1  # no record of the frame `_passed`, or of an earlier one, is still to come

    def around(self, frame_number: int) -> Iterator[Truth]:
        """The records not yet given for this frame, and perhaps some of later ones, or corrections of earlier ones."""
        if frame_number <= self._asked:
            self._file.seek(self._first_record)
            self._passed = -1
        self._asked = frame_number
        while self._passed < frame_number and (line := self._file.readline(_MAX_LINE_BYTES)):
            try:
                truth = decode_truth(line)
            except ValueError:
                self.damaged_lines += 1
                continue
            self._passed = truth.frame_number - _LEAD_FRAMES * isinstance(truth, PrimaryBits)
            if truth.frame_number >= frame_number or (isinstance(truth, TagBits) and truth.unsent):
                yield truth

    def close(self) -> None:
        self._file.close()

    def _check_header(self) -> None:
        line = self._file.readline(_MAX_LINE_BYTES)
        start = header_line(VERSION).partition(b",")[0]
        if not line.endswith(b"\n") and start.startswith(line[: len(start)]):  # cut short, so no record follows
            return
        try:
            header = json.loads(line)
        except (ValueError, RecursionError):
            header = None
        if not isinstance(header, dict) or header.get("format") != FORMAT or type(header.get("version")) is not int:
            raise InputError(f"{self.path} is not a truth file. Move it away to replay without the truth.")
        self.recording_id = header.get("recording")
        if header["version"] > VERSION:
            raise InputError(
                f"{self.path} has format version {header['version']}, and this release reads up to {VERSION}. "
                "Upgrade ofc-backscatter."
            )
