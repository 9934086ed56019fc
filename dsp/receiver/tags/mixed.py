"""Tags of any modulation and shift in one frame.

All of them are fitted and parted. The phase-keyed ones then go to the tracker. The on/off ones go through the paper's
stages, one shift at a time, with the other shifts cancelled and the data moved so that their shift looks like 1.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dsp.compiled.kernel import Flags, Indices, Samples
from dsp.receiver.primary.equaliser import Equalised
from dsp.receiver.tags.coherent.cells import in_band
from dsp.receiver.tags.coherent.separator import Parted, Separator
from dsp.receiver.tags.coherent.tracker import PhaseTracker
from dsp.receiver.tags.detection import detect, observed_part
from dsp.receiver.tags.detectors import Despread, Detector
from dsp.receiver.tags.harmonics import shift_turns
from dsp.receiver.tags.on_off import Incident, OnOffStages
from dsp.receiver.tags.results import TagDecisions, TagStatus
from dsp.waveform.address import TAG_BITS_PER_SYMBOL, Address
from dsp.waveform.numerology import Waveform

_HEARD = math.log(1e3)  # noise alone lifts the matched filter's power so far over its mean in one block of 1000
_CENSUS_FRAMES = 4  # with no on/off tag at shift 1, those stages run in one frame of so many, to count the codes


class MixedTags:
    def __init__(
        self,
        waveform: Waveform,
        addresses: Sequence[Address],
        modulations: Sequence[str],
        detector: Detector,
        cancel_harmonics: bool,
    ) -> None:
        if len(set(addresses)) < len(addresses) or any(address.shift % 2 == 0 for address in addresses):
            names = ", ".join(address.name for address in addresses)
            raise ValueError(f"addresses must all differ and have odd shifts, not {names}")
        self._waveform, self._addresses, self._detector = waveform, list(addresses), detector
        codes, shifts = np.array(addresses, np.int64).T
        self._codes, self._shifts = codes, shifts
        keyed = np.array([name != "ook" for name in modulations])
        self._keyed, self._on_off = np.flatnonzero(keyed), np.flatnonzero(~keyed)
        self._separator = Separator(waveform, codes, shifts, ~keyed, cancel_harmonics)
        bits = np.array([TAG_BITS_PER_SYMBOL[name] for name in modulations], np.int64)
        self._tracker = PhaseTracker(waveform, bits[keyed])
        restarted = replace(waveform, shift="restart")
        # Tags are named by their columns in a frame's arrays.
        self._on_off_columns = {
            shift: np.flatnonzero(~keyed & (shifts == shift)) for shift in {1, *shifts[~keyed].tolist()}
        }
        self._stages = {
            shift: OnOffStages(restarted, codes[own], detector, cancel_harmonics)
            for shift, own in self._on_off_columns.items()
        }
        self.census = self._stages[1].census

    def decide(self, frame_number: int, equalised: Equalised, noise: float, trusted: Flags) -> TagDecisions:
        nulls, decided = equalised.nulls, equalised.decided
        if self._waveform.shift == "free":
            data_turns, null_turns = shift_turns(self._waveform)
            nulls, decided = nulls * null_turns, decided * data_turns
        blocks, symbols = np.flatnonzero(trusted), trusted.repeat(self._waveform.code_length)
        if not len(blocks):
            return self._blank(blocks)
        direct, whole = equalised.channels, trusted.all()
        self._separator.fit(*((nulls, decided) if whole else (nulls[symbols], decided[symbols])))

        observed = {}
        for shift, stages in self._stages.items():
            if len(self._on_off_columns[shift]) or frame_number % _CENSUS_FRAMES == 0:
                alone = nulls.copy()
                alone[symbols] = self._separator.alone(shift)
                incident, mirrored = (self._moved(decided, direct, offset) for offset in (shift, 2 - shift))
                observation = stages.observe(alone, incident, noise, trusted, mirrored if shift != 1 else None)
                if len(self._on_off_columns[shift]):
                    observed[shift] = observation, alone, incident

        parted = self._separator.finish(direct if len(direct) == 1 else direct[blocks])
        decisions = self._demodulate(frame_number, blocks, parted)
        decisions.observation.channel = direct.take(blocks, axis=0, mode="clip")
        if observed:
            decisions = self._detect(decisions, {shift: seen[0] for shift, seen in observed.items()})
        for shift, (_, alone, incident) in observed.items():
            own = _part(decisions, slice(None), self._on_off_columns[shift])
            self._stages[shift].monitor.update(frame_number, own, alone, incident.decided)
        return decisions

    def status(self) -> list[TagStatus]:
        statuses, groups = {}, self._separator.groups
        for index, column in enumerate(self._keyed.tolist()):
            address = self._addresses[column]
            if measured := self._tracker.measured(index):
                level_db, snr_db, ber, error_hz = measured
                statuses[column] = TagStatus(address, True, level_db, None, error_hz, snr_db, ber)
            else:
                statuses[column] = TagStatus(address, False, None, None, None)
        for shift, stages in self._stages.items():
            for column, status in zip(self._on_off_columns[shift].tolist(), stages.status(), strict=True):
                if status.level_db is not None:  # it is a mean over all the nulls, and some hold no echo
                    share = groups.heard[groups.shifts == shift].sum() / self._waveform.active_carriers
                    status = replace(status, level_db=status.level_db - 10 * math.log10(share))
                statuses[column] = status
        for column, address in enumerate(self._addresses):
            status = statuses[column]
            late_us = self._separator.overtones.timing_error_us(column) if status.present else None
            error_hz = status.frequency_error_hz and status.frequency_error_hz * math.copysign(1, address.shift)
            statuses[column] = replace(status, address=address, timing_error_us=late_us, frequency_error_hz=error_hz)
        return [statuses[column] for column in range(len(statuses))]

    def _demodulate(self, frame_number: int, blocks: Indices, parted: Parted) -> TagDecisions:
        """Every tag as the separator left it, and the phase-keyed ones decided."""
        (matched, noise, cells, floor), shape = parted, parted.matched.shape
        statistic, threshold = (matched.real**2 + matched.imag**2) / noise, np.full(shape, _HEARD, np.float32)
        floor_dof = np.full(shape[0], 2.0 * self._waveform.code_length * (cells.shape[2] - 1))
        observation = Despread(cells, floor, floor_dof, np.zeros(shape, np.complex64))
        observation.codes, observation.shifts = self._codes, self._shifts
        decisions = TagDecisions(blocks, observation, cells, statistic, threshold, statistic > threshold)
        if not len(self._on_off):
            decisions.soft, decisions.phases = self._tracker.follow(frame_number, blocks, matched, noise)
        elif len(keyed := self._keyed):
            decisions.soft, decisions.phases = np.zeros(shape, np.complex64), np.zeros(shape, np.uint8)
            decisions.soft[:, keyed], decisions.phases[:, keyed] = self._tracker.follow(
                frame_number, blocks, matched.take(keyed, axis=1), noise.take(keyed, axis=1)
            )
        return decisions

    def _detect(self, fitted: TagDecisions, observed: dict[int, tuple[Indices, Samples, Despread]]) -> TagDecisions:
        """Decide the on/off tags, and keep only the blocks that every shift could use."""
        usable = np.logical_and.reduce([np.isin(fitted.blocks, blocks) for blocks, _, _ in observed.values()])
        decisions = _part(fitted, np.flatnonzero(usable), slice(None))
        merged = decisions.observation
        for shift, (blocks, raw, despread) in observed.items():
            rows, own = blocks.searchsorted(decisions.blocks), self._on_off_columns[shift]
            decisions.raw[:, own], merged.values[:, own] = raw[rows], despread.values[rows]
            merged.floor[:, own] = despread.floor[rows]
            merged.floor_dof = np.minimum(merged.floor_dof, despread.floor_dof[rows])
            if merged.mirror is not None and despread.mirror is not None:
                merged.mirror[:, own] = despread.mirror[rows]
        own = self._on_off
        on_off = _part(decisions, slice(None), own)
        on_off = detect(self._detector, on_off.blocks, on_off.raw, on_off.observation)
        decisions.statistic[:, own], decisions.threshold[:, own] = on_off.statistic, on_off.threshold
        if on_off.llr is not None:
            decisions.llr = np.full_like(decisions.statistic, np.nan)
            decisions.llr[:, own] = on_off.llr
        for shift in observed:
            decisions.threshold[:, self._on_off_columns[shift]] *= self._separator.crowding(shift)
        decisions.bits = decisions.statistic > decisions.threshold
        if decisions.phases is not None:
            decisions.phases[:, own] = decisions.bits[:, own]
        return decisions

    def _blank(self, blocks: Indices) -> TagDecisions:
        cells = np.zeros((0, len(self._addresses), self._waveform.active_carriers), np.complex64)
        observation = Despread(cells, cells.real.copy(), np.zeros(0), cells[:, :, 0])
        decisions = detect(self._detector, blocks, cells, observation)
        decisions.soft = cells[:, :, 0] if len(self._keyed) else None
        return decisions

    def _moved(self, decided: Samples, direct: Samples, offset: int) -> Incident:
        """A null on which no echo lands is given other data, so that it holds plain noise, and no direct link."""
        if offset == 1:
            return Incident(decided, direct)
        active = self._waveform.active
        lane, first, stop = in_band(offset, len(active))
        sources = np.roll(np.arange(len(active)), lane)[active]
        lands = active[sources] & (first <= sources) & (sources < stop)
        columns = np.maximum(np.cumsum(active)[sources] - 1, 0)
        return Incident(decided.take(columns, axis=1), direct.take(columns, axis=1) * lands)


def _part(decisions: TagDecisions, rows: Indices | slice, columns: Indices | slice) -> TagDecisions:
    """A copy of some blocks, or of some tags."""

    def cut(values: np.ndarray) -> np.ndarray:
        return np.array(values[rows, columns], order="C")

    soft, phases = (None if it is None else cut(it) for it in (decisions.soft, decisions.phases))
    observation = observed_part(decisions.observation, rows, columns)
    arrays = cut(decisions.raw), cut(decisions.statistic), cut(decisions.threshold), cut(decisions.bits)
    return TagDecisions(decisions.blocks[rows], observation, *arrays, soft, phases)
