"""A tag's level, SNR, error rate and rotation, over the last second in which it was sending."""

import math
from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Bytes, Doubles, Flags, Floats, Indices, Record, inlined, kernel, subroutine
from dsp.receiver.tags.presence import LIKELY, SILENT, SURE

# A level is measured in the blocks that show the tag, if nearly all do. That takes these powers over the noise: the
# first of each pair for a steady echo, and the second for one that fades.
SURE_ON_OFF, SURE_KEYED = (9.0, 25.0), (20.0, 50.0)
_STEADY = 0.2  # the most by which a steady echo's power varies, as its variance over its squared mean
_WITHIN_1_DB = 12.0  # a mean over its standard error
_SIGNIFICANT = 16.0  # four standard deviations, squared
_SHORTEST_PAUSE = 24  # blocks: whitened bits are all zeros for so long once in 10^7
_FADING = 1.4  # the blocks' SNR varies so much more than noise explains

# The sums over some blocks. There is one set for all in which the tag was sending, and one for those that showed it.
_BLOCKS, _POWER, _POWER_SQUARED, _NOISE, _SNR, _SNR_SQUARED, _WRONG_BITS, _TURN_RE, _TURN_IM, _TURN_VARIANCE = range(10)
_ALL, _SHOWN = 0, 1
_PENDING, _NEWER, _OLDER = 0, 1, 2  # the window is two halves, so that nothing older has any weight

LEVELS = np.dtype(
    [
        ("sums", "f8", (3, 2, _TURN_VARIANCE + 1)),
        ("newer_since", "f8"),
        ("total_power", "f8"),  # over the halves before the newer one, like the next two
        ("total_blocks", "f8"),
        ("total_variance", "f8"),
    ]
)


class Level(NamedTuple):
    """Each is None where it cannot be measured without bias."""

    level_db: float | None
    snr_db: float | None
    wrong_bits: float | None  # in a block
    turns: float | None  # in a block


def recent_level(state: Record, keyed: bool) -> Level:
    both = state["sums"][_NEWER] + state["sums"][_OLDER]
    chosen, reflecting, variance = _choose(both, keyed)
    sums, (real, imag, turn_variance) = both[chosen].tolist(), both[_ALL, _TURN_RE:].tolist()
    turns = math.atan2(imag, real) / (2 * math.pi) if real**2 + imag**2 > _SIGNIFICANT * turn_variance else None
    level_db = _level_db(sums[_POWER], reflecting, variance)
    if not keyed or level_db is None or sums[_SNR] <= 0:
        return Level(level_db, None, None, turns)
    # In a fade the loop follows the noise, and its soft values are too sure.
    blocks, snr_sum, squares = both[_ALL, [_BLOCKS, _SNR, _SNR_SQUARED]].tolist()
    snr = snr_sum / blocks
    steady = squares / blocks - snr**2 < _FADING * (2 * snr + 1) + (0.25 * snr) ** 2
    wrong_bits = sums[_WRONG_BITS] / reflecting if steady else None
    return Level(level_db, 10 * math.log10(sums[_SNR] / reflecting), wrong_bits, turns)


def mean_level_db(state: Record, keyed: bool) -> float | None:
    sums = state["sums"][_NEWER]
    chosen, reflecting, variance = _choose(sums, keyed)
    return _level_db(
        state["total_power"] + sums[chosen, _POWER],
        state["total_blocks"] + reflecting,
        state["total_variance"] + variance,
    )


def _level_db(power: float, blocks: float, variance: float) -> float | None:
    return 10 * math.log10(power / blocks) if power > _WITHIN_1_DB * math.sqrt(variance) else None


