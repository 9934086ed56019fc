"""Cancels what a strong tag leaks into other codes when its path moves within a block.

A code whose amplitude is a ramp is a sum of other codes, on which it looks just like a tag. The ramp is estimated from
the tag's nearby blocks, by a Wiener filter. The variance of that estimate is added to those cells' floor, and so is
that of the amplitude's bend, which is not estimated.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Doubles, Flags, Floats, Indices, Record, Samples, allocating, kernel, subroutine
from dsp.compiled.trig import power
from dsp.receiver.tags.floor import Floor
from dsp.waveform.numerology import Waveform

# Running sums for each code, over the blocks in which it reflects: their power, and that of their change over one
# block and over two. The `folded` change is what is left of that after the best quarter turn, which a symbol may be.
_SUMS = np.dtype(
    [(name, "f8") for name in ("ones", "power", "snr")] + [(name, "f8", 2) for name in ("pairs", "change", "folded")]
)
# A code's motion in one frame: its power, that of its change in a block (0 if it is still), and that of sudden steps.
_MOTION = np.dtype([("power", "f8"), ("rate", "f8"), ("steps", "f8")])
_MEMORY = 1 - 1 / 50  # for each frame that is added
_FEW_BLOCKS, _EARLIER_BLOCKS = 4, 3  # a frame of so few shows too little motion, and is joined to so many before it
_SURE_SNR = 2.5  # of a one: noise on 32 nulls reaches it once in 10^9 blocks
_FASTEST_RATE = 0.5  # the power of a tag's change in a block, against its own, that is allowed for: 130 Hz of Doppler
_WALK_HZ = 5.0  # the rms Doppler shift that is allowed for in a moving room, until a tag's own is known
_SURE_CHANGE = 8.0  # times the floor, of which noise explains two
_KEYED_CHANGE = 0.15  # quarter turns leave less than this of a phase-keyed tag's change, and twice that of fast fading
_FOLDED_LIMIT = 0.15  # of its power: a change of an eighth of a turn is four times as much
_HARMLESS_RATE = 0.05  # of the floor, which is 0.2 dB on the code that suffers most
_CURVATURE = 2.0  # against Rayleigh fading's: a still path beside the moving ones makes them look slower than they are
_CONCENTRATION = 0.5  # an error that all nulls share counts as this share of them: a matched detector adds it in phase
_BEND_ORDERS = (2, 3)


class _Blocks(NamedTuple):
    """Consecutive blocks: the earlier ones that are kept, and then a batch's."""

    values: Samples  # [block, code, null], before cancelling
    symbols: Samples  # [block, code]: 0 unless it surely reflects, and else its quarter turn against its neighbours


