"""The primary payload: reading it for the transmitter, and keeping track of it at the receiver."""

import zlib
from array import array
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import groupby, islice
from pathlib import Path
from typing import cast

import numpy as np

from dsp.access.source import DownlinkQueue
from dsp.transmitter import FixedPayload
from dsp.waveform.packets import PayloadPart
from sdr.base.durations import payload_samples
from sdr.base.errors import InputError, OfcError
from sdr.base.summary import PayloadSummary
from sdr.config import Config, build

MAX_LISTED_RANGES = 100
_PAGE_PACKETS = 1024
_PAGE_BYTES = 1 << 18


class _PayloadFile:
    """A file that is sliced like bytes, in constant memory. It gives what the file held at first, or fails."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("rb")
        self._crcs = array("I", map(zlib.crc32, iter(partial(self._file.read, _PAGE_BYTES), b"")))
        self._size = self._file.tell()
        self._page_first, self._page_data = -1, b""

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, part: slice) -> bytes:
        start, stop, _ = part.indices(self._size)
        firsts = range(start - start % _PAGE_BYTES, stop, _PAGE_BYTES) if start < stop else ()
        return b"".join([self._page(first)[max(0, start - first) : stop - first] for first in firsts])

    def _page(self, first: int) -> bytes:
        if first != self._page_first:
            self._file.seek(first)
            data = self._file.read(size := min(_PAGE_BYTES, self._size - first))
            if zlib.crc32(data) != self._crcs[first // _PAGE_BYTES]:
                how = "became shorter" if len(data) < size else "was changed"
                raise OfcError(f"{self._file.name} {how} while it was sent. Leave it alone during a run.")
            self._page_first, self._page_data = first, data
        return self._page_data

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()


def open_payload(path: str | Path | None) -> bytes:
    """A file's bytes for the transmitter, read as they are needed. The result has only a length and slices."""
    if path is None:
        return b""
    try:
        return cast(bytes, _PayloadFile(Path(path)))
    except OSError as error:
        raise InputError(f"Cannot read the payload {path}: {error.strerror}. Check the name.") from error


def cut_short_warning(payload: FixedPayload, samples: int) -> str | None:
    """What to say if so many samples do not hold the whole payload."""
    frames, frame_samples = payload.frames, payload.waveform.frame_samples
    if samples >= frames * frame_samples:
        return None
    rate_hz = payload.waveform.sample_rate_hz
    return (
        f"The payload does not fit in {samples / rate_hz:g} s, and is cut short: it needs "
        f"{payload_samples(frames, frame_samples) / rate_hz:.3f} s. Give more seconds, or none."
    )


class PayloadTracker:
    """Which packets have arrived. The first payload that is heard is the one that is kept.

    A packet names only its payload's length. So another payload of that length shows only where a packet comes again
    with other bytes, and then the rest of that piece of the stream is left out.
    """

    def __init__(self, packet_bytes: int) -> None:
        self.total_bytes: int | None = None
        self.received_bytes = 0
        self.foreign_packets = 0
        self._packet_bytes = packet_bytes
        # Each packet's CRC, or 0 until it has come.
        self._pages: dict[int, array[int]] = defaultdict(lambda: array("I", [0]) * _PAGE_PACKETS)
        self._full_pages: set[int] = set()  # which need no search for what is missing
        self._pieces, self._mixed = 0, False
        self._used_piece: int | None = None
        self._foreign_piece: int | None = None

    def accept(self, parts: list[PayloadPart], piece: int = 0) -> list[PayloadPart]:
        """Return what is new of them. `piece` changes wherever the stream broke."""
        new: list[PayloadPart] = []
        size = self._packet_bytes
        if self.total_bytes is None and parts:
            self.total_bytes = parts[0].total_bytes
        for offset, total_bytes, data, crcs in parts:
            if total_bytes != self.total_bytes:
                self.foreign_packets += len(crcs)
                continue
            first = 0
            for is_new, alike in groupby(self._arrive(offset // size, crcs, piece)):
                stop = first + len(list(alike))
                if is_new:
                    own = data[first * size : stop * size]
                    new.append(PayloadPart(offset + first * size, total_bytes, own, crcs[first:stop]))
                    self.received_bytes += len(own)
                first = stop
        return new

    def _arrive(self, first: int, crcs: list[int], piece: int) -> list[bool]:
        """Note the packets from the number `first` on, and say of each whether it is new."""
        new, pages = [False] * len(crcs), self._pages
        for number, crc in enumerate(crcs, first):
            page, place = pages[number // _PAGE_PACKETS], number % _PAGE_PACKETS
            if piece == self._foreign_piece:
                self.foreign_packets += 1
            elif not page[place]:
                page[place], new[number - first] = crc or 1, True
                if piece != self._used_piece:
                    self._pieces, self._used_piece = self._pieces + 1, piece
            elif page[place] != (crc or 1):
                self.foreign_packets += 1
                self._foreign_piece = piece
                self._mixed |= piece == self._used_piece
        return new

    def summary(self) -> PayloadSummary | None:
        if self.total_bytes is None:
            return None
        return {
            "bytes": self.total_bytes,
            "received_bytes": self.received_bytes,
            "missing_bytes": self.total_bytes - self.received_bytes,
            "complete": self.received_bytes == self.total_bytes and not self._mixed,
            "missing": list(islice(self._missing(self.total_bytes), MAX_LISTED_RANGES)),
            "foreign_packets": self.foreign_packets,
            "pieces": self._pieces,
            "mixed": self._mixed,
        }

    def _missing(self, total_bytes: int) -> Iterator[list[int]]:
        """Each [first byte, byte after the last] that has not arrived."""
        expected = 0
        for page in sorted(self._pages):
            for first, stop in self._arrived(page):
                start = (page * _PAGE_PACKETS + first) * self._packet_bytes
                if start > expected:
                    yield [expected, start]
                expected = (page * _PAGE_PACKETS + stop) * self._packet_bytes
        if expected < total_bytes:
            yield [expected, total_bytes]

    def _arrived(self, page: int) -> list[list[int]]:
        """Each [first place, place after the last] of a page's packets."""
        if page not in self._full_pages:
            arrived = np.frombuffer(self._pages[page], np.uint32) != 0
            if not arrived.all():
                edges = np.flatnonzero(np.diff(arrived, prepend=False, append=False))
                return list(edges.reshape(-1, 2).tolist())
            self._full_pages.add(page)
        return [[0, _PAGE_PACKETS]]


def downlink_queue(config: Config) -> DownlinkQueue | None:
    """What a transmitter says to the tags, beside its payload."""
    waveform = build.waveform(config)
    return DownlinkQueue(waveform, config.addresses, config.access.addresses) if waveform.downlink else None
