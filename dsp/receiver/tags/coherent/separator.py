"""Parts tags that share a code. Under different data they are nearly orthogonal, and what is left is cancelled.

Each shift is fitted in turn to what the others have left of the nulls, and the harmonics are taken off between the
rounds. That is the Gauss-Seidel way to the joint least-squares fit, in which T tags cost T of a block's M K dimensions.
"""

from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Doubles, Flags, Floats, Indices, Samples, kernel
from dsp.receiver.tags.coherent.cells import carrier_weights, gather, inner, match_filter
from dsp.receiver.tags.coherent.fit import (
    Fit,
    Groups,
    fit_round,
    members_of,
    new_fit,
    new_groups,
    place_on_nulls,
    restore,
)
from dsp.receiver.tags.coherent.overtones import OvertoneCanceller
from dsp.receiver.tags.coherent.shapes import ShapeLearner
from dsp.waveform.numerology import Waveform

_MOST_ROUNDS = 6
_SETTLED = 0.1  # of the noise: a round that changes less leaves little for the next
_NOISE_MEMORY_CELLS = 2000
_MOST_WEIGHT = 1.25
_SETTLING_FRAMES, _STUDIED_FRAMES = 8, 4
_PHASE_NOISE_MEMORY = 0.95  # for each frame that is studied
_SIGNIFICANT = 9.0  # three standard deviations, squared


class Parted(NamedTuple):
    """Each tag with the others taken out. All are [block, tag], and the last two have the active nulls as a third."""

    matched: Samples  # its cell's multiple of its shape
    noise: Floats  # the power of the error in that
    cells: Samples
    floor: Floats