class DriftCanceller:
    def __init__(self, waveform: Waveform) -> None:
        length, blocks = waveform.code_length, waveform.blocks_per_frame
        self._sums, self._moved = np.zeros(length, _SUMS), False
        earlier = _EARLIER_BLOCKS * (blocks <= _FEW_BLOCKS)
        self._earlier = _Blocks(
            np.zeros((earlier, length, waveform.active_carriers), np.complex64),
            np.zeros((earlier, length), np.complex64),
        )
        self._lags = np.subtract.outer(*2 * [np.arange(earlier + blocks, dtype=float)])
        self._leakage, self._tag_codes = _leakage(waveform, 1), np.flatnonzero(waveform.codes.for_tags)
        self._bend_leakage = np.stack([_leakage(waveform, order) ** 2 for order in _BEND_ORDERS])
        self._walk_rate = (2 * math.pi * _WALK_HZ * waveform.block_samples / waveform.sample_rate_hz) ** 2

    def cancel(self, values: Samples, floor: Floor, moving: Flags, steady_symbols: Flags) -> None:
        """Change `values`, [frame, block, code, null], and the floor's level and SNR, in place.

        Args:
            moving: [frame], the direct link moves.
            steady_symbols: [code], false for a tag that is known to be phase-keyed.
        """
        (frames, count, codes, nulls), earlier = values.shape, len(self._earlier.values)
        wanted = floor.updates | moving | bool(earlier)
        if not (self._moved or wanted.any()):
            return
        blocks = _Blocks(values.reshape(-1, codes, nulls), np.zeros((frames * count, codes), np.complex64))
        if earlier:
            blocks = _Blocks(*map(np.concatenate, zip(self._earlier, blocks, strict=True)))
            self._earlier = _Blocks(blocks.values[-earlier:], blocks.symbols[-earlier:])
        motions, usual_rates = np.zeros((frames, codes), _MOTION), np.where(moving, self._walk_rate, 0.0)
        self._moved = _measure(
            self._sums,
            blocks,
            floor,
            wanted,
            usual_rates,
            self._tag_codes,
            steady_symbols,
            self._moved,
            self._leakage,
            motions,
        )
        for frame in np.flatnonzero(motions["rate"].any(axis=1)).tolist():
            span = slice(frame * count, (frame + 1) * count + earlier)
            near = _Blocks(blocks.values[span], blocks.symbols[span])
            self._cancel_frame(values[frame], floor.level[frame], floor.profile[frame], near, motions[frame])
            _update_snr(values, floor, frame)

    def _cancel_frame(self, values: Samples, level: Floats, profile: Floats, near: _Blocks, motions: Record) -> None:
        codes, (count, _, nulls) = np.flatnonzero(motions["rate"]), values.shape
        motions, symbols, mean_profile = motions[codes], near.symbols[:, codes].T, profile.mean(axis=1, keepdims=True)
        ones, noise = symbols != 0, (level[:, codes] * mean_profile).T
        noise = noise[:, np.maximum(np.arange(count - ones.shape[1], count), 0)]  # the first's for the earlier blocks
        weights, variance = self._filters(motions, ones, noise, nulls)
        turned = weights[:, -count:] * symbols[:, -count:, None] * symbols[:, None].conj()
        ramps, leakage = turned @ near.values[:, codes].swapaxes(0, 1), self._leakage[codes]  # [code, block, null]
        values.view(np.float32)[:] -= leakage.T @ ramps.view(np.float32).swapaxes(0, 1)
        bends = np.einsum("nc,nco->co", _bend_variances(motions), self._bend_leakage[:, codes])
        leaked = variance[:, -count:].T @ leakage**2 + ones[:, -count:].T @ bends
        level += _CONCENTRATION * nulls * leaked / mean_profile

    def _filters(self, motions: Record, ones: Flags, noise: Floats, nulls: int) -> tuple[Floats, Doubles]:
        """The weights that give each one's ramp, [code, block, block], and the variance of its error."""
        level, rate, steps = (motions[name][:, None, None] for name in ("power", "rate", "steps"))
        curvature = _CURVATURE * rate / level
        moving = level / _CURVATURE * np.exp(-curvature * self._lags**2 / 2)  # a Gaussian Doppler spectrum
        both = ones[:, :, None] & ones[:, None, :]
        covariance, crossed = (moving + level) * both, -curvature * self._lags * moving * both
        # Errors in proportion to their harm: noise is spread over the nulls, and the rest is the same on all.
        errors = noise / (_CONCENTRATION * nulls) + np.maximum(steps[:, 0] - noise, 1e-6 * level[:, 0])
        covariance += errors[:, :, None] * np.eye(ones.shape[1])
        weights = np.linalg.solve(covariance, crossed.mT).mT
        variance = (rate[:, 0] - np.sum(weights * crossed, axis=2)) * ones
        return weights.astype(np.float32), np.maximum(variance, 0)


def _bend_variances(motions: Record) -> Doubles:
    """[order, code]: of the amplitude's Taylor coefficients, for the Doppler spectrum that the filters assume."""
    curvature = _CURVATURE * motions["rate"] / motions["power"]
    terms = [math.prod(range(1, 2 * n, 2)) / math.factorial(n) ** 2 * curvature**n for n in _BEND_ORDERS]
    return np.array(terms) * motions["power"] / _CURVATURE


@cache
def _leakage(waveform: Waveform, order: int) -> Floats:
    """[code, other]: what a code leaks into another when its amplitude is this power of the time, in blocks."""
    length, codes = waveform.code_length, waveform.codes
    shape = ((np.arange(length, dtype=np.float32) - (length - 1) / 2) / length) ** order
    return (codes.chips * (shape - shape.mean())) @ codes.correlators.T / length


@kernel
def _measure(
    sums: Record,
    blocks: _Blocks,
    floor: Floor,
    wanted: Flags,
    usual_rates: Doubles,
    tag_codes: Indices,
    steady_symbols: Flags,
    moved: bool,
    leakage: Floats,
    motions: Record,
) -> bool:
    """Fill `blocks.symbols` and `motions`, [frame, code].

    That is done for the `wanted` frames, and for those after one in which a code `moved`.
    """
    frames, count, _ = floor.snr.shape
    earlier = len(blocks.values) - frames * count
    for frame in range(frames):
        if not (wanted[frame] or moved):
            continue
        moved, first, stop = False, frame * count, (frame + 1) * count + earlier
        values, symbols = blocks.values[first:stop], blocks.symbols[first:stop]
        _find_ones(floor.snr[frame], floor.usable[frame], leakage, symbols[earlier:])
        for code in tag_codes:
            own, motion = sums[code], motions[frame, code]
            may_be_keyed = not steady_symbols[code] or own.folded[0] <= _KEYED_CHANGE * own.change[0]  # or is new
            if _add_frame(own, values, code, floor.snr[frame], may_be_keyed, symbols):
                keyed = not steady_symbols[code] or (may_be_keyed and own.folded[0] < _KEYED_CHANGE * own.change[0])
                _judge(own, keyed, usual_rates[frame], motion)
                moved |= motion.rate > 0
    return moved


