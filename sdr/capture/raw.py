"""Files of bare samples, described by a flag or by their name."""

import re
from dataclasses import replace

from sdr.base.errors import InputError
from sdr.capture.core.capture import Capture, frequency_or_none
from sdr.capture.core.reading import Reading, sample_type_named
from sdr.capture.core.source import Source
from sdr.capture.interleaved import interleaved_capture

_GQRX_NAME = re.compile(r"gqrx_\d{8}_\d{6}_(?P<carrier>\d+)_(?P<rate>\d+)_fc.*\.raw$", re.IGNORECASE)


def open_raw(source: Source, reading: Reading) -> Capture:
    gqrx = _GQRX_NAME.search(source.file_name.name)
    named = "cf32" if gqrx else sample_type_named(source.file_name.suffix[1:].lower())
    chosen = reading.sample_type or named
    if chosen is None:
        raise InputError(
            f"The name of {source} does not say how its samples are stored. Give --format: cf32 (GNU Radio), "
            "ci16 (iio_readdev, UHD), cf64 (NumPy's tofile), cs8 (HackRF) or cu8 (rtl_sdr). "
            "Unless the name has the sample rate, --rate is needed too, as in --rate 2.4e6."
        )
    capture = interleaved_capture(source, replace(reading, sample_type=chosen), None, [(0, source.size)])
    if named not in (None, chosen):
        capture.warnings.append(f"The name of {source} says {named}, but it is read as {chosen}, as --format asks.")
    if gqrx:
        capture.rate_hz = frequency_or_none(gqrx["rate"]) or 0.0
        capture.carrier_hz = frequency_or_none(gqrx["carrier"])
    return capture
