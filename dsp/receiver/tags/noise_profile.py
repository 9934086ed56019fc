"""The noise profile: how the noise is spread over the nulls. It is learnt from the cells that hold no tag."""

import numpy as np
import scipy.special

from dsp.compiled.kernel import Doubles, Flags, Floats, Samples, kernel
from dsp.compiled.simd import WIDTH
from dsp.compiled.trig import power
from dsp.receiver.sync.delays import path_basis
from dsp.receiver.tags.shifts import landing
from dsp.waveform.modulation import constellation
from dsp.waveform.numerology import Waveform

LEAST_FLOOR = 1e-12
_MEMORY_CELLS = 3000  # which leaves each null 2% out; about five seconds by default
_FEWEST_CELLS = 24  # in a frame that is learnt from, which is then 20% out
_QUIET_RATE = 1e-5  # at which a cell without a tag is taken for one, and left out
_CHANGE_LOG, _CHANGE_DEVIATIONS = 0.3, 5.0  # a null that moves by 1.3 dB, and by so much more, starts a new profile
_SAME_PROFILE = 0.02  # which is the estimate's own error
_WILD_RATIO = 100.0  # empirical: no profile describes a block whose nulls differ by so much in many places


def gamma_limit(terms: float, rate: float) -> float:
    """What the mean power of so many unit complex Gaussians exceeds at this rate."""
    return float(scipy.special.gammainccinv(terms, rate)) / terms


class NoiseProfile:
    """
    Attributes:
        profile: [null], with a geometric mean of 1.
        subspace: [vector, null, lane]: whitens a cell, and then gives its coordinates in the noise subspace.
            Coordinate n takes nothing from the nulls before n.
        leverage: [null], each one's share in that subspace.
        dimensions: of the subspace.
        independence: what a cell counts for. Under QAM a few points hold most of a null's noise, on every code alike.
    """

    def __init__(self, waveform: Waveform, shift: int, residual: bool) -> None:
        self._paths = path_basis(waveform) * landing(waveform, shift).heard[:, None]
        nulls, path_dimensions = self._paths.shape
        chip_noises = np.abs(constellation(waveform.bits_per_carrier)) ** (2.0 if residual else -2.0)
        self.dimensions = nulls - path_dimensions
        self.independence = float(chip_noises.mean() ** 2 / np.mean(chip_noises**2))
        self._direct = waveform.codes.direct
        self._quiet_limit = gamma_limit(nulls, _QUIET_RATE)
        self._estimate: Doubles = np.ones(nulls)
        self._cells = self._cells_unused = 0.0  # independent ones: behind the estimate, and not yet in the profile
        self._use(self._estimate)

    def update(self, values: Samples, profiles: Floats, levels: Floats, wanted: Flags) -> bool:
        """Learn from a frame's `wanted` blocks. Return whether the profile changed so that they must be measured again.

        `values` is [block, code, null]. Its floor was measured as `levels`, [block], times `profiles`, [block, null].
        """
        count, ratio, largest_log = _quiet_ratios(values, profiles, levels, wanted, self._quiet_limit, self._direct)
        if count < _FEWEST_CELLS:
            return False
        weight = count * self.independence
        changed = not self._cells or largest_log > _CHANGE_LOG + _CHANGE_DEVIATIONS / weight**0.5
        self._cells = weight if changed else min(self._cells + weight, _MEMORY_CELLS)
        self._estimate += (self.profile * ratio - self._estimate) * (weight / self._cells)
        self._cells_unused += weight
        if self._cells_unused >= self._cells / 2:  # a new subspace costs a QR decomposition
            self._use_estimate()
        return changed

    def restart(self, values: Samples, profiles: Floats) -> None:
        """Start afresh from some blocks under a tone. That may have lifted every cell, so none need look quiet."""
        ratios, counts = zip(*map(_null_ratios, values, profiles), strict=True)
        self._estimate = self.profile * np.mean(ratios, axis=0, dtype=np.float64)
        self._cells = sum(counts) * self.independence
        self._use_estimate()

    def refit(self, values: Samples, profile: Floats, subspace_power: Floats) -> bool:
        """Give one block its own profile and subspace power, in place. False if it is beyond that."""
        ratio, quiet = _null_ratios(values, profile)
        count = max(1.0, quiet * self.independence)
        # The limits of a mean of `count` powers, which chance passes about once in a hundred and once in a thousand.
        odd = (ratio > 1 + 2.6 / np.sqrt(count) + 1 / count) | (ratio < np.exp(-3.2 / np.sqrt(count)))
        if odd.sum() > len(odd) // 4 and ratio.max() > _WILD_RATIO * ratio.min():
            return False
        profile[odd] *= ratio[odd]
        subspace_power[:] = np.mean(np.abs(values @ self._noise_subspace(profile)[0]) ** 2, axis=1)
        return True

    def _use_estimate(self) -> None:
        """Flatten it by as much as chance alone would have roughened it, which is James-Stein shrinkage."""
        logs = np.log(self._estimate + LEAST_FLOOR)
        logs -= logs.mean()
        self._estimate = np.exp(logs)
        profile = np.exp(logs * max(0.0, 1 - 1 / (self._cells * float(np.mean(logs**2)) + 1e-9)))
        self._cells_unused = 0.0
        if np.abs(profile / self.profile - 1).max() > _SAME_PROFILE:
            self._use(profile)

    def _use(self, profile: Doubles) -> None:
        self.profile = profile.astype(np.float32)
        basis, self.leverage = self._noise_subspace(self.profile)
        padded = np.zeros((len(basis), self.dimensions + -self.dimensions % WIDTH), np.float32)
        padded[:, : self.dimensions] = basis
        self.subspace = padded.reshape(len(basis), -1, WIDTH).transpose(1, 0, 2).copy()

    def _noise_subspace(self, profile: Floats) -> tuple[Floats, Floats]:
        """Its basis with the whitening built in, [null, dimension]; and each null's leverage."""
        whitening = 1 / np.sqrt(profile[:, None])
        # After the paths come single nulls, in order. Each later vector is orthogonal to those, and so is 0 there.
        spanning = np.hstack([self._paths * whitening, np.eye(len(profile), self.dimensions)])
        basis = np.linalg.qr(spanning).Q[:, -self.dimensions :]
        return (basis * whitening).astype(np.float32), np.sum(basis**2, axis=1).astype(np.float32)