@allocating
def _find_ones(snr: Floats, usable: Flags, leakage: Floats, symbols: Samples) -> None:
    """Mark the cells that stand out from the floor, and from what the block's other cells may have leaked."""
    least = np.empty(snr.shape[1], np.float32)
    for block in range(len(snr)):
        least[:] = _SURE_SNR
        for source in range(len(least)):
            for code in range(len(least) if snr[block, source] > _SURE_SNR else 0):
                least[code] += snr[block, source] * leakage[source, code] ** 2 * np.float32(_FASTEST_RATE)
        for code in range(len(least)):
            symbols[block, code] = 1 if usable[block] and snr[block, code] > least[code] else 0


@subroutine
def _add_frame(sums: Record, values: Samples, code: int, snr: Floats, keyed: bool, symbols: Samples) -> bool:
    """The frame is the last blocks of `values`. Turn a `keyed` tag's `symbols`, and return whether it reflected."""
    earlier, nulls, reflected = len(values) - len(snr), values.shape[2], False
    sums.ones, sums.power, sums.snr = _MEMORY * sums.ones, _MEMORY * sums.power, _MEMORY * sums.snr
    for lag in range(2):
        sums.pairs[lag], sums.change[lag] = _MEMORY * sums.pairs[lag], _MEMORY * sums.change[lag]
        sums.folded[lag] *= _MEMORY
    for block in range(earlier, len(values)):
        if symbols[block, code] == 0:
            continue
        energy, reflected = np.float32(0), True
        for k in range(nulls):
            energy += power(values[block, code, k])
        sums.ones, sums.power = sums.ones + 1, sums.power + energy / nulls
        sums.snr += snr[block - earlier, code]
        for before in range(max(block - 2, 0), block):
            if symbols[before, code] == 0:
                continue
            lag, change, product = block - 1 - before, np.float32(0), np.complex64(0)
            for k in range(nulls):
                change += power(values[block, code, k] - values[before, code, k])
                product += values[block, code, k] * values[before, code, k].conjugate()
            upright = abs(product.real) >= abs(product.imag)
            turn = complex(math.copysign(1, product.real), 0) if upright else complex(0, math.copysign(1, product.imag))
            folded = max(change + 2 * (product.real - (product * turn.conjugate()).real), 0.0)
            sums.pairs[lag], sums.change[lag] = sums.pairs[lag] + 1, sums.change[lag] + change / nulls
            sums.folded[lag] += folded / nulls
            if keyed:
                symbols[block, code] = symbols[before, code] * turn
    return reflected


@subroutine
def _judge(sums: Record, keyed: bool, usual_rate: float, motion: Record) -> None:
    """Judge a code by its structure function: the power of its change, against the lag.

    `usual_rate` is against its power, and 0 unless the room moves.
    """
    level, noise, pairs = sums.power / sums.ones, sums.power / sums.snr, min(sums.pairs[0], sums.pairs[1])
    change, rate, steps = sums.folded if keyed else sums.change, 0.0, 0.0
    over_one, over_two = change[0] / max(sums.pairs[0], 1e-9), change[1] / max(sums.pairs[1], 1e-9)
    if pairs < 3:  # too few to tell motion from steps: allow for both
        rate = steps = max(usual_rate * level, over_one if _SURE_CHANGE * noise < over_one < level / 2 else 0.0)
    # Motion grows with the square of the lag, until it nears twice the power. Noise and steps do not grow.
    elif (1.3 + 2 / np.sqrt(pairs)) * over_one < over_two < 1.8 * level:
        rate = level * 2 / 3 * np.log((2 * level - over_one) / (2 * level - over_two))
        steps = max(over_one - rate, 0.0) / 2
    elif usual_rate > 0 and over_one > _SURE_CHANGE * noise:  # in a moving room, it is too fast or too new to show that
        rate = steps = over_one
    if keyed and rate > 0 and over_two > _FOLDED_LIMIT * level:  # the best quarter turn then hides some of the motion
        rate = steps = max(rate, 2 * over_two)
    if rate > _HARMLESS_RATE * noise:
        motion.power, motion.rate, motion.steps = level, min(rate, 2 * _FASTEST_RATE * level), steps


@kernel
def _update_snr(values: Samples, floor: Floor, frame: int) -> None:
    _, blocks, codes, nulls = values.shape
    for block in range(blocks):
        for code in range(codes):
            energy = np.float32(0)
            for k in range(nulls):
                energy += power(values[frame, block, code, k]) / floor.profile[frame, block, k]
            floor.snr[frame, block, code] = energy / (nulls * floor.level[frame, block, code])
