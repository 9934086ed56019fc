"""Occupancy: which codes of one shift are in use, whether or not they are listened to."""

import numpy as np

from dsp.compiled.kernel import Doubles, Flags, Floats, kernel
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
        self._blocks = _update(
            floor.snr, floor.usable, floor.updates, self._sure_snr, self._blocks, self._ones, self._busy
        )

    def busy_codes(self) -> list[int]:
        """Those that have surely held a tag. Never the one where the direct signal leaks."""
        return np.flatnonzero(self._busy & self._for_tags).tolist()


@kernel
def _update(
    snr: Floats, usable: Flags, updates: Flags, sure_snr: float, blocks: float, ones: Doubles, busy: Flags
) -> float:
    """Count the recent `blocks`, which it returns, and each code's `ones` in them."""
    for frame in range(len(snr)):
        for block in range(snr.shape[1] if updates[frame] else 0):
            if usable[frame, block]:
                strongest, blocks = 0.0, blocks * (1 - 1 / _MEMORY_BLOCKS) + 1
                for code in range(len(ones)):
                    strongest = max(strongest, snr[frame, block, code])
                for code in range(len(ones)):
                    is_one = snr[frame, block, code] > max(sure_snr, 1 + _LEAKAGE * strongest)
                    ones[code] = ones[code] * (1 - 1 / _MEMORY_BLOCKS) + is_one
        for code in range(len(ones)):
            busy[code] |= ones[code] > max(_FEWEST_ONES, _LEAST_SHARE * blocks)
    return blocks
