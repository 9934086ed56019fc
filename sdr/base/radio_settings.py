"""The addresses and gains that a config may give a radio. They are a Pluto's."""

import re

from sdr.base.errors import InputError

TX_GAIN_DB = (-89.75, 0.0)
RX_GAIN_DB = (-10.0, 73.0)  # over all bands; the radio says what it has at its carrier

_URI = re.compile(r"ip:(\w[\w.-]*(:[1-9]\d{0,4})?|\[[\w:.%]+\]:[1-9]\d{0,4})|usb:\d+\.\d+(\.\d+)?", re.ASCII)


def check_uri(uri: str) -> str:
    """libiio takes any radio that it finds when a URI names none, so such a URI must never reach it."""
    if not _URI.fullmatch(uri):
        raise InputError(f"{uri!r} does not name one radio; write ip:192.168.2.1, ip:HOST:PORT or usb:1.5.5")
    return uri
