"""Cancels the phase noise at each offset and on each code by the same noise at the opposite offset.

V[m] += weight conj(V[-m]). That adds nothing of V[m] to itself, so a tag keeps its size. The weight is that of a
regression: the noise that both offsets share, over all that the opposite one holds, tags included.
"""

from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Flags, Floats, Samples
from dsp.receiver.direct.halves import Halves
from dsp.receiver.direct.noise import DirectNoise
from dsp.receiver.direct.offsets import Offsets
from dsp.waveform.numerology import DATA_SYMBOLS, Waveform

_MEMORY_BLOCKS = 256  # of a cell's power, which is then 5% out
# Of the noise. Such a tag is not folded: at its opposite address it would pass for another, and one with a two-state
# switch, which is on both, might cancel itself.
_STRONG = 0.25
_SURE = 4.0  # standard deviations
_SPILL_ERROR = 0.2  # empirical: the share of the spill that `Offsets.factors` misses


class Fold(NamedTuple):
    weights: Floats  # [code, offset]
    tags: Floats  # [code, offset], the power in a symbol of the tags at the opposite offset
    spread: float  # the same on every offset and code, from the tags' multipath
    stray: float  # the weight that a cell has at the least


class Folder:
    def __init__(self, waveform: Waveform, noise: DirectNoise, offsets: Offsets) -> None:
        self._waveform, self._noise, self._offsets = waveform, noise, offsets
        self._free_shift = (-waveform.shift_step_rad / (2 * np.pi) * np.arange(DATA_SYMBOLS) % 1).astype(np.float32)
        self._powers, self._blocks = np.zeros((2, waveform.code_length, len(offsets.numbers)), np.float32), 0

    def correction(self, data: Halves, trusted: Flags, afresh: bool) -> tuple[Samples, Fold]:
        """What to add to the residual of a frame's data symbols."""
        waveform, division, early = self._waveform, self._noise.division, data.early + self._free_shift
        chips = self._offsets.demodulate(data, division, early)
        by_block = chips.view(np.float32).reshape(waveform.blocks_per_frame, waveform.code_length, -1)
        cells = (waveform.codes.correlators @ by_block).view(np.complex64)
        opposite, blocks = cells[..., ::-1].copy(), slice(None) if trusted.all() else trusted
        np.conjugate(opposite, out=opposite)
        self._follow(_powers(cells[blocks], opposite[blocks]), int(trusted.sum()), afresh)
        fold = self._weigh()
        factors = self._offsets.factors(fold.weights, division) / np.float32(waveform.code_length)
        opposite *= factors.astype(np.complex64)
        chips = (waveform.codes.chips.T @ opposite.view(np.float32)).view(np.complex64).reshape(chips.shape)
        return self._offsets.modulate(chips, data, early), fold

    def _follow(self, powers: Floats, blocks: int, afresh: bool) -> None:
        """Average the cells' powers, but take at once that of a tag that has just begun."""
        self._blocks = blocks if afresh else min(self._blocks + blocks, _MEMORY_BLOCKS)
        self._powers += (powers - self._powers) * (blocks / self._blocks)
        chance = 1 + _SURE * blocks**-0.5 + _SURE**2 / (2 * blocks)
        np.copyto(self._powers, powers, where=powers > self._powers * chance)

    def _weigh(self) -> Fold:
        noise, (own, summed), error = self._noise, self._powers, self._blocks**-0.5
        # The sum of opposite offsets shows the tags on both, far more exactly than either does under its phase noise.
        both = summed - (noise.power + noise.power[::-1] - 2 * noise.shared)
        spread = max(float(np.partition(both.ravel(), both.size // 2)[both.size // 2]) / 2, 0.0)
        both, background = np.maximum(both - 2 * spread, 0), noise.power + spread
        tags = np.clip((both + own - own[:, ::-1]) / 2 - np.sqrt(background * summed) * error, 0, both)
        strong = own > background * (1 + _STRONG + _SURE * error)
        weights = noise.weights * (noise.power / (background + tags) * ~strong)[:, ::-1]
        stray = _SPILL_ERROR * noise.division.spill * float(weights.mean())
        return Fold(weights, np.where(strong, own - background, tags)[:, ::-1], spread, stray)


def _powers(cells: Samples, opposite: Samples) -> Floats:
    """[2, code, offset]: the mean power of V[m] and of V[m] + conj(V[-m]), as of one symbol."""
    parts = cells.view(np.float32)
    sums = np.array([np.einsum("bcm,bcm->cm", parts, other) for other in (parts, opposite.view(np.float32))])
    own, product = (sums[..., ::2] + sums[..., 1::2]) / np.float32(len(cells) * cells.shape[1])
    return np.array([own, np.maximum(own + own[:, ::-1] + 2 * product, 0)])
