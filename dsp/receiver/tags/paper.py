"""Decides a run of frames in which all the tags are the paper's: on/off, and one subcarrier above the data.

Most frames of a settled link need nothing refitted or cancelled. `_observe_steady` takes those through the
stages of `OnOffStages.observe` in one kernel, and a built-in detector then decides all their blocks at once.
"""

from collections.abc import Sequence

import numpy as np

from dsp.compiled.kernel import Doubles, Flags, Indices, Samples, kernel
from dsp.receiver.primary.equaliser import Equalised
from dsp.receiver.sync.lock import Lock
from dsp.receiver.tags import census, despread, drift, floor, harmonics, phase_noise
from dsp.receiver.tags.detection import detect
from dsp.receiver.tags.detectors import Despread, Detector, EnergyDetector
from dsp.receiver.tags.matched import MatchedDetector
from dsp.receiver.tags.on_off import Incident, OnOffStages, SteadyState
from dsp.receiver.tags.results import TagDecisions
from dsp.waveform.numerology import Waveform


class PaperTags:
    def __init__(self, waveform: Waveform, codes: Indices, detector: Detector, cancel_harmonics: bool) -> None:
        self._waveform, self._codes, self._detector = waveform, codes, detector
        self._stages = OnOffStages(waveform, codes, detector, cancel_harmonics)
        self.census, self.status = self._stages.census, self._stages.status
        self._shifts = np.ones_like(codes)
        # A plug-in is promised one call for each frame.
        built_in = type(detector) in (EnergyDetector, MatchedDetector)
        self.compiled = built_in and len(codes) > 0 and waveform.shift == "restart"

    def decide(self, frame_number: int, equalised: Equalised, noise: float, trusted: Flags) -> TagDecisions:
        incident = Incident(equalised.decided, equalised.channels)
        decisions = detect(self._detector, *self._stages.observe(equalised.nulls, incident, noise, trusted))
        self._stages.monitor.update(frame_number, decisions, equalised.nulls, equalised.decided)
        return decisions

    def decide_steady(
        self, locks: Sequence[Lock], run: Equalised, trusted: Flags, frames: slice
    ) -> TagDecisions | None:
        """As `decide`, for the first of these frames and on, as far as they are steady. None if the first is not."""
        stages, size, locks = self._stages, self._waveform.blocks_per_frame, locks[frames]
        if not self.compiled or locks[0].moving or not stages.steady:
            return None
        shape = len(locks) * size, len(self._codes), self._waveform.active_carriers
        outputs = phase_noise.blank(shape)
        nulls, decided, channels = run.nulls[frames], run.decided[frames], run.channels[frames]
        inputs = nulls, decided, channels, np.array([lock.noise for lock in locks]), trusted[frames]
        count = _observe_steady(0, inputs, self._codes, stages.steady_state(), outputs)
        while stages.floor.apply_if_due() and count < len(locks):
            count = _observe_steady(count, inputs, self._codes, stages.steady_state(), outputs)
        if not count:
            return None
        rows, (raw, values, noise, dof, mirror) = slice(count * size), outputs
        raw, values, noise, dof, mirror = raw[rows], values[rows], noise[rows], dof[rows], mirror[rows]
        seen = Despread(values, noise, dof, mirror, channels[:count, 0].repeat(size, axis=0), self._codes, self._shifts)
        statistic, threshold, *_ = self._detector.detect(seen)
        decisions = TagDecisions(np.arange(len(raw)), seen, raw, statistic, threshold, statistic > threshold)
        numbers = np.array([lock.number for lock in locks[:count]])
        stages.monitor.update_whole_frames(numbers, raw, noise, decisions.bits, nulls, decided)
        return decisions


@kernel
def _observe_steady(
    done: int,
    inputs: tuple[Samples, Samples, Samples, Doubles, Flags],
    codes: Indices,
    state: SteadyState,
    outputs: phase_noise.Whitened,
) -> int:
    """Fill `outputs` further, and return how many frames they hold.

    It stops before a frame that is not steady, which leaves no trace, and after one that has taught the floor enough.
    """
    (nulls, decided, channels, noises, trusted), (raw, values, noise, dofs, mirror) = inputs, outputs
    blocks, learnt = trusted.shape[1], state.learnt
    for frame in range(done, len(nulls)):
        usable, rows, studying = trusted[frame], slice(frame * blocks, (frame + 1) * blocks), floor.studies(learnt)
        if not usable.all():
            return frame
        upper, boost, lower, lower_noise = despread.sidebands(
            nulls[frame], decided[frame], learnt.weights, channels[frame], state.plan, studying or state.needs_mirror
        )
        profile, far = floor.far_powers(upper, boost, learnt)
        level, snr, block_level, dof, _, lumps = floor.assess(upper, profile, far, usable, learnt.limits)
        if lumps or harmonics.worth_cancelling(state.watch, snr, level, profile, usable, codes, noises[frame]):
            return frame
        cells = upper, lower, lower_noise, level, profile, channels[frame]
        if studying:
            lesson = floor.quiet_shape(learnt, upper, profile, snr, level, block_level, usable)
            if lesson.changed or not drift.study_if_still(state.drift, upper, snr, usable):
                return frame
            floor.learn(learnt, lesson)
            census.study(state.census, snr, usable)
            phase_noise.study(state.whitener, cells, snr, usable)
        learnt.progress.frames += 1
        harmonics.keep_watch(state.watch, snr, level, usable, codes)
        floor.widen(dof, learnt.progress, far, snr, usable, learnt.limits, upper.shape[2], learnt.qam_spread)
        out = raw[rows], values[rows], noise[rows], dofs[rows], mirror[rows]
        phase_noise.shrink(cells, dof, usable, codes, state.whitener, out)
        if floor.is_due(learnt):
            return frame + 1
    return len(nulls)
