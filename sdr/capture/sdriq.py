"""SDRangel's own recordings."""

import struct
import zlib
from pathlib import Path

from sdr.base.errors import InputError
from sdr.capture.capture import Capture, file_size, frequency_or_none
from sdr.capture.interleaved import Encoding, interleaved_capture

_HEADER = struct.Struct("<IQQIII")
_ENCODINGS = {16: Encoding.of("<i2"), 24: Encoding.of("<i4", bits=24)}


def open_sdriq(path: Path) -> Capture:
    size = file_size(path)
    with path.open("rb") as file:
        header = file.read(_HEADER.size)
    if len(header) < _HEADER.size:
        raise InputError(f"{path} ends within its header. Copy or record it again.")
    rate_hz, carrier_hz, _, bits, _, checksum = _HEADER.unpack(header)
    if bits not in _ENCODINGS:
        raise InputError(
            f"{path} states {bits} bits a sample, not 16 or 24, so its header is damaged. "
            "Repair it with SDRangel's rescuesdriq."
        )
    capture = interleaved_capture(path, _ENCODINGS[bits], _HEADER.size, size)
    if checksum == zlib.crc32(header[:-4]):
        capture.rate_hz, capture.carrier_hz = float(rate_hz), frequency_or_none(carrier_hz)
    else:
        capture.warnings.append(f"The header of {path} fails its checksum, so its rate and carrier are not used.")
    return capture
