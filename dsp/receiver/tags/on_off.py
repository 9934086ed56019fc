"""The paper's stages, for on/off tags one subcarrier above the data: from the nulls to a detector's input."""

from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Flags, Indices, Samples
from dsp.receiver.tags.census import Census
from dsp.receiver.tags.despread import Sidebands, despread_sidebands
from dsp.receiver.tags.detection import detect as detect
from dsp.receiver.tags.detectors import Despread, Detector, EnergyDetector
from dsp.receiver.tags.drift import DriftCanceller
from dsp.receiver.tags.floor import Floor, FloorEstimator
from dsp.receiver.tags.harmonics import HarmonicCanceller
from dsp.receiver.tags.monitor import TagMonitor
from dsp.receiver.tags.phase_noise import PhaseNoiseWhitener
from dsp.receiver.tags.results import TagStatus
from dsp.waveform.numerology import Waveform


class Incident(NamedTuple):
    """What falls on the tags, lined up with the nulls on which its echo lands."""

    decided: Samples  # [symbol, active carrier]
    channels: Samples  # [block or 1, active carrier], the direct link


class OnOffStages:
    """Despreads, measures the floor, and cancels what it can."""

    def __init__(self, waveform: Waveform, codes: Indices, detector: Detector, cancel_harmonics: bool) -> None:
        self._waveform, self._codes, self._detector = waveform, codes, detector
        self._shifts = np.ones_like(codes)
        self._detector_uses_mirror = type(detector) is not EnergyDetector
        self._floor = FloorEstimator(waveform)
        # Cancelling changes the floor's shape, so what is left has an estimator of its own.
        self._cancelled_floor = FloorEstimator(waveform)
        self._canceller = HarmonicCanceller(waveform, codes) if cancel_harmonics else None
        self._drift = DriftCanceller(waveform)
        self._whitener = PhaseNoiseWhitener()
        self.census = Census(waveform)
        self.monitor = TagMonitor(waveform, codes)

    def observe(
        self, nulls: Samples, incident: Incident, noise: float, trusted: Flags, mirrored: Incident | None = None
    ) -> tuple[Indices, Samples, Despread]:
        """Return the usable blocks, their values before phase noise was whitened, and the detector's input.

        Args:
            noise: its power on a subcarrier with no tag sending.
            mirrored: what to take the lower sideband from, if not from `incident`.
        """
        sidebands, floor, studying = self._despread(nulls, incident, mirrored, self._floor, trusted)
        if self._canceller:
            cleaned = self._canceller.cancel(nulls, incident.decided, sidebands, floor, noise)
            if cleaned is not None:
                sidebands, floor, studying = self._despread(cleaned, incident, mirrored, self._cancelled_floor, trusted)
        self._drift.cancel(sidebands.upper, floor, studying)
        if studying:
            self.census.study(floor)
            self._whitener.study(sidebands, floor, incident.channels)
        blocks, raw, despread = self._whitener.whiten(sidebands, floor, incident.channels, self._codes)
        despread.channel = incident.channels.take(blocks, axis=0, mode="clip")
        despread.codes, despread.shifts = self._codes, self._shifts
        return blocks, raw, despread

    def status(self) -> list[TagStatus]:
        return self.monitor.status(getattr(self._detector, "pfa", 1e-2))

    def _despread(
        self, nulls: Samples, incident: Incident, mirrored: Incident | None, estimator: FloorEstimator, trusted: Flags
    ) -> tuple[Sidebands, Floor, bool]:
        """The last of the three says whether this frame is one to learn from."""
        studying, waveform, weights = estimator.studies_next_frame, self._waveform, estimator.weights
        with_lower = studying or self._detector_uses_mirror
        sidebands = despread_sidebands(waveform, nulls, incident.decided, weights, incident.channels, with_lower)
        if mirrored and with_lower:
            other = despread_sidebands(waveform, nulls, mirrored.decided, weights, mirrored.channels)
            sidebands.lower, sidebands.lower_noise = other.lower, other.lower_noise
        return sidebands, estimator.measure(sidebands, trusted), studying
