"""Which codes are in use, whether or not they are listened to."""

import numpy as np
import scipy.special

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Flags, Floats, Record, kernel, record
from dsp.receiver.tags.floor import Floor
from dsp.waveform.numerology import CODE_LENGTHS, Waveform

_MEMORY_BLOCKS = 400
_FEWEST_ONES, _LEAST_SHARE = 10, 0.04  # of the blocks: a weak tag shows only while the strong ones absorb
_LEAKAGE = 0.1  # a cell this far under its block's strongest may be that tag's own, by its timing or its motion
_CODES = max(CODE_LENGTHS)
_STATE = np.dtype([("sure_snr", "f8"), ("blocks", "f8"), ("ones", "f8", _CODES), ("busy", "u1", _CODES)])


class Census:
    def __init__(self, waveform: Waveform) -> None:
        nulls = waveform.active_carriers
        self.state = record(_STATE, sure_snr=1.2 * scipy.special.gammainccinv(nulls, 1e-4) / nulls)

    def study(self, floor: Floor) -> None:
        study(self.state, floor.snr, floor.usable)

    def busy_codes(self) -> list[int]:
        """Those that have surely held a tag at shift 1. Never 0, where the direct signal leaks."""
        return [code for code in np.flatnonzero(self.state["busy"]).tolist() if code]


@kernel
def study(state: Record, snr: Floats, usable: Flags) -> None:
    (blocks, codes), count = snr.shape, usable.sum()
    guard(len(usable) == blocks and codes <= _CODES)
    kept = 1 - count / _MEMORY_BLOCKS
    state.blocks = kept * state.blocks + count
    for code in range(codes):
        state.ones[code] *= kept
    for block in range(blocks):
        strongest = 0.0
        for code in range(codes):
            strongest = max(strongest, snr[block, code])
        for code in range(codes if usable[block] else 0):
            state.ones[code] += snr[block, code] > max(state.sure_snr, 1 + _LEAKAGE * strongest)
    for code in range(codes):
        state.busy[code] |= state.ones[code] > max(_FEWEST_ONES, _LEAST_SHARE * state.blocks)
