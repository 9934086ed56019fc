"""Looks at every address a few times in each packet's length, and keeps count of the energy that nothing explains."""

from collections.abc import Iterable

import numpy as np

from dsp.channel.impairments import complex_noise
from dsp.compiled.kernel import Flags, Samples
from dsp.receiver.search.excess import excess
from dsp.receiver.search.glance import Glance
from dsp.receiver.search.scan import Scan, Scanner
from dsp.receiver.search.schedule import LookSchedule
from dsp.receiver.tags.cancel.canceller import Cleaned, Preview
from dsp.receiver.tags.cancel.echoes import Echoes
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform

_LOOK_BLOCKS, _PERIOD_BLOCKS = 16, 48  # the shortest packet, of 60 blocks, then holds most of a look
_GLANCE_SHARE = 4  # most looks end after a glance at their first quarter
_DRIFT, _SURE = 1.5, 8.0  # of Page's cumulative-sum test, in the noise's standard deviations
# While a strong tag is being learnt, cancelling it leaves specks on its code. So there, faint energy must last.
_DWARFED, _FAINT, _DWARFED_STEP = 0.05, 20.0, 1.5
_ACTIVE = 3.5  # deviations in one look
# Which of a tag and its mirror is taken for the source. Together they must not outweigh a third harmonic's 1 / 9.
_KNOWN_ODDS, _POSITIVE_ODDS = 3.0, 1.5


