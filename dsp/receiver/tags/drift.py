"""Cancels what a strong tag leaks into other codes when its path moves within a block.

A ramp over a block is a sum of the Hadamard rows 1, 2, 4 and so on. So a tag on code c whose channel has a slope leaks
into the codes that differ from c in one bit, where it looks just like a tag. The slope is estimated from the tag's
other ones in the frame, by a Wiener filter. What the filter cannot know is added to those cells' floor.
"""

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Doubles, Flags, Floats, Record, Samples, kernel
from dsp.compiled.trig import power
from dsp.receiver.tags.floor import Floor
from dsp.waveform.numerology import Waveform

# Running sums for each code, over its ones: their power, and that of their change over one block and over two.
_SUMS = np.dtype([("ones", "f8"), ("power", "f8"), ("snr", "f8"), ("pairs", "f8", 2), ("change", "f8", 2)])
_MEMORY = 0.98  # for each frame that is studied
_SURE_SNR = 2.5
_SURE_CHANGE = 8.0  # times the floor, of which noise explains two
_CURVATURE = 2.0  # against Rayleigh fading's: a still path beside the moving ones makes them look slower than they are
_CONCENTRATION = 0.5  # an error that all nulls share counts as this share of them: a matched detector adds it in phase


class DriftCanceller:
    def __init__(self, waveform: Waveform) -> None:
        self.sums = np.zeros(waveform.code_length, _SUMS)
        self._paces = np.zeros((waveform.code_length, 3))  # [code]: power, slope's power, unsteady power
        self.active = False
        self._lags = np.subtract.outer(*2 * [np.arange(waveform.blocks_per_frame, dtype=float)])
        self._bits = 2 ** np.arange(waveform.code_length.bit_length() - 1)

    def cancel(self, upper: Samples, floor: Floor, studying: bool) -> None:
        """Change `upper`, [block, code, null], and the floor's level, in place."""
        if not (studying or self.active):
            return
        self.active = _study(self.sums, upper, floor.snr, floor.usable, self._paces)
        if not self.active:
            return
        codes = np.flatnonzero(self._paces[:, 1])
        ones = ((floor.snr[:, codes] > _SURE_SNR) & floor.usable[:, None]).T  # [tag, block]
        profile, nulls = floor.profile.mean(axis=1), upper.shape[2]
        weights, doubt = self._filters(codes, ones, (floor.level[:, codes] * profile[:, None]).T, nulls)
        slopes = (weights @ np.ascontiguousarray(upper[:, codes].swapaxes(0, 1)).view(np.float32)).view(np.complex64)
        for bit in self._bits.tolist():
            share = np.float32(bit / 2 / upper.shape[1])
            upper[:, codes ^ bit] += share * slopes.swapaxes(0, 1)
            floor.level[:, codes ^ bit] += share**2 * doubt.T / profile[:, None]

    def _filters(self, codes: np.ndarray, ones: Flags, noise: Floats, nulls: int) -> tuple[Floats, Doubles]:
        """The weights that give each one's slope, [tag, block, block], and the power to allow for its error."""
        level, slope, unsteady = self._paces[codes].T[..., None, None]
        pace = _CURVATURE * slope / level
        moving = level / _CURVATURE * np.exp(-pace * self._lags**2 / 2)
        both = ones[:, :, None] & ones[:, None, :]
        covariance, crossed = (moving + level) * both, -pace * self._lags * moving * both
        # Errors in proportion to their harm: noise is spread over the nulls, and the rest is the same on all.
        harmless = noise / (_CONCENTRATION * nulls) + np.maximum(unsteady[:, 0] - noise, 1e-6 * level[:, 0])
        covariance += harmless[:, :, None] * np.eye(ones.shape[1])
        weights = np.linalg.solve(covariance, crossed.mT).mT
        doubt = (slope[:, 0] - np.sum(weights * crossed, axis=2)) * ones
        return weights.astype(np.float32), _CONCENTRATION * nulls * np.maximum(doubt, 0)


@kernel
def study_if_still(sums: Record, upper: Samples, snr: Floats, usable: Flags) -> bool:
    """Add a frame to the sums, unless that would show a code that moves."""
    trial, paces = sums.copy(), np.empty((len(sums), 3))
    if _study(trial, upper, snr, usable, paces):
        return False
    for code in range(len(sums)):
        sums[code] = trial[code]
    return True


@kernel
def _study(sums: Record, upper: Samples, snr: Floats, usable: Flags, paces: Doubles) -> bool:
    """Add a frame to the sums, and fill `paces`, where a code that does not move has no slope. Say if any moves."""
    blocks, codes, nulls = upper.shape
    guard(snr.shape == (blocks, codes) and len(usable) == blocks and len(sums) == codes and paces.shape == (codes, 3))
    any_moves = False
    for code in range(1, codes):
        own = sums[code]
        own.ones, own.power, own.snr = _MEMORY * own.ones, _MEMORY * own.power, _MEMORY * own.snr
        for lag in range(2):
            own.pairs[lag], own.change[lag] = _MEMORY * own.pairs[lag], _MEMORY * own.change[lag]
        for block in range(blocks):
            if not (usable[block] and snr[block, code] > _SURE_SNR):
                continue
            energy = np.float32(0)
            for k in range(nulls):
                energy += power(upper[block, code, k])
            own.ones, own.power, own.snr = own.ones + 1, own.power + energy / nulls, own.snr + snr[block, code]
            for lag in range(min(2, block)):
                earlier, energy = block - 1 - lag, np.float32(0)
                if usable[earlier] and snr[earlier, code] > _SURE_SNR:
                    for k in range(nulls):
                        energy += power(upper[block, code, k] - upper[earlier, code, k])
                    own.pairs[lag], own.change[lag] = own.pairs[lag] + 1, own.change[lag] + energy / nulls
        paces[code, 1], pairs = 0, min(own.pairs[0], own.pairs[1])
        if own.pairs[0] < 0.5:
            continue
        level, near, far = own.power / own.ones, own.change[0] / own.pairs[0], own.change[1] / max(own.pairs[1], 1e-9)
        if pairs < 3:  # too few to tell motion from steps: allow for both
            if _SURE_CHANGE * level * own.ones / own.snr < near < level / 2:
                paces[code, 0], paces[code, 1], paces[code, 2], any_moves = level, near, near, True
        # Motion grows with the square of the lag. Noise does not, nor do steps such as a phase-keyed tag's.
        elif far > (1.3 + 2 / np.sqrt(pairs)) * near and far < 1.8 * level:
            slope = level * 2 / 3 * np.log((2 * level - near) / (2 * level - far))
            paces[code, 0], paces[code, 1], paces[code, 2] = level, slope, max(near - slope, 0.0) / 2
            any_moves = True
    return any_moves