def _null_ratios(values: Samples, profile: Floats) -> tuple[Floats, int]:
    """One block's noise on each null against its median null's, and the number of tag-free cells behind that."""
    whitened = (values.real**2 + values.imag**2) / profile + np.float32(LEAST_FLOOR)
    medians = np.sort(whitened, axis=1)[:, whitened.shape[1] // 2]
    quiet = whitened[medians <= 3 * np.sort(medians)[(len(medians) - 1) // 3]]  # a third of the codes may be empty
    ratio = quiet.mean(axis=0)
    return ratio / np.sort(ratio)[len(ratio) // 2], len(quiet)


@kernel
def _quiet_ratios(
    values: Samples, profiles: Floats, levels: Floats, wanted: Flags, quiet_limit: float, direct: int
) -> tuple[int, Doubles, float]:
    """Of the cells that hold neither a tag nor the `direct` signal's leak.

    Returns their number, each null's power over the floor with a mean of 1, and the largest size of its logarithm.
    """
    (blocks, codes, nulls), count, largest_log = values.shape, 0, 0.0
    cell, ratio, mean = np.empty(nulls, np.float32), np.full(nulls, LEAST_FLOOR), 0.0
    for block in range(blocks):
        for code in range(codes if wanted[block] else 0):
            energy = np.float32(0)
            for k in range(nulls):
                cell[k] = power(values[block, code, k]) / (profiles[block, k] * levels[block])
                energy += cell[k]
            if energy < quiet_limit * nulls and code != direct:
                count += 1
                for k in range(nulls):
                    ratio[k] += cell[k]
    for k in range(nulls):
        mean += ratio[k] / nulls
    for k in range(nulls):
        ratio[k] /= mean
        largest_log = max(largest_log, abs(np.log(ratio[k])))
    return count, ratio, largest_log