class Nominator:
    """The last frames of each period are a look. The arrays are [code, shift], and are those of the last whole look.

    Attributes:
        known: the addresses of the tags that are known, for the caller to set.
        attentive: every look must be whole, for the caller to set.
        active_blocks: all in which there seems to have been unexplained energy.
        sure: there is something that noise and the other tags do not explain.
    """

    def __init__(self, waveform: Waveform) -> None:
        self._waveform, self._scanner, size = waveform, Scanner(waveform), waveform.blocks_per_frame
        self.look_frames, self.period_frames = max(_LOOK_BLOCKS // size, 1), max(_PERIOD_BLOCKS // size, 1)
        self._scans: list[tuple[Scan, float]] = []
        shape = waveform.code_length, len(self._scanner.shifts)
        self._possible = waveform.codes.for_tags[:, None] & (self._scanner.groups > 0)
        self._evidence, self.deviations, self.energy, self.active_blocks = np.zeros((4, *shape))
        self.known, self.sure, self.active, self.explained, self._nowhere = np.zeros((5, *shape), bool)
        self._period_blocks, self._block_points = (
            self.period_frames * size,
            waveform.code_length * waveform.active_carriers,
        )
        self._shift_odds = np.where(self._scanner.shifts > 0, _POSITIVE_ODDS, 1.0)
        self._glance = Glance(self._possible, self._scanner.groups, self._period_blocks)
        self._glance_blocks = self.look_frames * size // _GLANCE_SHARE
        self.schedule, self.attentive, self._ended = LookSchedule(), False, False

    def covers(self, address: Address) -> bool:
        return abs(address.shift) <= self._scanner.shifts.item(-1)

    def place(self, address: Address) -> tuple[int, int]:
        return address.code, (address.shift - self._scanner.shifts.item(0)) // 2

    def flags(self, addresses: Iterable[Address]) -> Flags:
        flags = np.zeros(self._possible.shape, bool)
        for address in filter(self.covers, addresses):
            flags[self.place(address)] = True
        return flags

    def addresses(self, chosen: Flags) -> Iterable[Address]:
        """The strongest first."""
        codes, places = (chosen & self._possible).nonzero()
        if not len(codes):
            return ()
        order = np.argsort(-self.energy[codes, places], kind="stable")
        return map(Address, codes[order].tolist(), self._scanner.shifts[places[order]].tolist())

    def glance(self, nulls: Samples, incident: Samples, preview: Preview | None) -> bool:
        """Offer each frame of a look, [symbol, carrier]. Return whether `add_frame` wants it.

        `preview` cancels the known tags, should they mask the others.
        """
        waveform, schedule = self._waveform, self.schedule
        schedule.whole |= self.attentive
        if schedule.whole or self._ended:
            return schedule.whole
        blocks = self._glance_blocks - len(self._scans) * waveform.blocks_per_frame
        nulls, incident = nulls[: blocks * waveform.code_length], incident[: blocks * waveform.code_length]
        latest = self._scan(nulls, incident, preview(nulls, incident) if preview and schedule.masked else None)
        if blocks > waveform.blocks_per_frame:
            self._scans.append(latest)
            return False
        scan, left = _joined([*self._scans, latest])
        schedule.whole, tag_energy = self._glance.judge(scan, self.known, self.active_blocks)
        if not schedule.whole:
            schedule.count(tag_energy / self._block_points, left)
            self._ended = True
        return schedule.whole

    def add_frame(self, nulls: Samples, incident: Samples, cleaned: Cleaned | None) -> None:
        self._scans.append(self._scan(nulls, incident, cleaned))

    def end_look(self) -> bool:
        """Return whether it was whole."""
        taken, self._scans, self._ended = self._scans, [], False
        if not self.schedule.whole or len(taken) < self.look_frames:  # or a frame came twice
            self.sure = self.active = self.explained = self._nowhere
            self.schedule.after_glance()
            return False
        (scan, left), groups = _joined(taken), self._scanner.groups
        odds = np.where(self.known, _KNOWN_ODDS, 1.0) * self._shift_odds
        self.deviations, self.explained, self.energy, _ = found = excess(scan, groups, odds)
        self._glance.get_used_to(found)
        dwarfed = (self.energy < _DWARFED * self.energy.max(axis=1, keepdims=True)) & (self.deviations < _FAINT)
        steps = np.minimum(self.deviations - _DRIFT, np.where(dwarfed, _DWARFED_STEP, np.inf))
        self._evidence = np.minimum(np.maximum(self._evidence + steps, 0), _SURE)
        self.sure = (self._evidence == _SURE) & self._possible
        self.active = self.sure | (self.deviations > _ACTIVE)
        news = bool((self._evidence[self._possible & ~self.known] > _SURE / 2).any())
        self.active_blocks += self.active * self._period_blocks
        tag_energy = float(((self.energy - 1) * groups)[self.active & self._possible].sum())
        self.schedule.count(tag_energy / self._block_points, left, news)
        self.schedule.after_whole_look(news, self.attentive)
        return True

    def rehearse(self) -> None:
        """Run each kernel once, so that it is compiled or loaded."""
        waveform, rng = self._waveform, np.random.default_rng(0)
        cells = np.ones((1, waveform.blocks_per_frame, waveform.code_length), np.complex64)
        grid = complex_noise(rng, cells.size * waveform.active_carriers).reshape(cells.size, -1)
        echoes = {1: Echoes(cells, grid[None, : waveform.code_length], cells.real, np.ones(1))}
        scan = self._scanner.scan(grid, grid, echoes)
        self._glance.judge(scan, self.known, self.active_blocks.copy())
        excess(scan, self._scanner.groups, np.ones(self.known.shape))

    def _scan(self, nulls: Samples, incident: Samples, cleaned: Cleaned | None) -> tuple[Scan, float]:
        """With the share of the nulls' power that cancelling has left."""
        if cleaned is None:
            return self._scanner.scan(nulls, incident, {}), 1.0
        scan, before = self._scanner.scan(cleaned.nulls, incident, cleaned.echoes), np.vdot(nulls, nulls).real
        return scan, scan.null_power * nulls.size / float(before) if before else 1.0


def _joined(scans: list[tuple[Scan, float]]) -> tuple[Scan, float]:
    if len(scans) == 1:
        return scans[0]
    cells, powers, _ = zip(*(scan for scan, _ in scans), strict=True)
    joined = scans[0][0]._replace(cells=np.concatenate(cells), block_powers=np.concatenate(powers))
    return joined, sum(left for _, left in scans) / len(scans)
