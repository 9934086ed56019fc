"""The paper's stages, for on/off tags one subcarrier above the data: from the nulls to a detector's input."""

from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Flags, Indices, Record, Samples
from dsp.receiver.tags.census import Census
from dsp.receiver.tags.despread import Plan, Sidebands, despread_sidebands, plan
from dsp.receiver.tags.detectors import Despread, Detector
from dsp.receiver.tags.drift import DriftCanceller
from dsp.receiver.tags.floor import Floor, FloorEstimator, Learnt
from dsp.receiver.tags.harmonics import HarmonicCanceller, Watch
from dsp.receiver.tags.monitor import TagMonitor
from dsp.receiver.tags.phase_noise import PhaseNoiseWhitener
from dsp.receiver.tags.results import TagStatus
from dsp.waveform.numerology import Waveform


class Incident(NamedTuple):
    """What falls on the tags, lined up with the nulls on which its echo lands."""

    decided: Samples  # [symbol, active carrier]
    channels: Samples  # [block or 1, active carrier], the direct link


class SteadyState(NamedTuple):
    """All that the kernels of `OnOffStages.observe` need for a frame in which nothing is refitted or cancelled."""

    plan: Plan
    needs_mirror: bool
    learnt: Learnt
    watch: Watch
    drift: Record
    census: Record
    whitener: Record


class OnOffStages:
    """Despreads, measures the floor, and cancels what it can."""

    def __init__(self, waveform: Waveform, codes: Indices, detector: Detector, cancel_harmonics: bool) -> None:
        self._waveform, self._codes, self._detector = waveform, codes, detector
        self._shifts = np.ones_like(codes)
        self.floor = FloorEstimator(waveform)
        # Cancelling changes the floor's shape, so what is left has an estimator of its own.
        self._cancelled_floor = FloorEstimator(waveform)
        self._canceller = HarmonicCanceller(waveform, codes, cancel_harmonics)
        self._plan, self._cancelling = plan(waveform), False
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
        sidebands, floor, studying = self._despread(nulls, incident, mirrored, self.floor, trusted)
        cleaned = self._canceller.cancel(nulls, incident.decided, sidebands, floor, noise)
        self._cancelling = cleaned is not None
        if cleaned is not None:
            sidebands, floor, studying = self._despread(cleaned, incident, mirrored, self._cancelled_floor, trusted)
        self._drift.cancel(sidebands.upper, floor, studying or len(incident.channels) > 1)
        if studying:
            self.census.study(floor)
            self._whitener.study(sidebands, floor, incident.channels)
        blocks, raw, despread = self._whitener.whiten(sidebands, floor, incident.channels, self._codes)
        despread.channel = incident.channels.take(blocks, axis=0, mode="clip")
        despread.codes, despread.shifts = self._codes, self._shifts
        return blocks, raw, despread

    @property
    def _needs_mirror(self) -> bool:
        return getattr(self._detector, "needs_mirror", True)

    @property
    def steady(self) -> bool:
        """Whether the next frame is likely to need nothing refitted or cancelled."""
        return not (self._cancelling or self._drift.active or self.floor.pools)

    def steady_state(self) -> SteadyState:
        studied = self._drift.sums, self.census.state, self._whitener.state
        return SteadyState(self._plan, self._needs_mirror, self.floor.learnt, self._canceller.watch, *studied)

    def status(self) -> list[TagStatus]:
        return self.monitor.status(getattr(self._detector, "pfa", 1e-2))

    def _despread(
        self, nulls: Samples, incident: Incident, mirrored: Incident | None, estimator: FloorEstimator, trusted: Flags
    ) -> tuple[Sidebands, Floor, bool]:
        """The last of the three says whether this frame is one to learn from."""
        studying, waveform, weights = estimator.studies_next_frame, self._waveform, estimator.weights
        with_lower = studying or self._needs_mirror
        sidebands = despread_sidebands(waveform, nulls, incident.decided, weights, incident.channels, with_lower)
        if mirrored and with_lower:
            other = despread_sidebands(waveform, nulls, mirrored.decided, weights, mirrored.channels)
            sidebands.lower, sidebands.lower_noise = other.lower, other.lower_noise
        return sidebands, estimator.measure(sidebands, trusted), studying
