"""Which codes to hand out first. Recordings of crowds rely on this order, so it must never change."""

import numpy as np

from dsp.compiled.kernel import Doubles
from dsp.waveform.numerology import Waveform

_SPOILT_SHARE = 0.01  # of the direct signal's leakage


def codes_by_merit(waveform: Waveform) -> list[int]:
    """Every code but 0, the best first.

    1. Codes on which the direct signal's leakage lands come last. With a `free` shift there are several.
    2. A frequency error moves code c into the codes that differ from it in one bit. No two codes with an even
       number of ones differ so, and none differs so from code 0: they come first.
    3. A timing error spoils each symbol at which the chip changes its sign: fewer changes come first.

    >>> codes_by_merit(Waveform())
    [12, 6, 10, 3, 15, 5, 9, 8, 4, 14, 2, 11, 7, 13, 1]
    """
    codes = np.arange(waveform.code_length)
    chips = (-1.0) ** np.bitwise_count(codes[:, None] & codes)
    spoilt = direct_leakage(waveform, chips) > _SPOILT_SHARE
    sign_changes = np.count_nonzero(np.diff(chips), axis=1)
    order = np.lexsort((sign_changes, np.bitwise_count(codes) % 2, spoilt))
    return [code for code in order.tolist() if code]


def direct_leakage(waveform: Waveform, chips: Doubles) -> Doubles:
    """[code], the share of what the direct signal leaks into the nulls. `chips` is [code, chip]."""
    turned = np.exp(-1j * waveform.shift_step_rad * np.arange(waveform.code_length))
    return np.abs(chips @ turned / waveform.code_length) ** 2
