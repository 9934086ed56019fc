"""The noise floor under the despread values, measured in each block: the reference of a cell-averaging CFAR.

The direct signal leaks into the nulls, and tags add their harmonics, so the noise in silence says little. The floor of
a cell at null k is `level[block, code] * profile[block, k]`:

- `level` comes from the noise subspace of the block's other codes: the delays beyond the CP, where no tag can be.
  It is pooled with the frame's other blocks as far as they agree.
- `profile` is the noise profile that is learnt from the cells without a tag, times the despreader's noise gain. A block
  with narrowband interference of its own gets its own profile, or is withheld.
"""

from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Doubles, Flags, Floats, Record, Samples, inlined, kernel, record, subroutine
from dsp.compiled.simd import WIDTH, fill, load, pairs, powers, prefetch, total
from dsp.compiled.trig import power
from dsp.receiver.tags.despread import Cells
from dsp.receiver.tags.noise_profile import LEAST_FLOOR, NoiseProfile, gamma_limit
from dsp.waveform.numerology import Waveform

# The slow statistics of a settled link are updated in one frame of so many, after the first few. More costs only time.
_SETTLING_FRAMES, _UPDATE_FRAMES = 8, 16
_UNEVENNESS_MEMORY_FRAMES = 10
_LEAKING_RATE, _NARROWBAND_RATE = 1e-4, 3e-4  # at which noise alone makes a cell, or a block, stand out
_LEAST_NARROWBAND = 3.0  # a null's share of the power, against an even one: the tags' own channels can reach this


class Floor(NamedTuple):
    level: Floats  # [frame, block, code]
    profile: Floats  # [frame, block, null]
    dof: Doubles  # [frame, block], the complex degrees of freedom behind `level`
    snr: Floats  # [frame, block, code], each cell's mean power over its floor; about 1 where there is no tag
    subspace_power: Floats  # [frame, block, code], each cell's own mean power in the noise subspace, over the profile
    block_level: Floats  # [frame, block], from all the codes
    narrowband: Flags  # [frame, block]: one null holds more than its share of the power
    usable: Flags  # [frame, block]: the erasure detector trusts it, and interference has not hidden its floor
    updates: Flags  # [frame]: one of the few from which all the stages update their slow statistics, to save time


class Limits(NamedTuple):
    dimensions: int  # of the noise subspace
    leaking: float  # a cell's power there, against the block's, above which it holds some of a tag
    narrowband: float


class FloorEstimator:
    """For the cells that `despread` gives with the same arguments."""

    def __init__(self, waveform: Waveform, shift: int, residual: bool = False) -> None:
        self.profile = profile = NoiseProfile(waveform, shift, residual)
        cells, nulls = max(1.0, waveform.code_length * profile.independence), waveform.active_carriers
        narrowband = max(_LEAST_NARROWBAND, gamma_limit(cells, _NARROWBAND_RATE / nulls))
        self.limits = Limits(profile.dimensions, gamma_limit(profile.dimensions, _LEAKING_RATE), narrowband)
        self._pooling = record(np.dtype([("unevenness", "f8")]))
        self._frames = 0  # since the profile last changed

    def measure(self, cells: Cells, trusted: Flags) -> Floor:
        """Only the `trusted` blocks are learnt from, and only they can be usable."""
        floor, first = _blank(cells, trusted), 0
        while first < len(trusted):  # the profile holds up to the next update, or the next narrowband interference
            wait = 0 if self._frames < _SETTLING_FRAMES else -self._frames % _UPDATE_FRAMES
            last, hit = self._measure(cells, floor, first, min(first + wait + 1, len(trusted)))
            floor.updates[last] = last == first + wait
            self._frames += last + 1 - first
            if floor.updates[last] or hit:
                self._update(cells, floor, last)
            first = last + 1
        _pool(floor, self._pooling)
        return floor

    def _measure(self, cells: Cells, floor: Floor, first: int, stop: int, project: bool = True) -> tuple[int, bool]:
        own = self.profile
        return _measure(cells, own.profile, own.subspace, own.leverage, self.limits, floor, first, stop, project)

    def _update(self, cells: Cells, floor: Floor, frame: int) -> None:
        """Learn the profile from a frame, and give each block that does not fit it its own."""
        values, profiles, narrowband = cells.values[frame], floor.profile[frame], floor.narrowband[frame]
        for _ in range(2):
            if 3 * np.count_nonzero(narrowband) > np.count_nonzero(floor.usable[frame]):
                self.profile.restart(values[narrowband], profiles[narrowband])  # a tone came or went
            elif not self.profile.update(values, profiles, floor.block_level[frame], floor.usable[frame] ^ narrowband):
                break
            self._frames = 0
            self._measure(cells, floor, frame, frame + 1)
        if narrowband.any():
            for block in np.flatnonzero(narrowband):
                refitted = self.profile.refit(values[block], profiles[block], floor.subspace_power[frame, block])
                floor.usable[frame, block] = refitted
            self._measure(cells, floor, frame, frame + 1, project=False)


