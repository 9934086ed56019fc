"""From one frame's nulls and decided data to its tags' bits."""

from collections.abc import Sequence

import numpy as np

from dsp.compiled.kernel import Flags, Floats, Samples
from dsp.receiver.primary.equaliser import Equalised
from dsp.receiver.tags.census import Census
from dsp.receiver.tags.despread import Sidebands, despread_sidebands
from dsp.receiver.tags.detectors import Detector, EnergyDetector
from dsp.receiver.tags.floor import Floor, FloorEstimator
from dsp.receiver.tags.harmonics import HarmonicCanceller
from dsp.receiver.tags.monitor import TagMonitor
from dsp.receiver.tags.phase_noise import PhaseNoiseWhitener
from dsp.receiver.tags.results import TagDecisions, TagStatus
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform


class TagDecoder:
    """Despreads, measures the floor, cancels what it can, and runs the detector."""

    def __init__(
        self,
        waveform: Waveform,
        addresses: Sequence[Address],
        detector: Detector,
        cancel_harmonics: bool,
        modulations: Sequence[str] = (),
    ) -> None:
        codes = np.array([address.code for address in addresses], np.int64)
        if not all(0 <= code < waveform.code_length for code in codes):
            raise ValueError(f"codes must be from 0 to {waveform.code_length - 1}, not {codes.tolist()}")
        self._waveform, self._codes, self._detector = waveform, codes, detector
        self._detector_uses_mirror = type(detector) is not EnergyDetector
        self._floor = FloorEstimator(waveform)
        # Cancelling changes the floor's shape, so what is left has an estimator of its own.
        self._cancelled_floor = FloorEstimator(waveform)
        self._canceller = HarmonicCanceller(waveform, codes) if cancel_harmonics else None
        self._whitener = PhaseNoiseWhitener()
        self.census = Census(waveform)
        self._monitor = TagMonitor(waveform, codes)

    def decide(self, frame_number: int, equalised: Equalised, noise: float, trusted: Flags) -> TagDecisions:
        """`noise` is the power on a subcarrier with no tag sending."""
        codes, channel = self._codes, equalised.channels
        sidebands, floor, studying = self._despread(equalised.nulls, equalised, self._floor, trusted)
        if self._canceller:
            cleaned = self._canceller.cancel(equalised.nulls, equalised.decided, sidebands, floor, noise)
            if cleaned is not None:
                sidebands, floor, studying = self._despread(cleaned, equalised, self._cancelled_floor, trusted)
        if studying:
            self.census.study(floor)
            self._whitener.study(sidebands, floor, channel)
        blocks, raw, despread = self._whitener.whiten(sidebands, floor, channel, codes)
        shape = len(blocks), len(codes)
        if 0 in shape:
            statistic = threshold = np.zeros(shape, np.float32)
        else:
            statistic, threshold = self._detector.detect(despread)
        statistic, threshold = _checked(statistic, shape), _checked(threshold, shape)
        decisions = TagDecisions(blocks, despread, raw, statistic, threshold, statistic > threshold)
        self._monitor.update(frame_number, decisions, equalised.nulls, equalised.decided)
        return decisions

    def status(self) -> list[TagStatus]:
        return self._monitor.status(getattr(self._detector, "pfa", 1e-2))

    def _despread(
        self, nulls: Samples, equalised: Equalised, estimator: FloorEstimator, trusted: Flags
    ) -> tuple[Sidebands, Floor, bool]:
        """The last of the three says whether this frame is one to learn from."""
        studying = estimator.studies_next_frame
        with_lower = studying or self._detector_uses_mirror
        sidebands = despread_sidebands(
            self._waveform, nulls, equalised.decided, estimator.weights, equalised.channels, with_lower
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
