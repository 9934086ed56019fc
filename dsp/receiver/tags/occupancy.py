"""Occupancy: which codes of one shift are in use, whether or not they are listened to."""

import numpy as np

from dsp.receiver.tags.floor import Floor
from dsp.receiver.tags.noise_profile import gamma_limit
from dsp.waveform.numerology import Waveform

_MEMORY_BLOCKS = 400
_FALSE_RATE, _FLOOR_MARGIN = 1e-4, 1.2  # of a cell's test, and an allowance for the floor being an estimate
_FEWEST_ONES, _LEAST_SHARE = 10, 0.04  # of the blocks: a weak tag shows only while three strong ones absorb, in 1/16
_LEAKAGE = 0.1  # a cell this far under its block's strongest may be that tag's own, by its timing or its motion


class Occupancy:
    def __init__(self, waveform: Waveform) -> None:
        self._sure_snr = _FLOOR_MARGIN * gamma_limit(waveform.active_carriers, _FALSE_RATE)
        self._blocks, self._ones = 0.0, np.zeros(waveform.code_length)
        self._busy, codes = np.zeros(waveform.code_length, bool), np.arange(waveform.code_length)
        self._for_tags = (codes < len(waveform.chips)) & (codes != waveform.codes.direct)  # parted or not

    def update(self, floor: Floor) -> None:
        for frame in np.flatnonzero(floor.updates):
            snr = floor.snr[frame, floor.usable[frame]]
            ones = snr > np.maximum(self._sure_snr, 1 + _LEAKAGE * snr.max(axis=1, keepdims=True))
            kept = 1 - len(snr) / _MEMORY_BLOCKS
            self._blocks, self._ones = kept * self._blocks + len(snr), kept * self._ones + ones.sum(axis=0)
            self._busy |= self._ones > max(_FEWEST_ONES, _LEAST_SHARE * self._blocks)

    def busy_codes(self) -> list[int]:
        """Those that have surely held a tag. Never the one where the direct signal leaks."""
        return np.flatnonzero(self._busy & self._for_tags).tolist()
