"""Files of bare samples, described by a flag or by their name."""

import re
from pathlib import Path

from sdr.base.errors import InputError
from sdr.capture.capture import Capture, file_size, frequency_or_none
from sdr.capture.interleaved import Encoding, interleaved_capture

_ENCODINGS = {
    "cf32": Encoding.of("<f4"),
    "ci16": Encoding.of("<i2"),
    "cs8": Encoding.of("i1"),
    "cu8": Encoding.of("u1"),
}
RAW_FORMATS = tuple(_ENCODINGS)
_EXTENSIONS = {f".{name}": name for name in RAW_FORMATS} | {
    ".cfile": "cf32",
    ".fc32": "cf32",
    ".cs16": "ci16",
    ".sc16": "ci16",
    ".ci8": "cs8",
}
_GQRX_NAME = re.compile(r"gqrx_\d{8}_\d{6}_(?P<carrier>\d+)_(?P<rate>\d+)_fc.*\.raw$", re.IGNORECASE)


def open_raw(path: Path, format: str | None, rate_given: bool) -> Capture:
    size = file_size(path)
    gqrx = _GQRX_NAME.search(path.name)
    named = "cf32" if gqrx else _EXTENSIONS.get(path.suffix.lower())
    chosen = format or named
    if chosen is None:
        raise InputError(
            f"The name of {path} does not say how its samples are stored. Give --format: cf32 (GNU Radio), "
            "ci16 (iio_readdev), cs8 (HackRF) or cu8 (rtl_sdr)."
            + ("" if rate_given else " Give the sample rate too, as in --rate 2.4e6.")
        )
    capture = interleaved_capture(path, _ENCODINGS[chosen], 0, size)
    if named not in (None, chosen):
        capture.warnings.append(f"The name of {path} says {named}, but it is read as {chosen}, as --format asks.")
    if gqrx:
        capture.rate_hz = frequency_or_none(gqrx["rate"]) or 0.0
        capture.carrier_hz = frequency_or_none(gqrx["carrier"])
    return capture