@kernel
def add_blocks(
    states: Record,
    sending: Bytes,
    bits: Flags,
    statistic: Floats,
    measurements: Record,
    starts: Indices,
    keyed: Flags,
    half_samples: float,
) -> None:
    """`states` are [tag] of `LEVELS`, and `sending` is as `PresenceTest` gives it."""
    guard(sending.shape == bits.shape == statistic.shape == measurements.shape == (len(starts), len(states)))
    for tag in range(len(states)):
        state, sums = states[tag], states[tag].sums
        for row in range(len(starts)):
            if sending[row, tag] == SURE and starts[row] - state.newer_since > half_samples:
                _begin_half(state, keyed[tag], starts[row])
            if sending[row, tag] != LIKELY and sums[_PENDING, _ALL, _BLOCKS]:
                confirmed = sending[row, tag] == SURE and not _is_pause(state)
                for kind in range(2):
                    for place in range(_TURN_VARIANCE + 1):
                        sums[_NEWER, kind, place] += sums[_PENDING, kind, place] if confirmed else 0
                        sums[_PENDING, kind, place] = 0
            for kind in range(0 if sending[row, tag] == SILENT else 1 + bits[row, tag]):
                half = _NEWER if sending[row, tag] == SURE else _PENDING
                _add(state, half, kind, measurements[row, tag], statistic[row, tag] - 1.0)


@inlined
def _is_pause(state: Record) -> bool:
    """Whether the pending blocks are far darker than the window. An on/off tag stays likely long after a burst."""
    sums = state.sums
    blocks, power = sums[_PENDING, _ALL, _BLOCKS], sums[_PENDING, _ALL, _POWER]
    if blocks < _SHORTEST_PAUSE:
        return False
    expected = (sums[_NEWER, _ALL, _POWER] + sums[_OLDER, _ALL, _POWER]) * blocks
    expected /= sums[_NEWER, _ALL, _BLOCKS] + sums[_OLDER, _ALL, _BLOCKS]
    return 4 * power < expected and (expected - power) ** 2 * blocks > _SIGNIFICANT * sums[_PENDING, _ALL, _NOISE] ** 2


@inlined
def _add(state: Record, half: int, kind: int, measured: Record, snr: float) -> None:
    sums, power = state.sums, np.float64(measured.power)
    sums[half, kind, _BLOCKS] += 1
    sums[half, kind, _POWER] += power
    sums[half, kind, _POWER_SQUARED] += power * power
    sums[half, kind, _NOISE] += measured.noise
    sums[half, kind, _SNR] += snr
    sums[half, kind, _SNR_SQUARED] += snr * snr
    sums[half, kind, _WRONG_BITS] += measured.wrong_bits
    sums[half, kind, _TURN_RE] += measured.rotation.real
    sums[half, kind, _TURN_IM] += measured.rotation.imag
    sums[half, kind, _TURN_VARIANCE] += measured.rotation_variance


@subroutine
def _begin_half(state: Record, keyed: bool, sample: float) -> None:
    sums = state.sums
    chosen, reflecting, variance = _choose(sums[_NEWER], keyed)
    state.total_power += sums[_NEWER, chosen, _POWER]
    state.total_blocks += reflecting
    state.total_variance += variance
    state.newer_since = sample
    for kind in range(2):
        for place in range(_TURN_VARIANCE + 1):
            sums[_OLDER, kind, place], sums[_NEWER, kind, place] = sums[_NEWER, kind, place], 0


@subroutine
def _choose(sums: Doubles, keyed: bool) -> tuple[int, float, float]:
    """The set of sums to use, the number of blocks in it that reflected, and the variance of its power.

    A weak tag shows only where noise lifts it. So all its blocks count, and half of an on/off tag's as ones.
    """
    blocks, power = sums[_SHOWN, _BLOCKS], sums[_SHOWN, _POWER]
    steady = sums[_SHOWN, _POWER_SQUARED] * blocks < (1 + _STEADY) * power**2
    least = SURE_KEYED if keyed else SURE_ON_OFF
    above_noise = (sums[_SHOWN, _SNR], blocks) if keyed else (power, sums[_SHOWN, _NOISE])
    if above_noise[0] > least[0 if steady else 1] * above_noise[1]:
        return _SHOWN, blocks, 0.0
    blocks, power = sums[_ALL, _BLOCKS], sums[_ALL, _POWER]
    variance = sums[_ALL, _POWER_SQUARED] - power**2 / blocks if blocks > 16 else sums[_ALL, _POWER_SQUARED]
    return _ALL, blocks * (1.0 if keyed else 0.5), max(variance, 0.0)