def _blank(cells: Cells, trusted: Flags) -> Floor:
    level, snr, subspace_power = np.empty((3, *cells.values.shape[:3]), np.float32)
    return Floor(
        level,
        np.empty_like(cells.noise_gain),
        np.empty(trusted.shape),
        snr,
        subspace_power,
        block_level=np.empty(trusted.shape, np.float32),
        narrowband=np.empty_like(trusted),
        usable=trusted.copy(),
        updates=np.zeros(len(trusted), bool),
    )


@kernel
def _measure(
    cells: Cells,
    profile: Floats,
    subspace: Floats,
    leverage: Floats,
    limits: Limits,
    floor: Floor,
    first: int,
    stop: int,
    project: bool,
) -> tuple[int, bool]:
    """Fill in `floor` up to the first frame with narrowband interference. Return the last frame, and if it has any.

    Unless it is to `project`, the floor's profile and subspace power stay as they are.
    """
    (frames, blocks, codes, nulls), hit = cells.values.shape, False
    guard(len(profile) == len(leverage) == subspace.shape[1] == nulls and codes % 4 == 0 and stop <= frames)
    scratch = np.empty((3, nulls), np.float32)
    for frame in range(first, stop):
        for block in range(blocks):
            if project:
                _project(cells, profile, subspace, leverage, floor, frame, block)
            _estimate(cells.values, limits, floor, frame, block, scratch)
            hit |= floor.narrowband[frame, block]
        if hit:
            return frame, True
    return stop - 1, False


@inlined
def _project(
    cells: Cells, profile: Floats, subspace: Floats, leverage: Floats, floor: Floor, frame: int, block: int
) -> None:
    """Fill in one block's `floor.profile` and `floor.subspace_power`."""
    (_, _, codes, nulls), zero, expected = cells.values.shape, fill(0.0), np.float32(0)
    for k in range(nulls):
        floor.profile[frame, block, k] = profile[k] * cells.noise_gain[frame, block, k]
        expected += cells.noise_gain[frame, block, k] * leverage[k]
    for code in range(0, codes, 4):  # four cells share each load of the basis
        four = cells.values[frame, block, code:]
        for at in range(0, 4 * nulls, WIDTH):
            prefetch(four, at)
        sum_a = sum_b = sum_c = sum_d = zero
        for vector in range(len(subspace)):
            a = b = c = d = pairs(zero, zero)
            for k in range(np.uint64(vector * WIDTH), np.uint64(nulls)):
                row = load(subspace, (vector * nulls + np.int64(k)) * WIDTH)
                a, b = a + row * four[0, k], b + row * four[1, k]
                c, d = c + row * four[2, k], d + row * four[3, k]
            sum_a, sum_b = sum_a + powers(a), sum_b + powers(b)
            sum_c, sum_d = sum_c + powers(c), sum_d + powers(d)
        for place, squares in enumerate((sum_a, sum_b, sum_c, sum_d)):
            floor.subspace_power[frame, block, code + place] = total(squares) / expected


