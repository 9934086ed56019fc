"""Which blocks of a frame can be trusted, judged by the errors of the primary data."""

import math

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Flags, Floats, kernel
from dsp.receiver.primary.equaliser import Equalised
from dsp.waveform.numerology import DATA_SYMBOLS, Waveform

_NOISE_ALLOWANCE = 4.0  # times the usual noise
_MOST_TAG_NOISE = 0.01  # of the signal's power
_STUCK_ERROR = 0.7  # the same: a stuck input gives a steady error that no on/off tag would
_MISLEADING_NOISE = 0.05  # the same
_HARMLESS_ERROR = 3e-4  # of the signal's power


class BlockJudge:
    """Finds the blocks that a burst, a splice, a gain step or silence has hit, from the data's errors."""

    def __init__(self, waveform: Waveform) -> None:
        self._waveform = waveform
        self._last_noise = math.inf

    def clean_blocks(self, equalised: Equalised, noise: float, next_noise: float) -> Flags:
        """`noise` and `next_noise` are those of this frame's preamble and of the next, if there is one."""
        # Strong tags add some noise of their own, which a preamble lacks.
        busy_noise = sorted(equalised.segment_noise.tolist())[3 * len(equalised.segment_noise) // 4]
        busy_noise = min(busy_noise, _MOST_TAG_NOISE)
        # More noise is the new normal only if it was there in the last frame, and still is at the next preamble.
        usual = min(max(noise, busy_noise), self._last_noise)
        if _NOISE_ALLOWANCE * next_noise < noise or self._last_noise == math.inf:
            usual = min(usual, noise, next_noise)
        # A preamble far worse than both its neighbours was hit, and has handed the whole frame a wrong channel.
        preamble_hit = noise > _MISLEADING_NOISE + _NOISE_ALLOWANCE * max(self._last_noise, next_noise)
        self._last_noise = max(noise, busy_noise)
        limit = 0.0 if preamble_hit else _NOISE_ALLOWANCE * usual + _HARMLESS_ERROR
        return _judge(equalised.symbol_error, equalised.segment_noise, limit, self._waveform.code_length)


@kernel
def _judge(symbol_error: Floats, segment_noise: Floats, limit: float, code_length: int) -> Flags:
    guard(len(symbol_error) == DATA_SYMBOLS and DATA_SYMBOLS % len(segment_noise) == 0)
    clean = np.ones(len(symbol_error) // code_length, np.bool_)
    length = len(symbol_error) // len(segment_noise)
    for segment in range(len(segment_noise)):
        total, worst = 0.0, 0.0
        for symbol in range(segment * length, (segment + 1) * length):
            total, worst = total + symbol_error[symbol], max(worst, symbol_error[symbol])
        lone_spike = worst > limit + _NOISE_ALLOWANCE * (total - worst) / (length - 1)
        if lone_spike or not (segment_noise[segment] < limit and total < length * (limit + _STUCK_ERROR)):
            clean[segment * length // code_length] = False
    return clean
