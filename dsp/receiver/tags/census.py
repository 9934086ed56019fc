"""Which codes are in use, whether or not they are listened to."""

import numpy as np
import scipy.special

from dsp.receiver.tags.floor import Floor
from dsp.waveform.numerology import Waveform

_MEMORY_BLOCKS = 400
_FEWEST_ONES, _LEAST_SHARE = 10, 0.04  # of the blocks: a weak tag shows only while the strong ones absorb
_LEAKAGE = 0.1  # a cell this far under its block's strongest may be that tag's own, by its timing or its motion


class Census:
    def __init__(self, waveform: Waveform) -> None:
        nulls = waveform.active_carriers
        self._sure_snr = 1.2 * float(scipy.special.gammainccinv(nulls, 1e-4)) / nulls
        self._ones, self._blocks = np.zeros(waveform.code_length), 0.0
        self._busy = np.zeros(waveform.code_length, bool)

    def study(self, floor: Floor) -> None:
        snr = floor.snr[floor.usable]
        ones = (snr > self._sure_snr) & (snr - 1 > _LEAKAGE * snr.max(axis=1, keepdims=True))
        kept = 1 - len(snr) / _MEMORY_BLOCKS
        self._ones, self._blocks = kept * self._ones + ones.sum(axis=0), kept * self._blocks + len(snr)
        self._busy |= self._ones > max(_FEWEST_ONES, _LEAST_SHARE * self._blocks)

    def busy_codes(self) -> list[int]:
        """Those that have surely held a tag at shift 1. Never 0, where the direct signal leaks."""
        return [code for code in np.flatnonzero(self._busy).tolist() if code]
