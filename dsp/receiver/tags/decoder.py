"""From one frame's decided symbols to its packets and its tags' bits."""

import math
from dataclasses import dataclass

import numpy as np

from dsp.compiled.kernel import Flags, Floats, Indices, Samples, kernel
from dsp.receiver.primary.equaliser import Equalised
from dsp.receiver.tags.despread import Sidebands, despread_sidebands
from dsp.receiver.tags.detectors import Despread, Detector, EnergyDetector
from dsp.receiver.tags.floor import Floor, FloorEstimator
from dsp.receiver.tags.harmonics import HarmonicCanceller
from dsp.receiver.tags.phase_noise import PhaseNoiseWhitener
from dsp.waveform.numerology import Waveform

_NOISE_ALLOWANCE = 4.0  # times the usual noise
_MOST_TAG_NOISE = 0.01  # of the signal's power
_STUCK_ERROR = 0.7  # the same: a stuck input gives a steady error that no on/off tag would
_MISLEADING_NOISE = 0.05  # the same
_HARMLESS_ERROR = 3e-4  # of the signal's power


@dataclass(slots=True)
class TagDecisions:
    blocks: Indices
    despread: Despread
    raw: Samples  # [block, tag, null], before phase noise was whitened
    statistic: Floats
    threshold: Floats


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


class TagDecoder:
    """Despreads, measures the floor, cancels what it can, and runs the detector."""

    def __init__(self, waveform: Waveform, codes: Indices, detector: Detector, cancel_harmonics: bool) -> None:
        self._waveform, self._codes, self._detector = waveform, codes, detector
        self._detector_uses_mirror = type(detector) is not EnergyDetector
        self._floor = FloorEstimator(waveform)
        # Cancelling changes the floor's shape, so what is left has an estimator of its own.
        self._cancelled_floor = FloorEstimator(waveform)
        self._canceller = HarmonicCanceller(waveform, codes) if cancel_harmonics else None
        self._whitener = PhaseNoiseWhitener()

    def decide(self, equalised: Equalised, noise: float, trusted: Flags) -> TagDecisions:
        """`noise` is the power on a subcarrier with no tag sending."""
        codes, channel = self._codes, equalised.channel
        sidebands, floor, studying = self._despread(equalised.nulls, equalised, self._floor, trusted)
        if self._canceller:
            cleaned = self._canceller.cancel(equalised.nulls, equalised.decided, sidebands, floor, noise)
            if cleaned is not None:
                sidebands, floor, studying = self._despread(cleaned, equalised, self._cancelled_floor, trusted)
        if studying:
            self._whitener.study(sidebands, floor, channel)
        blocks, raw, despread = self._whitener.whiten(sidebands, floor, channel, codes)
        shape = len(blocks), len(codes)
        if 0 in shape:
            statistic = threshold = np.zeros(shape, np.float32)
        else:
            statistic, threshold = self._detector.detect(despread)
        return TagDecisions(blocks, despread, raw, _checked(statistic, shape), _checked(threshold, shape))

    def _despread(
        self, nulls: Samples, equalised: Equalised, estimator: FloorEstimator, trusted: Flags
    ) -> tuple[Sidebands, Floor, bool]:
        """The last of the three says whether this frame is one to learn from."""
        studying = estimator.studies_next_frame
        with_lower = studying or self._detector_uses_mirror
        sidebands = despread_sidebands(
            self._waveform, nulls, equalised.decided, estimator.weights, equalised.channel, with_lower
        )
        return sidebands, estimator.measure(sidebands, trusted), studying


def _checked(result: Floats, shape: tuple[int, int]) -> Floats:
    """A user's detector may return other types, or one threshold for a whole block."""
    result = np.asarray(result, np.float32)
    if result.shape == shape:
        return result
    if result.ndim == 0 or (
        result.ndim == 2 and all(size in (1, full) for size, full in zip(result.shape, shape, strict=True))
    ):
        return np.broadcast_to(result, shape).copy()
    raise ValueError(f"a detector must return arrays of shape [block, tag] = {shape}, not {result.shape}")
