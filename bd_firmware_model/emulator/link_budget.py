"""Free-space figures for a tag at a known place. Every distance must be a wavelength or more."""

import math

LIGHT_M_S = 299_792_458.0


def wavelength_m(carrier_hz: float) -> float:
    return LIGHT_M_S / carrier_hz


def path_gain_db(distance_m: float, carrier_hz: float) -> float:
    """20 log10(wavelength / (4 pi d)), between antennas of 0 dBi.

    >>> round(path_gain_db(1.0, 2.45e9), 1)
    -40.2
    """
    return 20 * math.log10(wavelength_m(carrier_hz) / (4 * math.pi * distance_m))


def echo_gain_db(
    forward_m: float, return_m: float, direct_m: float, tag_antenna_dbi: float, carrier_hz: float
) -> float:
    """A full reflection against the direct link. The radios' antennas favour no direction, so they cancel."""
    there_and_back_db = path_gain_db(forward_m, carrier_hz) + path_gain_db(return_m, carrier_hz)
    return there_and_back_db + 2 * tag_antenna_dbi - path_gain_db(direct_m, carrier_hz)
