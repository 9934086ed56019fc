"""The noise floor under the despread values, measured in each block: the reference of a cell-averaging CFAR.

The direct signal leaks into the nulls, and tags add their harmonics, so the noise in silence says little. The floor of
a cell (one code in one block) at null k is `level[block, code] * shape[k] * boost[block, k]`:

- `level` comes from the delays beyond the CP, where no tag can be, in the block's other codes.
- `shape` is learnt from the cells that hold no tag. A block that does not fit it gets its own, or is withheld.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.special

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Doubles, Flags, Floats, Record, Samples, kernel, record
from dsp.compiled.simd import WIDTH, fill, load, pairs, powers, total
from dsp.compiled.trig import power
from dsp.receiver.sync.delays import path_basis
from dsp.receiver.tags.despread import Sidebands
from dsp.waveform.modulation import constellation
from dsp.waveform.numerology import Waveform

_SHAPE_MEMORY_CELLS = 3000  # about five seconds
_SETTLING_FRAMES, _STUDIED_FRAMES = 8, 16
_FEWEST_CELLS = 24
_WANTED_DOF = 200  # complex; blocks with fewer borrow from the rest of their frame
_LEAST_FLOOR = 1e-12
_WILD_RATIO = 100.0
_BUSY_SNR = 3.0  # a block with such a cell may be filled with that tag's own noise
_SPREAD_MEMORY = 0.99  # for each frame
_SPREAD_PRIOR, _SPREAD_PRIOR_CELLS = 0.2, 500  # start from what one four-state switch gives
# That excess varies from block to block, and the worst blocks make the false alarms. This margin, and counting the
# excess twice in the floor's own spread, were set by measurement with uncancelled four-state and on/off tags.
_TAIL_MARGIN = 0.05
_PROGRESS = np.dtype(
    [
        ("frames", "i8"),  # since the shape last changed
        ("cells", "f8"),  # independent ones, behind the learnt shape
        ("cells_unused", "f8"),  # of those, since it was last put to use
        ("excess", "f8"),  # these two are the running sums of `widen`
        ("weight", "f8"),
    ]
)

Limits = tuple[float, float, int]  # how far a code's far power and a null's share may stand out; the far dimensions


@dataclass(slots=True)
class Floor:
    level: Floats  # [block, code]
    profile: Floats  # [block, null], shape times boost
    dof: Doubles  # [block], the chi-square degrees of freedom behind `level`
    snr: Floats  # [block, code], each cell's mean power over its floor; about 1 where there is no tag
    usable: Flags  # [block]


class Learnt(NamedTuple):
    """What the kernels need of an estimator."""

    shape: Floats  # [null]
    weights: Floats  # its inverse
    far_basis: Floats  # [vector, null, lane]: whitens, then keeps the far delays
    leverage: Floats  # [null], each one's share in what is kept
    limits: Limits
    qam_spread: float
    quiet_limit: float  # of a tag-free cell's power, over its block's level
    independence: float  # what a cell counts for
    own_shape: Doubles  # [null], as it is being learnt
    progress: Record


class Lesson(NamedTuple):
    """What one frame's tag-free cells show of the shape."""

    ratio: Doubles  # [null], against the shape in use
    cells: float  # independent ones; 0 if they are too few to learn from
    changed: bool


