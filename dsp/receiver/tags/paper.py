"""Decides a run of frames in which all the tags are the paper's: on/off, and one subcarrier above the data.

Most frames of a settled link need nothing learnt, refitted or cancelled. `_observe_steady` takes those through the
stages of `OnOffStages.observe` in one kernel, and a built-in detector then decides all their blocks at once.
"""

from collections.abc import Sequence

import numpy as np

from dsp.compiled.kernel import Doubles, Flags, Indices, Record, Samples, kernel
from dsp.receiver.primary.equaliser import Equalised
from dsp.receiver.sync.lock import Lock
from dsp.receiver.tags import despread, floor, harmonics, phase_noise
from dsp.receiver.tags.detection import detect
from dsp.receiver.tags.detectors import Despread, Detector, EnergyDetector
from dsp.receiver.tags.matched import MatchedDetector
from dsp.receiver.tags.on_off import Incident, OnOffStages
from dsp.receiver.tags.results import TagDecisions
from dsp.waveform.numerology import Waveform


class PaperTags:
    def __init__(self, waveform: Waveform, codes: Indices, detector: Detector, cancel_harmonics: bool) -> None:
        self._waveform, self._codes, self._detector = waveform, codes, detector
        self._stages = OnOffStages(waveform, codes, detector, cancel_harmonics)
        self.census, self.status = self._stages.census, self._stages.status
        self._all_blocks, self._shifts = np.arange(waveform.blocks_per_frame), np.ones_like(codes)
        # A plug-in is promised one call for each frame.
        built_in = type(detector) in (EnergyDetector, MatchedDetector)
        self.compiled = built_in and len(codes) > 0 and waveform.shift == "restart"

    def decide(self, frame_number: int, equalised: Equalised, noise: float, trusted: Flags) -> TagDecisions:
        incident = Incident(equalised.decided, equalised.channels)
        decisions = detect(self._detector, *self._stages.observe(equalised.nulls, incident, noise, trusted))
        self._stages.monitor.update(frame_number, decisions, equalised.nulls, equalised.decided)
        return decisions

    def decide_steady(
        self, locks: Sequence[Lock], run: Equalised, trusted: Flags, wanted: Sequence[bool], first: int
    ) -> list[TagDecisions]:
        """As `decide`, for as many frames of the run from `first` on as are steady: perhaps none."""
        stages, size = self._stages, self._waveform.blocks_per_frame
        most = min(stages.steady_frames, len(locks) - first) if self.compiled and not locks[first].moving else 0
        most = [*wanted[first : first + most], False].index(False)
        if not most:
            return []
        frames, shape = slice(first, first + most), (most * size, len(self._codes), self._waveform.active_carriers)
        raw, values, noise = np.empty(shape, np.complex64), np.empty(shape, np.complex64), np.empty(shape, np.float32)
        dof, mirror = np.empty(shape[0]), np.empty(shape[:2], np.complex64)
        nulls, decided, channels = run.nulls[frames], run.decided[frames], run.channels[frames]
        noises = np.array([lock.noise for lock in locks[frames]])
        inputs, outputs = (nulls, decided, channels, noises, trusted[frames]), (raw, values, noise, dof, mirror)
        count = _observe_steady(inputs, self._codes, *stages.steady_state(), outputs)
        stages.floor.skip(count)
        if not count:
            return []
        rows = slice(count * size)
        statistic, threshold, *_ = self._detector.detect(Despread(values[rows], noise[rows], dof[rows], mirror[rows]))
        bits, channel = statistic > threshold, channels[:count, 0].repeat(size, axis=0)
        numbers = np.array([lock.number for lock in locks[first : first + count]])
        stages.monitor.update_whole_frames(numbers, raw[rows], noise[rows], bits, nulls, decided)
        decisions = []
        for start in range(0, count * size, size):
            rows = slice(start, start + size)
            seen = Despread(
                values[rows], noise[rows], dof[rows], mirror[rows], channel[rows], self._codes, self._shifts
            )
            decisions.append(
                TagDecisions(self._all_blocks, seen, raw[rows], statistic[rows], threshold[rows], bits[rows])
            )
        return decisions


@kernel
def _observe_steady(
    inputs: tuple[Samples, Samples, Samples, Doubles, Flags],
    codes: Indices,
    spreading: despread.Plan,
    estimator: floor.Learnt,
    spread: Record,
    canceller: harmonics.Watch,
    whitening: tuple[float, float],
    outputs: phase_noise.Whitened,
) -> int:
    """Fill `outputs` frame by frame. Return how many came before one that is not steady, which leaves no trace."""
    (nulls, decided, channels, noises, trusted), (raw, values, noise, dofs, mirror) = inputs, outputs
    blocks = trusted.shape[1]
    for frame in range(len(nulls)):
        usable, rows = trusted[frame], slice(frame * blocks, (frame + 1) * blocks)
        if not usable.all():
            return frame
        upper, boost, lower, lower_noise = despread.sidebands(
            nulls[frame], decided[frame], estimator.weights, channels[frame], spreading
        )
        profile, far = floor.far_powers(upper, boost, estimator)
        level, snr, _, dof, _, lumps = floor.assess(upper, profile, far, usable, estimator.limits)
        if lumps or harmonics.worth_cancelling(canceller, snr, level, profile, usable, codes, noises[frame]):
            return frame
        harmonics.keep_watch(canceller, snr, level, usable, codes)
        floor.widen(dof, spread, far, snr, usable, estimator.limits, upper.shape[2], estimator.qam_spread)
        cells = upper, lower, lower_noise, level, profile, channels[frame]
        out = raw[rows], values[rows], noise[rows], dofs[rows], mirror[rows]
        phase_noise.shrink(cells, dof, usable, codes, whitening, out)
    return len(nulls)
