"""Which blocks of a frame can be trusted, judged by the errors of the primary data."""

import math

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Flags, Floats, Record, kernel, record
from dsp.waveform.numerology import DATA_SYMBOLS

_NOISE_ALLOWANCE = 4.0  # times the usual noise
_MOST_TAG_NOISE = 0.01  # of the signal's power
_STUCK_ERROR = 0.7  # the same: a stuck input gives a steady error that no on/off tag would
_MISLEADING_NOISE = 0.05  # the same
_HARMLESS_ERROR = 3e-4  # of the signal's power


def new_judge() -> Record:
    return record(np.dtype([("last_noise", "f8")]), last_noise=math.inf)


@kernel
def judge_blocks(
    judge: Record, symbol_error: Floats, segment_noise: Floats, noise: float, next_noise: float, clean: Flags
) -> None:
    """Fill `clean`, [block]: false where a burst, a splice, a gain step or silence has hit.

    `noise` and `next_noise` are those of this frame's preamble and of the next; infinite if there is none.
    """
    # Strong tags add some noise of their own, which a preamble lacks. This is its upper quartile.
    busy_noise = _MOST_TAG_NOISE
    for value in segment_noise:
        no_higher = 0
        for other in segment_noise:
            no_higher += other <= value
        if no_higher > 3 * len(segment_noise) // 4:
            busy_noise = min(busy_noise, value)
    # More noise is the new normal only if it was there in the last frame, and still is at the next preamble.
    usual = min(max(noise, busy_noise), judge.last_noise)
    if _NOISE_ALLOWANCE * next_noise < noise or judge.last_noise == np.inf:
        usual = min(usual, noise, next_noise)
    # A preamble far worse than both its neighbours was hit, and has handed the whole frame a wrong channel.
    preamble_hit = noise > _MISLEADING_NOISE + _NOISE_ALLOWANCE * max(judge.last_noise, next_noise)
    judge.last_noise = max(noise, busy_noise)
    _judge(symbol_error, segment_noise, 0.0 if preamble_hit else _NOISE_ALLOWANCE * usual + _HARMLESS_ERROR, clean)


@kernel
def _judge(symbol_error: Floats, segment_noise: Floats, limit: float, clean: Flags) -> None:
    guard(
        len(symbol_error) == DATA_SYMBOLS and DATA_SYMBOLS % len(segment_noise) == len(segment_noise) % len(clean) == 0
    )
    clean[:] = True
    length = len(symbol_error) // len(segment_noise)
    for segment in range(len(segment_noise)):
        total, worst = 0.0, 0.0
        for symbol in range(segment * length, (segment + 1) * length):
            total, worst = total + symbol_error[symbol], max(worst, symbol_error[symbol])
        lone_spike = worst > limit + _NOISE_ALLOWANCE * (total - worst) / (length - 1)
        if lone_spike or not (segment_noise[segment] < limit and total < length * (limit + _STUCK_ERROR)):
            clean[segment * len(clean) // len(segment_noise)] = False