class FloorEstimator:
    def __init__(self, waveform: Waveform) -> None:
        self._paths = path_basis(waveform)
        nulls, dimensions = self._paths.shape
        self._far_dimensions = nulls - dimensions
        # With QAM a few small points hold most of a null's noise, and they are the same for every code.
        boosts = np.abs(constellation(waveform.bits_per_carrier)) ** -2.0
        self._independence = float(boosts.mean() ** 2 / np.mean(boosts**2))
        # That spreads the far delays' power too, but not the energy of a cell, whose nulls are weighted for it.
        self._qam_spread = min(1 / self._independence - 1, 3) / max(waveform.code_length, 16) * (1 - dimensions / nulls)
        length = max(1.0, waveform.code_length * self._independence)
        leak_limit = float(scipy.special.gammainccinv(self._far_dimensions, 1e-4)) / self._far_dimensions
        lump_limit = max(3.0, float(scipy.special.gammainccinv(length, 3e-4 / nulls)) / length)
        self._limits = leak_limit, lump_limit, self._far_dimensions
        self._quiet_limit = float(scipy.special.gammainccinv(nulls, 1e-5)) / nulls
        self._own_shape, self._progress, self._unevenness = np.ones(nulls), record(_PROGRESS), 0.0
        self.pools = self._far_dimensions * (waveform.code_length - 1) < _WANTED_DOF
        self._use_shape(np.ones(nulls))

    @property
    def studies_next_frame(self) -> bool:
        return studies(self.learnt)

    def apply_if_due(self) -> bool:
        """Use the learnt shape, if enough is new in it."""
        if due := is_due(self.learnt):
            self._apply_learnt()
        return due

    def measure(self, sidebands: Sidebands, trusted: Flags) -> Floor:
        """The floor of a frame's blocks. Only the `trusted` ones are learnt from, and only they can be usable."""
        upper, boost, studying = sidebands.upper, sidebands.boost, self.studies_next_frame
        self._progress["frames"] += 1
        for last_try in (False, False, True):
            profile, far = far_powers(upper, boost, self.learnt)
            level, snr, block_level, dof, lumpy, lumps = assess(upper, profile, far, trusted, self._limits)
            if last_try or not (studying or lumps):
                break
            if not self._learn(sidebands, profile, (snr, level, block_level), trusted, lumpy):
                break
            self._progress["frames"] = 0
        usable = trusted
        if lumps:
            usable = trusted.copy()
            for block in np.flatnonzero(lumpy):
                usable[block] = self._refit(upper[block], profile[block], far[block])
            level, snr, block_level, dof, *_ = assess(upper, profile, far, trusted, self._limits)
        if self.pools and usable.sum() > 2:
            snr *= level
            self._pool(level, block_level, dof, usable)
            snr /= level
        widen(dof, self._progress, far, snr, usable, self._limits, len(self.shape), self._qam_spread)
        return Floor(level, profile, dof, snr, usable)

    def _use_shape(self, shape: Doubles) -> None:
        self.shape = (shape / np.exp(np.log(shape).mean())).astype(np.float32)
        self.weights = 1 / self.shape
        far, leverage = self._complement(self.shape)
        vectors = -(-far.shape[1] // WIDTH)
        padded = np.zeros((len(far), vectors * WIDTH), np.float32)
        padded[:, : far.shape[1]] = far
        basis = padded.reshape(-1, vectors, WIDTH).transpose(1, 0, 2).copy()
        learning = self._quiet_limit, self._independence, self._own_shape, self._progress
        self.learnt = Learnt(self.shape, self.weights, basis, leverage, self._limits, self._qam_spread, *learning)
        self._progress["cells_unused"] = 0

    def _complement(self, profile: Floats) -> tuple[Floats, Floats]:
        """[null, dimension]: whitens, then keeps the far delays; and each null's share in what is kept."""
        whitening = 1 / np.sqrt(profile[:, None])
        far = np.linalg.qr(self._paths * whitening, mode="complete").Q[:, -self._far_dimensions :]
        return (far * whitening).astype(np.float32), np.sum(far**2, axis=1).astype(np.float32)

    def _learn(
        self, sidebands: Sidebands, profile: Floats, levels: tuple[Floats, Floats, Floats], trusted: Flags, lumpy: Flags
    ) -> bool:
        """Learn the shape from a frame. Return whether it changed so much that the frame must be measured again."""
        if 3 * np.count_nonzero(lumpy) > np.count_nonzero(trusted):
            # A tone came or went. It may have lifted every cell, so none need look quiet.
            ratios = [_null_ratios(sidebands.upper[block], profile[block]) for block in np.flatnonzero(lumpy)]
            self._own_shape = self.shape * np.mean([ratio for ratio, _ in ratios], axis=0, dtype=np.float64)
            self._progress["cells"] = sum(cells for _, cells in ratios) * self._independence
            self._apply_learnt()
            return True
        lesson = quiet_shape(self.learnt, sidebands.upper, profile, *levels, trusted ^ lumpy)
        learn(self.learnt, lesson)
        self.apply_if_due()
        return lesson.changed

    def _apply_learnt(self) -> None:
        """Use the learnt shape, flattened by as much as chance alone would have roughened it."""
        log_shape = np.log(self._own_shape + _LEAST_FLOOR)
        log_shape -= log_shape.mean()
        self._own_shape = np.exp(log_shape)
        real = max(0.0, 1 - 1 / (self._progress["cells"] * float(np.mean(log_shape**2)) + 1e-9))
        self._use_shape(np.exp(real * log_shape))

    def _refit(self, cells: Samples, profile: Floats, far: Floats) -> bool:
        """Give one block its own profile and far power, in place, unless many of its nulls are wildly out of line."""
        ratio, quiet = _null_ratios(cells, profile)
        count = max(1.0, quiet * self._independence)
        odd = (ratio > 1 + 2.6 / np.sqrt(count) + 1 / count) | (ratio < np.exp(-3.2 / np.sqrt(count)))
        if odd.sum() > len(odd) // 4 and ratio.max() > _WILD_RATIO * ratio.min():
            return False
        profile[odd] *= ratio[odd]
        far[:] = np.mean(np.abs(cells @ self._complement(profile)[0]) ** 2, axis=1)
        return True

    def _pool(self, level: Floats, block_level: Floats, dof: Doubles, usable: Flags) -> None:
        """Pull each block's level towards the frame's, in place, as far as the blocks agree with one another."""
        logs, own_dof = np.log(block_level[usable]), float(dof[usable].mean())
        unevenness = max(0.0, float(logs.var(ddof=1)) - 1 / own_dof)
        self._unevenness += 0.1 * (unevenness - self._unevenness)
        borrowed = 1 / (max(unevenness, self._unevenness) + 1 / (own_dof * (len(logs) - 1)) + 0.5 / _WANTED_DOF)
        share = (borrowed / (borrowed + dof))[:, None]
        level[:] = np.exp((1 - share) * np.log(level) + share * logs.mean() + share * 0.5 / own_dof)
        dof += borrowed


def _null_ratios(cells: Samples, profile: Floats) -> tuple[Floats, int]:
    """One block's noise on each null against its typical null's, and the number of tag-free cells behind that."""
    whitened = (cells.real**2 + cells.imag**2) / profile + np.float32(_LEAST_FLOOR)
    typical = np.sort(whitened, axis=1)[:, whitened.shape[1] // 2]
    quiet = whitened[typical <= 3 * np.sort(typical)[(len(typical) - 1) // 3]]
    ratio = quiet.mean(axis=0)
    return ratio / np.sort(ratio)[len(ratio) // 2], len(quiet)


@kernel
def far_powers(upper: Samples, boost: Floats, learnt: Learnt) -> tuple[Floats, Floats]:
    """Return the profile, and each cell's power in the far delays as a multiple of it, [block, code]."""
    blocks, codes, nulls = upper.shape
    shape, basis, leverage = learnt.shape, learnt.far_basis, learnt.leverage
    guard(boost.shape == (blocks, nulls) and len(shape) == len(leverage) == basis.shape[1] == nulls and codes % 4 == 0)
    profile, far = np.empty_like(boost), np.empty((blocks, codes), np.float32)
    zero = fill(0.0)
    for block in range(blocks):
        expected = np.float32(0)
        for k in range(nulls):
            profile[block, k] = shape[k] * boost[block, k]
            expected += boost[block, k] * leverage[k]
        for four in range(codes // 4):  # four cells share each load of the basis
            cells = upper[block, 4 * four :]
            sum_a, sum_b, sum_c, sum_d = zero, zero, zero, zero
            for vector in range(len(basis)):
                a = b = c = d = pairs(zero, zero)
                for k in range(nulls):
                    row = load(basis, (vector * nulls + k) * WIDTH)
                    a, b, c, d = (
                        a + row * cells[0, k],
                        b + row * cells[1, k],
                        c + row * cells[2, k],
                        d + row * cells[3, k],
                    )
                sum_a, sum_b, sum_c, sum_d = sum_a + powers(a), sum_b + powers(b), sum_c + powers(c), sum_d + powers(d)
            for place, squares in enumerate((sum_a, sum_b, sum_c, sum_d)):
                far[block, 4 * four + place] = total(squares) / expected
    return profile, far


@kernel
def assess(
    upper: Samples, profile: Floats, far: Floats, trusted: Flags, limits: Limits
) -> tuple[Floats, Floats, Floats, Doubles, Flags, int]:
    """Return each cell's level and SNR, each block's level and dof, the lumpy blocks, and how many those are.

    A block is lumpy if one null holds more than its share of the cells' power.
    """
    leak_limit, lump_limit, dimensions = limits
    blocks, codes, nulls = upper.shape
    guard(profile.shape == (blocks, nulls) and far.shape == (blocks, codes) and len(trusted) == blocks)
    level, block_level, dof = _levels(far, leak_limit, dimensions)
    snr, lumpy, lumps = np.empty_like(far), np.zeros(blocks, np.bool_), 0
    inverse, cell, shares = np.empty(nulls, np.float32), np.empty(nulls, np.float32), np.empty(nulls, np.float32)
    for block in range(blocks):
        for k in range(nulls):
            inverse[k], shares[k] = np.float32(1) / profile[block, k], 0
        for code in range(codes):
            energy = np.float32(0)
            for k in range(nulls):
                cell[k] = power(upper[block, code, k]) * inverse[k]
                energy += cell[k]
            snr[block, code] = energy / (nulls * level[block, code])
            scale = np.float32(nulls / codes) / (energy + np.float32(nulls * _LEAST_FLOOR))
            for k in range(nulls):
                shares[k] += cell[k] * scale
        for k in range(nulls):
            lumpy[block] |= trusted[block] and shares[k] > lump_limit
        lumps += lumpy[block]
    return level, snr, block_level, dof, lumpy, lumps


@kernel
def _levels(far: Floats, leak_limit: float, dimensions: int) -> tuple[Floats, Floats, Doubles]:
    """Return the mean of `far` over the other codes, its mean over all, and the former's complex degrees of freedom.

    A code is left out where its far delays stand out: a very strong or very late tag leaks there.
    """
    blocks, codes = far.shape
    level, block_level, dof = np.empty_like(far), np.empty(blocks, np.float32), np.empty(blocks)
    for block in range(blocks):
        limit, summed, count = np.inf, 0.0, codes
        for attempt in range(4):
            kept_sum, kept = 0.0, 0
            ceiling = np.inf if attempt == 0 else leak_limit * summed / count
            for code in range(codes):
                if far[block, code] <= ceiling:
                    kept_sum, kept = kept_sum + far[block, code], kept + 1
            if attempt and (kept == count or kept < 2):
                break
            limit, summed, count = ceiling, kept_sum, kept
        for code in range(codes):
            own = far[block, code]
            level[block, code] = max((summed - own) / (count - 1) if own <= limit else summed / count, _LEAST_FLOOR)
        block_level[block], dof[block] = max(summed / count, _LEAST_FLOOR), (count - 1) * dimensions
    return level, block_level, dof


@kernel
def widen(
    dof: Doubles, spread: Record, far: Floats, snr: Floats, usable: Flags, limits: Limits, nulls: int, allowed: float
) -> None:
    """Turn complex degrees of freedom into chi-square ones, in place, with fewer for the busy blocks.

    A switch's harmonics pair up the nulls, and their profile changes with the tags that send. Both spread a cell's
    energy more widely than a chi-square, and fewer degrees widen the threshold to match. The far power's variance over
    the codes shows by how much, free of any tag. `spread` gathers that excess; QAM alone explains `allowed` of it.
    """
    leak_limit, _, dimensions = limits
    blocks, codes = far.shape
    busy = np.zeros(blocks, np.bool_)
    spread.excess, spread.weight = spread.excess * _SPREAD_MEMORY, spread.weight * _SPREAD_MEMORY
    for block in range(blocks):
        mean = 0.0
        for code in range(codes):
            busy[block] |= snr[block, code] > _BUSY_SNR
            mean += far[block, code] / codes
        squares, largest = 0.0, 0.0
        for code in range(codes):
            squares, largest = squares + (far[block, code] - mean) ** 2, max(largest, far[block, code])
        if busy[block] and usable[block] and 0 < largest < 1.5 * leak_limit * mean:
            spread.excess += squares / mean**2 * (dimensions + 1 / codes) - (codes - 1)
            spread.weight += codes - 1
    excess = max(
        0.0, (spread.excess + _SPREAD_PRIOR * _SPREAD_PRIOR_CELLS) / (spread.weight + _SPREAD_PRIOR_CELLS) - allowed
    )
    excess += min(_TAIL_MARGIN, 0.6 * excess)
    for block in range(blocks):
        dof[block] = 2 / ((1 + 2 * excess) / dof[block] + excess / nulls) if busy[block] else 2 * dof[block]


@kernel
def studies(learnt: Learnt) -> bool:
    """Whether the next frame is one to learn from. The slow statistics of a settled link need only some."""
    return bool(learnt.progress.frames < _SETTLING_FRAMES or learnt.progress.frames % _STUDIED_FRAMES == 0)


@kernel
def is_due(learnt: Learnt) -> bool:
    return bool(learnt.progress.cells_unused >= learnt.progress.cells / 2 > 0)


@kernel
def learn(learnt: Learnt, lesson: Lesson) -> None:
    (ratio, cells, changed), progress, own = lesson, learnt.progress, learnt.own_shape
    if cells:
        progress.cells = cells if changed else min(progress.cells + cells, _SHAPE_MEMORY_CELLS)
        progress.cells_unused += cells
        for k in range(len(own)):
            own[k] += (learnt.shape[k] * ratio[k] - own[k]) * (cells / progress.cells)


@kernel
def quiet_shape(
    learnt: Learnt, upper: Samples, profile: Floats, snr: Floats, level: Floats, block_level: Floats, wanted: Flags
) -> Lesson:
    """Each null's mean power over its floor, in the cells of the `wanted` blocks that look tag-free."""
    blocks, codes, nulls = upper.shape
    ratio, sums, cells = np.zeros(nulls), np.empty(nulls, np.float32), 0
    for block in range(blocks):
        if not wanted[block]:
            continue
        sums[:] = 0
        for code in range(1, codes):  # the direct signal leaks into code 0
            if snr[block, code] * level[block, code] < learnt.quiet_limit * block_level[block]:
                cells += 1
                for k in range(nulls):
                    sums[k] += power(upper[block, code, k])
        for k in range(nulls):
            ratio[k] += sums[k] / (block_level[block] * profile[block, k])
    summed, largest, smallest = 0.0, 0.0, np.inf
    for k in range(nulls):
        ratio[k] += _LEAST_FLOOR
        summed, largest, smallest = summed + ratio[k], max(largest, ratio[k]), min(smallest, ratio[k])
    for k in range(nulls):
        ratio[k] *= nulls / summed
    if cells < _FEWEST_CELLS:
        return Lesson(ratio, 0.0, False)
    worst, count = np.log(max(largest * nulls / summed, summed / (nulls * smallest))), cells * learnt.independence
    return Lesson(ratio, count, worst > 0.3 + 5 / np.sqrt(count) or not learnt.progress.cells)
