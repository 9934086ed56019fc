"""Parts tags that share a code. Under different data they are nearly orthogonal, and what is left is cancelled.

Each shift is fitted in turn to what the others have left of the nulls, and the harmonics are taken off between the
rounds. That is the Gauss-Seidel way to the joint least-squares fit, in which T tags cost T of a block's M K dimensions.
"""

from collections.abc import Sequence

import numpy as np

from dsp.compiled.kernel import Floats, Samples
from dsp.receiver.tags.coherent.cells import carrier_weights, gather, in_band, matched_filters
from dsp.receiver.tags.coherent.group import ShiftGroup
from dsp.receiver.tags.coherent.overtones import OvertoneCanceller
from dsp.waveform.numerology import Waveform

_MOST_ROUNDS = 6
_SETTLED = 0.1  # of the noise: a round that changes less leaves little for the next
_NOISE_MEMORY_CELLS = 2000
_MOST_WEIGHT = 1.25
_SETTLING_FRAMES, _STUDIED_FRAMES = 8, 4
_PHASE_NOISE_MEMORY = 0.95  # for each frame that is studied
_SIGNIFICANT = 9.0  # three standard deviations, squared


class Separator:
    """All its arrays hold every even subcarrier, also an empty one at DC, and only the blocks that can be trusted.

    Attributes:
        null_weights: [null], in inverse proportion to each one's noise; 1 for a typical null, and 0 for one not kept.
    """

    def __init__(self, waveform: Waveform, groups: Sequence[ShiftGroup], cancel_harmonics: bool) -> None:
        self._waveform, self._groups = waveform, {group.shift: group for group in groups}
        self.overtones = OvertoneCanceller(waveform, self._groups, cancel_harmonics)
        self._active = waveform.active.astype(np.float32)
        self.null_weights = self._active.copy()
        self._null_noise, self._null_cells = np.ones(len(self._active)), np.ones(len(self._active))
        self._phase_noise = {abs(shift): _PhaseNoise(waveform.code_length) for shift in self._groups}
        self._frames = 0

    def fit(self, rest: Samples, data: Samples) -> None:
        """Fill in the groups' amplitudes, and take their echoes from `rest`. Both are [symbol, carrier]."""
        code_length = self._waveform.code_length
        self._scratch = scratch = np.empty((len(rest) // code_length, code_length, rest.shape[1]), np.complex64)
        for group in self._groups.values():
            group.begin(len(scratch), self.null_weights)
        change = self._round(rest, data)
        self.overtones.begin()
        self._settle(rest, data, change)
        if self.overtones.learn(rest, data, self.null_weights, scratch):
            self._settle(rest, data, 0.0)

    def crowding(self, shift: int) -> float:
        """By how much fitting the other shifts' tags has lowered the floor under the noise in this shift's tags."""
        others = sum(np.count_nonzero(group.amplitudes) for group in self._groups.values() if group.shift != shift)
        return 1 / (1 - min(int(others) / self._scratch.size, 0.9))

    def alone(self, shift: int, rest: Samples, data: Samples) -> Samples:
        """The nulls with no other shift's tags, and no harmonics."""
        nulls = rest.copy()
        if shift in self._groups:
            self._groups[shift].restore(nulls, data, self._scratch)
        return nulls

    def learn(self, rest: Samples, data: Samples, direct: Samples) -> None:
        """End the frame. `direct` is the direct link, [block or 1, carrier]."""
        if self._frames < _SETTLING_FRAMES or self._frames % _STUDIED_FRAMES == 0:
            for offset, phase_noise in self._phase_noise.items():
                (upper, gain), (lower, _) = (self._along_direct(side, rest, data, direct) for side in (offset, -offset))
                group = self._groups.get(offset) or self._groups[-offset]
                phase_noise.study(upper, lower, group.level * gain)
        self._frames += 1
        for shift, group in self._groups.items():
            group.learn(direct, self._phase_noise[abs(shift)].power, self.crowding(shift))
        self.overtones.add_left_overs()
        self._weigh_nulls()

    def _round(self, rest: Samples, data: Samples) -> float:
        return sum(group.fit(rest, data, self._scratch) for group in self._groups.values())

    def _settle(self, rest: Samples, data: Samples, change: float) -> None:
        """Go on from a round that made this `change`."""
        for _ in range(_MOST_ROUNDS):
            if not self.overtones.cancel(rest, data, self._scratch) and change < _SETTLED:
                return
            if (change := self._round(rest, data)) < _SETTLED:
                return

    def _along_direct(self, offset: int, rest: Samples, data: Samples, direct: Samples) -> tuple[Samples, Floats]:
        """Each cell's multiple of the direct link with its own tag still in, [block, code]; and the noise gain."""
        gather(rest, data, offset, self._scratch)
        filters, gain = matched_filters(direct, carrier_weights(self.null_weights, self._active, offset))
        along = (self._scratch @ filters[:, :, None])[:, :, 0]
        if group := self._groups.get(offset):
            along[:, group.codes] += group.amplitudes * (filters @ group.shapes.T)
        return along, gain

    def _weigh_nulls(self) -> None:
        """A spur, the converter's DC or the echo of a leaking carrier makes a few nulls far noisier than the rest."""
        noise, cells = np.zeros((2, len(self._active)))
        for group in self._groups.values():
            lane, first, stop = in_band(group.shift, len(noise))
            noise[first + lane : stop + lane] += (group.null_noise * group.heard)[first:stop]
            cells[first + lane : stop + lane] += group.quiet_cells * group.heard[first:stop]
        kept = np.minimum(self._null_cells, _NOISE_MEMORY_CELLS)
        self._null_cells = kept + cells
        self._null_noise = (kept * self._null_noise + noise) / self._null_cells + 1e-6
        self._null_noise /= np.sort(self._null_noise[cells > 0])[np.count_nonzero(cells) // 2] if cells.any() else 1
        # A crowd's fit takes most from the nulls that weigh most, so without a limit their weights would run away.
        self.null_weights = (self._active * np.minimum(1 / self._null_noise, _MOST_WEIGHT)).astype(np.float32)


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
