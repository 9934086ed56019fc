"""The detection stage: each listened tag's symbols, from the cells of its shift."""

import math
from functools import reduce

import numpy as np

from dsp.compiled.kernel import Indices, Samples
from dsp.receiver.tags.decisions import MEASUREMENT, TagDecisions
from dsp.receiver.tags.detect import on_off
from dsp.receiver.tags.detect.combiner import Combiner
from dsp.receiver.tags.detect.matched import MatchedDetector
from dsp.receiver.tags.detect.observation import observe
from dsp.receiver.tags.detect.on_off import Detector
from dsp.receiver.tags.detect.phase_loops import PhaseLoops
from dsp.receiver.tags.detect.sideband import Sideband
from dsp.receiver.tags.registry import Roster
from dsp.waveform.numerology import Waveform

_FOUND_PFA = 1e-3
_KEYED_THRESHOLD = math.log(1e3)  # noise alone lifts the matched filter's power so far in one block of 1000


class Detection:
    """The `detector` decides the on/off tags that are `listed`, by key, and the matched detector the other ones.

    The phase-keyed tags are demodulated coherently.

    Attributes:
        keeps_observation: it must be made for every tag, and whole, whatever the detector needs.
    """

    def __init__(self, waveform: Waveform, detector: Detector, listed: set[int]) -> None:
        self._frame_blocks, self._detector, self._listed = waveform.blocks_per_frame, detector, listed
        self._for_found, self._roster = MatchedDetector(_FOUND_PFA), Roster({})
        self._parts = self._split(self._roster)
        self.keeps_observation, self._codes = False, waveform.codes
        self._combiner, self._phase_loops = Combiner(waveform), PhaseLoops(waveform)

    @property
    def pfa(self) -> float:
        """The on/off tags' false-alarm target. A user's detector need not say, and is then taken to be a poor one."""
        return getattr(self._detector, "pfa", 1e-2)

    @property
    def needs_mirror(self) -> bool:
        return self.keeps_observation or getattr(self._detector, "needs_mirror", True)

    def decide(
        self, first_number: int, sidebands: dict[int, Sideband], direct: Samples, roster: Roster
    ) -> TagDecisions:
        """In the blocks that are usable on every shift."""
        blocks = reduce(np.logical_and, [sideband.floor.usable for sideband in sidebands.values()]).ravel().nonzero()[0]
        decisions = _undecided(roster, blocks)
        if roster is not self._roster:
            self._roster, self._parts = roster, self._split(roster)
        listed_keyed, listed_on_off, found_on_off = self._parts
        if self.keeps_observation or not listed_keyed:
            decisions.despread, decisions.observation = observe(sidebands, direct, blocks, roster, roster)
        for own, detector in (listed_on_off, self._detector), (found_on_off, self._for_found):
            if len(blocks) and own:
                self._detect_on_off(decisions, own, detector, sidebands, direct)
        if len(blocks) and roster.phase_keyed:
            self._demodulate(decisions, sidebands, first_number)
        if not self._codes.walsh:  # parting the codes has scaled each tag's cell
            for name in ("power", "noise"):
                decisions.measurements[name] *= self._codes.noise_gain[roster.codes]
        return decisions

    def _split(self, roster: Roster) -> tuple[Roster, Roster, Roster]:
        listed = np.array([key in self._listed for key in roster.keys], bool)
        return (
            roster.part(listed & roster.keyed),
            roster.part(listed & ~roster.keyed),
            roster.part(~listed & ~roster.keyed),
        )

    def _detect_on_off(
        self, decisions: TagDecisions, own: Roster, detector: Detector, sidebands: dict[int, Sideband], direct: Samples
    ) -> None:
        blocks = decisions.blocks
        despread, observation, columns = decisions.despread, decisions.observation, _columns(own, decisions.roster)
        if despread is None or observation is None or len(own) < len(decisions.roster):
            despread, observation = observe(sidebands, direct, blocks, own, decisions.roster)
        statistic, threshold, llr = on_off.ask(detector, observation, blocks // self._frame_blocks)
        decisions.statistic[:, columns], decisions.threshold[:, columns] = statistic, threshold
        decisions.bits[:, columns] = decisions.symbols[:, columns] = bits = statistic > threshold
        if llr is not None:
            decisions.llr = np.full_like(decisions.statistic, np.nan)
            decisions.llr[:, columns] = llr
        heard = np.empty(len(own), np.float32)
        for shift, alike in own.by_shift.items():
            heard[alike.columns] = sidebands[shift].heard.sum()
        places = blocks % self._frame_blocks, blocks
        on_off.measure(despread, observation.floor, bits, *places, own.columns, heard, decisions.measurements)

    def _demodulate(self, decisions: TagDecisions, sidebands: dict[int, Sideband], first_number: int) -> None:
        own = decisions.roster.phase_keyed
        columns = _columns(own, decisions.roster)
        matched, noise = self._combiner.combine(sidebands, decisions.blocks, own)
        followed = self._phase_loops.follow(first_number, decisions.blocks, matched, noise, own)
        if len(own) == len(decisions.roster):  # records are slow to copy
            decisions.soft, decisions.symbols, decisions.measurements = followed
        else:
            decisions.soft[:, columns], decisions.symbols[:, columns], decisions.measurements[:, columns] = followed
        statistic = (matched.real**2 + matched.imag**2) / noise
        decisions.statistic[:, columns], decisions.threshold[:, columns] = statistic, _KEYED_THRESHOLD
        decisions.bits[:, columns] = statistic > np.float32(_KEYED_THRESHOLD)


def _columns(part: Roster, whole: Roster) -> Indices | slice:
    return part.columns if len(part) < len(whole) else slice(None)  # which is faster


def _undecided(roster: Roster, blocks: Indices) -> TagDecisions:
    shape = len(blocks), len(roster)
    return TagDecisions(
        roster,
        blocks,
        observation=None,
        despread=None,
        statistic=np.empty(shape, np.float32),
        threshold=np.empty(shape, np.float32),
        bits=np.empty(shape, bool),
        symbols=np.empty(shape, np.uint8),
        soft=np.zeros(shape, np.complex64),
        llr=None,
        measurements=np.zeros(shape, MEASUREMENT),
    )
