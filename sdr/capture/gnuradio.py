"""GNU Radio's File Meta Sink: a PMT dictionary before each segment of samples, or all of them in a `.hdr` file."""

import re
import struct
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, BinaryIO

from sdr.base.errors import InputError
from sdr.capture.core.capture import Capture, frequency_or_none
from sdr.capture.core.reading import Reading
from sdr.capture.core.source import Source
from sdr.capture.interleaved import Encoding, interleaved_capture

MAX_SEGMENTS = 1_000_000
HEADER = re.compile(rb"[\x07\x09]\x07\x02\x00.(?:strt|bytes|rx_rate|rx_time|cplx|type|size|version)", re.DOTALL)
DETACHED = ".hdr"

_FIXED_HEADER_BYTES, _MAX_HEADER_BYTES = 149, 2**20
_MAX_GAP_S = 3600  # a longer jump of rx_time is a clock being set
_VALUE_TYPES = {0: "i1", 1: "<i2", 2: "<i4", 3: "<i4", 4: "<i8", 5: "<f4", 6: "<f8"}

# By PMT type byte.
_FIXED_BYTES = {0: 0, 1: 0, 6: 0, 3: 4, 4: 8, 11: 8, 13: 8, 5: 16}
_SYMBOL, _ARRAY, _PAIRS, _SEQUENCES = 2, 10, (7, 9), (8, 12)
_ARRAY_ITEM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
_NUMBERS = {3: ">i", 4: ">d", 11: ">Q", 13: ">q"}
_TRUE, _FALSE = 0, 1


def open_gnuradio(source: Source, reading: Reading) -> Capture:
    """`source` starts with a header: it is the whole recording, or the detached headers."""
    detached = source.file_name.suffix.lower() == DETACHED
    data = source.sibling(source.file_name.stem) if detached else source
    if data is None:
        raise InputError(f"{source} has no samples beside it. Put {source.file_name.stem} in the same folder.")
    warnings: list[str] = []
    with source.open() as file:
        segments = list(_segments(file, source, data, warnings))
    if not segments:
        raise InputError(f"{source} starts as GNU Radio's meta files do, but its header is damaged. Copy it again.")
    segments = [each for each in segments if each[2] > each[1]] or segments[:1]
    first = segments[0][0]
    encoding = Encoding.of(_VALUE_TYPES[first["type"]])
    if not first["cplx"] and first["size"] != encoding.sample_bytes:
        raise InputError(f"{source} holds real samples. The receiver needs complex ones: record the baseband.")
    capture = interleaved_capture(data, reading, encoding, [(begin, end) for _, begin, end in segments])
    capture.files = list(dict.fromkeys([source.path, data.path]))
    capture.rate_hz = frequency_or_none(first["rx_rate"]) or 0.0
    capture.carrier_hz = frequency_or_none(first["rx_freq"])
    if any(header["rx_rate"] != first["rx_rate"] for header, _, _ in segments):
        warnings.append(f"The rate of {source} changes while it is recorded. The first is used throughout.")
    capture.warnings += warnings
    sample = 0
    for (before, begin, end), (after, _, _) in pairwise(segments):
        sample += (count := (end - begin) // encoding.sample_bytes)
        elapsed_s = (after["rx_time"][0] - before["rx_time"][0]) + (after["rx_time"][1] - before["rx_time"][1])
        if 0 < elapsed_s < _MAX_GAP_S and (lost := round(elapsed_s * capture.rate_hz) - count) > 1:
            capture.gaps.append((sample, lost))
    return capture


def _segments(
    file: BinaryIO, source: Source, data: Source, warnings: list[str]
) -> Iterator[tuple[dict[str, Any], int, int]]:
    """(header, first byte in `data`, byte after the last)."""
    position = end = 0
    for _ in range(MAX_SEGMENTS):
        file.seek(position)
        try:
            header = _read_header(file)
        except (struct.error, LookupError, ValueError):
            warnings.append(f"{source} is damaged from byte {position} on. Only the samples before are read.")
            return
        begin = position + header["strt"] if data is source else end
        end = min(begin + header["bytes"], data.size)
        position = end if data is source else position + header["strt"]
        # A segment's length is written when it closes, so after a crash the last one states none.
        if not header["bytes"] and not HEADER.match(file.read(16)):
            yield header, begin, data.size
            return
        yield header, begin, end
        if end < begin + header["bytes"]:
            warnings.append(f"{data} is cut short. It is read as far as it goes.")
            return
        if position >= source.size:
            return
    raise InputError(f"{source} has over {MAX_SEGMENTS:,} segments. Record it with a larger segment size.")


def _read_header(file: BinaryIO) -> dict[str, Any]:
    """The fixed dictionary, with what is needed of the extra one that follows it."""
    fixed = _dictionary(file.read(_FIXED_HEADER_BYTES))
    header: dict[str, Any] = {key: fixed[key][0] for key in ("strt", "bytes", "rx_rate", "cplx", "type", "size")}
    lengths_are_whole = all(isinstance(header[key], int) and header[key] >= 0 for key in ("strt", "bytes"))
    if not lengths_are_whole or not _FIXED_HEADER_BYTES <= header["strt"] <= _MAX_HEADER_BYTES:
        raise ValueError("a length is false")
    if header["type"] not in _VALUE_TYPES:
        raise ValueError("the type is unknown")
    seconds, fraction = fixed["rx_time"]
    extra = _dictionary(file.read(header["strt"] - _FIXED_HEADER_BYTES))
    return header | {"rx_time": (seconds, fraction), "rx_freq": next(iter(extra.get("rx_freq", ())), None)}


def _dictionary(data: bytes) -> dict[str, list[float]]:
    """The numbers and truth values under each key."""
    entries: dict[str, list[float]] = {}
    position = 0
    while position < len(data) and data[position] in _PAIRS:  # a link of the list, then the pair (key, value)
        key_at = position + 2
        position, pending = skip_pmt(data, key_at)[0], 1
        numbers = entries[data[key_at + 3 : position].decode("latin-1")] = []
        while pending:
            if (kind := data[position]) in _NUMBERS:
                numbers += struct.unpack_from(_NUMBERS[kind], data, position + 1)
            elif kind in (_TRUE, _FALSE):
                numbers.append(kind == _TRUE)
            position, inner = skip_pmt(data, position)
            pending += inner - 1
    return entries


def skip_pmt(message: bytes, position: int) -> tuple[int, int]:
    """(the position after one PMT value's own bytes, the number of values inside it, which follow)."""
    kind, body = message[position], position + 1
    if kind in _FIXED_BYTES:
        return body + _FIXED_BYTES[kind], 0
    if kind == _SYMBOL:
        return body + 2 + struct.unpack_from(">H", message, body)[0], 0
    if kind in _PAIRS:
        return body, 2
    if kind in _SEQUENCES:
        return body + 4, struct.unpack_from(">I", message, body)[0]
    if kind == _ARRAY:
        item, count, padding = struct.unpack_from(">BIB", message, body)
        return body + 6 + padding + count * _ARRAY_ITEM_BYTES[item], 0
    raise ValueError(f"a stream tag has the unknown type {kind}")
