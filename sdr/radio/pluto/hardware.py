"""What a Pluto is: the names, ranges and scales that the driver and the virtual radios both go by."""

import re

from sdr.base.errors import InputError

PHY, ADC, DAC = "ad9361-phy", "cf-ad9361-lpc", "cf-ad9361-dds-core-lpc"

RATE_HZ = (521_000, 61_440_000)
CARRIER_HZ = (325_000_000, 3_800_000_000)
BANDWIDTH_HZ = (200_000, 20_000_000)
TX_GAIN_DB = (-89.75, 0.0)
RX_GAIN_DB = (-3.0, 71.0)
LINK_MIB_S = {"ip": 20.0, "usb": 26.0}

SAMPLE_BYTES = 4
TX_FULL_SCALE = 2**15  # only the top 12 bits reach the converter
RX_FULL_SCALE = 2**11

STATUS_REGISTER = 0x80000088
UNDERFLOW, OVERFLOW = 1, 4

_URI = re.compile(r"ip:(\w[\w.-]*(:[1-9]\d{0,4})?|\[[\w:.%]+\]:[1-9]\d{0,4})|usb:\d+\.\d+(\.\d+)?", re.ASCII)


def check_uri(uri: str) -> str:
    """libiio takes any radio that it finds when a URI names none, so such a URI must never reach it."""
    if not _URI.fullmatch(uri):
        raise InputError(f"{uri!r} does not name one radio; write ip:192.168.2.1, ip:HOST:PORT or usb:1.5.5")
    return uri