class Separator:
    """For each frame, call `fit`, then perhaps `alone`, then `finish`. They take and give the active carriers only.

    Args:
        codes, shifts, on_off: [tag].
    """

    def __init__(
        self, waveform: Waveform, codes: Indices, shifts: Indices, on_off: Flags, cancel_harmonics: bool
    ) -> None:
        self._waveform, self.groups = waveform, new_groups(waveform, codes, shifts, on_off)
        self.overtones = OvertoneCanceller(waveform, self.groups, cancel_harmonics)
        self._shapes = ShapeLearner(waveform, self.groups)
        self._group_at = {shift: group for group, shift in enumerate(self.groups.shifts.tolist())}
        self._group_of = np.array([self._group_at[shift] for shift in shifts.tolist()])  # [tag]
        self._active = active = self.groups.active
        self._kept = slice(None) if active.all() else np.flatnonzero(active)
        lanes = (self.groups.shifts[:, None] - 1) // 2
        self._lands_on = ((np.arange(len(active)) + lanes) % len(active)).ravel()  # each group's carriers' nulls
        # In inverse proportion to each null's noise: 1 for a typical one, and 0 for one that is not active.
        self._null_weights = active.copy()
        self._null_noise, self._null_cells = np.ones(len(active)), np.ones(len(active))
        self._phase_noise = {abs(shift): _PhaseNoise(waveform.code_length) for shift in self._group_at}
        self._frames = 0

    def fit(self, nulls: Samples, data: Samples) -> None:
        """Both are [symbol, carrier], of the blocks that can be trusted."""
        rest = np.zeros((len(nulls) + 2, len(self._active)), np.complex64)
        rest[1:-1, self._kept] = nulls
        self._fit = fit = new_fit(self.groups, rest, self._widen(data), self._waveform.code_length, self._null_weights)
        self._dimensions = len(nulls) * len(self._waveform.carriers)
        change = self._round()
        self.overtones.begin(fit)
        self._settle(change)
        if self.overtones.learn(fit, self._null_weights):
            self._settle(0.0)
        fitted = np.bincount(self._group_of, (fit.amplitudes != 0).sum(0))
        self._crowding: Doubles = 1 / (1 - np.minimum((fitted.sum() - fitted) / self._dimensions, 0.9))

    def crowding(self, shift: int) -> float:
        """By how much fitting the other shifts' tags has lowered the floor under the noise in this shift's tags."""
        return self._crowding.item(self._group_at[shift])

    def alone(self, shift: int) -> Samples:
        """The nulls with no other shift's tags, and no harmonics."""
        nulls = self._fit.rest.copy()
        if shift in self._group_at:
            restore(self.groups, self._fit, self._group_at[shift], nulls)
        return nulls[1:-1, self._kept]

    def finish(self, direct: Samples) -> Parted:
        """Learn from the frame. `direct` is the direct link, [block or 1, carrier]."""
        fit, direct = self._fit, self._widen(direct)
        if self._frames < _SETTLING_FRAMES or self._frames % _STUDIED_FRAMES == 0:
            for offset, phase_noise in self._phase_noise.items():
                (upper, gain), (lower, _) = (self._along_direct(side, direct) for side in (offset, -offset))
                phase_noise.study(
                    upper, lower, fit.level[self._group_at.get(offset, self._group_at.get(-offset))] * gain
                )
        self._frames += 1
        phase_noises = np.array([self._phase_noise[abs(shift)].power for shift in self._group_at])
        noise = self._shapes.learn(fit, direct, phase_noises, self._crowding)
        self.overtones.add_left_overs(noise)
        cells = np.zeros(fit.cells.shape, np.complex64)
        place_on_nulls(self.groups, fit, cells)
        floors = fit.level.T[:, :, None] / self._null_weights[self._kept]
        self._weigh_nulls()
        return Parted(fit.matched, noise, np.ascontiguousarray(cells[..., self._kept]), floors.take(self._group_of, 1))

    def _widen(self, values: Samples) -> Samples:
        if isinstance(self._kept, slice):
            return np.ascontiguousarray(values)
        wide = np.zeros((len(values), len(self._active)), np.complex64)
        wide[:, self._kept] = values
        return wide

    def _round(self) -> float:
        """The power of its change, over the noise on a null."""
        return fit_round(self.groups, self._fit) / self._dimensions

    def _settle(self, change: float) -> None:
        """Go on from a round that made this `change`."""
        for _ in range(_MOST_ROUNDS):
            if not self.overtones.cancel(self._fit) and change < _SETTLED:
                return
            if (change := self._round()) < _SETTLED:
                return

    def _along_direct(self, offset: int, direct: Samples) -> tuple[Samples, Floats]:
        """Each cell's multiple of the direct link with its own tag still in, [block, code]; and the noise gain."""
        blocks = len(self._fit.matched)
        along, gains = np.empty((blocks, self._waveform.code_length), np.complex64), np.empty(blocks, np.float32)
        _along(self.groups, self._fit, offset, self._group_at.get(offset, -1), direct, self._null_weights, along, gains)
        return along, gains

    def _weigh_nulls(self) -> None:
        """A spur, the converter's DC or the echo of a leaking carrier makes a few nulls far noisier than the rest."""
        fit, heard = self._fit, self.groups.heard
        noise = np.bincount(self._lands_on, (fit.null_noise * heard).ravel())
        cells = np.bincount(self._lands_on, (fit.quiet_cells[:, None] * heard).ravel())
        kept = np.minimum(self._null_cells, _NOISE_MEMORY_CELLS)
        self._null_cells = kept + cells
        self._null_noise = (kept * self._null_noise + noise) / self._null_cells + 1e-6
        self._null_noise /= np.sort(self._null_noise[cells > 0])[np.count_nonzero(cells) // 2] if cells.any() else 1
        # A crowd's fit takes most from the nulls that weigh most, so without a limit their weights would run away.
        self._null_weights = (self._active * np.minimum(1 / self._null_noise, _MOST_WEIGHT)).astype(np.float32)


@kernel
def _along(
    groups: Groups,
    fit: Fit,
    offset: int,
    group: int,
    direct: Samples,
    null_weights: Floats,
    along: Samples,
    gains: Floats,
) -> None:
    guard(direct.shape[1] == len(null_weights) and (len(direct) == 1 or len(direct) == len(along)))
    weights, filters = carrier_weights(null_weights, groups.active, offset), np.empty_like(direct)
    for block in range(len(along)):
        link = min(block, len(direct) - 1)
        gains[block] = match_filter(direct, link, weights, filters)
        gather(fit.rest, fit.data, block, offset, fit.scratch)
        for code in range(len(fit.scratch)):
            along[block, code] = inner(fit.scratch, code, filters, link)
        if group >= 0:
            for tag in members_of(groups, group):
                along[block, groups.codes[tag]] += fit.amplitudes[block, tag] * inner(groups.shapes, tag, filters, link)


class _PhaseNoise:
    """The oscillators' noise at one offset. It lies along the direct link in every cell, where no floor can show it.

    It is what the typical code has there over the floor, but no more than both sides of the data share: tags may
    raise the first on every code, and never the second.
    """

    def __init__(self, code_length: int) -> None:
        self.power = 0.0
        self._sums: Floats = np.zeros((3, code_length - 1), np.float32)  # not code 0, where the direct signal leaks
        self._blocks = self._floor = 0.0

    def study(self, upper: Samples, lower: Samples, floor: Floats) -> None:
        """`upper` and `lower` are [block, code], and `floor` is the white noise in them, [block]."""
        products = np.stack([(upper * lower).real, np.abs(upper) ** 2, np.abs(lower) ** 2])
        self._sums = _PHASE_NOISE_MEMORY * self._sums + products.sum(axis=1)[:, 1:]
        self._blocks = _PHASE_NOISE_MEMORY * self._blocks + len(upper)
        self._floor = _PHASE_NOISE_MEMORY * self._floor + float(floor.sum())
        shared, above, below = self._sums.astype(np.float64) / self._blocks
        weights = 2 * self._blocks / (above * below + 1e-40)
        in_both = abs(float(shared @ weights / weights.sum()))
        excess = float(np.sort([above, below])[:, len(above) // 2].min()) - self._floor / self._blocks
        self.power = max(0.0, min(excess, in_both)) if in_both**2 * weights.sum() > _SIGNIFICANT else 0.0