@inlined
def _estimate(values: Samples, limits: Limits, floor: Floor, frame: int, block: int, scratch: Floats) -> None:
    """Fill in the rest of one block's `floor`, from its profile and its subspace power."""
    (_, _, codes, nulls), level = values.shape, floor.level[frame, block]
    weights, cell, shares = scratch[0], scratch[1], scratch[2]
    count, even_share = np.float32(nulls), np.float32(nulls / codes)
    block_level, kept = _censored_means(floor.subspace_power[frame, block], limits.leaking, level)
    floor.block_level[frame, block], floor.dof[frame, block] = block_level, (kept - 1) * limits.dimensions
    for k in range(nulls):
        weights[k], shares[k] = np.float32(1) / floor.profile[frame, block, k], 0
    for code in range(codes):
        energy = np.float32(0)
        for k in range(nulls):
            cell[k] = power(values[frame, block, code, k]) * weights[k]
            energy += cell[k]
        floor.snr[frame, block, code] = energy / (count * level[code])
        scale = even_share / (energy + count * np.float32(LEAST_FLOOR))
        for k in range(nulls):
            shares[k] += cell[k] * scale
    stands_out = False
    for k in range(nulls):
        stands_out |= shares[k] > limits.narrowband
    floor.narrowband[frame, block] = stands_out and floor.usable[frame, block]


@subroutine
def _censored_means(cell_powers: Floats, leaking: float, level: Floats) -> tuple[float, int]:
    """Fill `level` with the mean over each code's others. Return the mean over all, and the number behind it.

    As in a censored CFAR, a code that stands out is left out: a very strong or very late tag leaks into its subspace.
    """
    limit, summed, count = np.inf, 0.0, len(cell_powers)
    for attempt in range(4):
        kept_sum, kept = 0.0, 0
        ceiling = np.inf if attempt == 0 else leaking * summed / count
        for code in range(len(level)):
            own = cell_powers[code]
            kept_sum, kept = kept_sum + (own if own <= ceiling else 0.0), kept + (own <= ceiling)
        if attempt and (kept == count or kept < 2):
            break
        limit, summed, count = ceiling, kept_sum, kept
    mean, share = summed / count, 1 / (count - 1)
    for code in range(len(level)):
        own = cell_powers[code]
        level[code] = max((summed - own) * share if own <= limit else mean, LEAST_FLOOR)
    return max(mean, LEAST_FLOOR), count


@kernel
def _pool(floor: Floor, state: Record) -> None:
    """Shrink each block's level towards its frame's, as far as the blocks agree with one another.

    This is empirical Bayes with an inverse-gamma prior, so the thresholds stay those of the F distribution. In steady
    noise it takes the CFAR loss from 0.3 dB to under 0.05 dB.
    """
    frames, blocks, codes = floor.level.shape
    for frame in range(frames):
        count, logs, squares, dofs = 0, 0.0, 0.0, 0.0
        for block in range(blocks):
            if floor.usable[frame, block]:
                log = np.log(np.float64(floor.block_level[frame, block]))
                count, logs, squares, dofs = count + 1, logs + log, squares + log**2, dofs + floor.dof[frame, block]
        if count <= 2:
            continue
        own_dof = dofs / count
        unevenness = max(0.0, (squares - logs**2 / count) / (count - 1) - 1 / own_dof)  # the variance beyond chance
        state.unevenness += (unevenness - state.unevenness) / _UNEVENNESS_MEMORY_FRAMES
        borrowed = 1 / (max(unevenness, state.unevenness) + 1 / (own_dof * (count - 1)))
        pooled = np.float32(np.exp(logs / count + 0.5 / own_dof))  # the log of a chi-square is low by that
        for block in range(blocks):
            floor.dof[frame, block] += borrowed
            share = np.float32(borrowed / floor.dof[frame, block])
            for code in range(codes):
                own = floor.level[frame, block, code]
                floor.level[frame, block, code] = level = (np.float32(1) - share) * own + share * pooled
                floor.snr[frame, block, code] *= own / level
