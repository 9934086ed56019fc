"""Looks at every address a few times in each packet's length, and keeps count of the energy that nothing explains."""

from collections.abc import Iterable

import numpy as np

from dsp.channel.impairments import complex_noise
from dsp.compiled.kernel import Flags, Samples
from dsp.receiver.search.excess import excess
from dsp.receiver.search.glance import Glance
from dsp.receiver.search.scan import Scan, Scanner
from dsp.receiver.tags.cancel.canceller import Cleaned, Preview
from dsp.receiver.tags.cancel.echoes import Echoes
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform

_LOOK_BLOCKS, _PERIOD_BLOCKS = 16, 48  # the shortest packet, of 60 blocks, then holds most of a look
# Most looks end after a glance at their first quarter. Some are whole at first and after a trial, and later one in so
# many: those find the tags that are too faint for a glance.
_GLANCE_SHARE, _FIRST_WHOLE_LOOKS, _WHOLE_LOOKS = 4, 8, 16
_DRIFT, _SURE = 1.5, 8.0  # of Page's cumulative-sum test, in the noise's standard deviations
# While a strong tag is being learnt, cancelling it leaves specks on its code. So there, faint energy must last.
_DWARFED, _FAINT, _DWARFED_STEP = 0.05, 20.0, 1.5
_ACTIVE = 3.5  # deviations in one look
# Which of a tag and its mirror is taken for the source. Together they must not outweigh a third harmonic's 1 / 9.
_KNOWN_ODDS, _POSITIVE_ODDS = 3.0, 1.5
# Tags that hold much of the nulls' power hide the weaker ones until they are cancelled, which is costly. Above the
# first share that is done for every look, and above the second while there is news. It is always done for one look in
# so many, as the direct link's phase noise hides tags too.
_MASKING, _DIMMING, _DEEP_LOOKS = 0.8, 0.4, 32
_WANTED_SHARE = 0.9  # of what cancelling takes: the rest is harmonics
_SHARE_MEMORY = 0.97  # from look to look, since a glance may fall in an on/off tag's zeros


class Nominator:
    """The last frames of each period are a look. The arrays are [code, shift], and are those of the last whole look.

    Attributes:
        known: the addresses of the tags that are known, for the caller to set.
        attentive: every look must be whole, for the caller to set.
        active_blocks: all in which there seems to have been unexplained energy.
        sure: there is something that noise and the other tags do not explain.
        masked: the next look should be at what is left after cancelling the direct link and the tags.
    """

    def __init__(self, waveform: Waveform) -> None:
        self._waveform, self._scanner, size = waveform, Scanner(waveform), waveform.blocks_per_frame
        self.look_frames, self.period_frames = max(_LOOK_BLOCKS // size, 1), max(_PERIOD_BLOCKS // size, 1)
        self._scans: list[tuple[Scan, float]] = []
        shape = waveform.code_length, len(self._scanner.shifts)
        self._possible = waveform.codes.for_tags[:, None] & (self._scanner.groups > 0)
        self._evidence, self.deviations, self.energy, self.active_blocks = np.zeros((4, *shape))
        self.known, self.sure, self.active, self.explained, self._nowhere = np.zeros((5, *shape), bool)
        self._period_blocks = self.period_frames * size
        self._glance = Glance(self._possible, self._scanner.groups, self._period_blocks)
        self._glance_blocks = self.look_frames * size // _GLANCE_SHARE
        self.masked, self.attentive, self._ended, self._whole = False, False, False, True
        self._looks, self._share, self._whole_until = 0, 0.0, _FIRST_WHOLE_LOOKS

    def covers(self, address: Address) -> bool:
        return abs(address.shift) <= self._scanner.shifts.item(-1)

    def place(self, address: Address) -> tuple[int, int]:
        return address.code, (address.shift - self._scanner.shifts.item(0)) // 2

    def flags(self, addresses: Iterable[Address]) -> Flags:
        flags = np.zeros_like(self._possible)
        for address in filter(self.covers, addresses):
            flags[self.place(address)] = True
        return flags

    def addresses(self, chosen: Flags) -> Iterable[Address]:
        """The strongest first."""
        codes, places = np.nonzero(chosen & self._possible)
        order = np.argsort(-self.energy[codes, places], kind="stable")
        return map(Address, codes[order].tolist(), self._scanner.shifts[places[order]].tolist())

    def glance(self, nulls: Samples, incident: Samples, preview: Preview | None) -> bool:
        """Offer each frame of a look, [symbol, carrier]. Return whether `add_frame` wants it.

        `preview` cancels the known tags, should they mask the others.
        """
        waveform, self._whole = self._waveform, self._whole or self.attentive
        if self._whole or self._ended:
            return self._whole
        blocks = self._glance_blocks - len(self._scans) * waveform.blocks_per_frame
        nulls, incident = nulls[: blocks * waveform.code_length], incident[: blocks * waveform.code_length]
        latest = self._scan(nulls, incident, preview(nulls, incident) if preview and self.masked else None)
        if blocks > waveform.blocks_per_frame:
            self._scans.append(latest)
            return False
        scan, left = _joined([*self._scans, latest])
        self._whole, tag_energy = self._glance.judge(scan, self.known, self.active_blocks)
        if not self._whole:
            self._count(tag_energy, left, news=False)
        self._ended = not self._whole
        return self._whole

    def add_frame(self, nulls: Samples, incident: Samples, cleaned: Cleaned | None) -> None:
        self._scans.append(self._scan(nulls, incident, cleaned))

    def end_look(self) -> bool:
        """Return whether it was whole."""
        taken, self._scans, self._ended = self._scans, [], False
        if not self._whole or len(taken) < self.look_frames:  # or a frame came twice
            self.sure = self.active = self.explained = self._nowhere
            self._whole = self._is_next(_WHOLE_LOOKS)
            return False
        (scan, left), groups = _joined(taken), self._scanner.groups
        odds = np.where(self.known, _KNOWN_ODDS, 1.0) * np.where(self._scanner.shifts > 0, _POSITIVE_ODDS, 1.0)
        self.deviations, self.explained, self.energy, _ = found = excess(scan, groups, odds)
        self._glance.get_used_to(found)
        dwarfed = (self.energy < _DWARFED * self.energy.max(axis=1, keepdims=True)) & (self.deviations < _FAINT)
        steps = np.minimum(self.deviations - _DRIFT, np.where(dwarfed, _DWARFED_STEP, np.inf))
        self._evidence = np.clip(self._evidence + steps, 0, _SURE)
        self.sure = (self._evidence == _SURE) & self._possible
        self.active = self.sure | (self.deviations > _ACTIVE)
        news = bool((self._evidence[self._possible & ~self.known] > _SURE / 2).any())
        self.active_blocks += self.active * self._period_blocks
        self._count(((self.energy - 1) * groups)[self.active & self._possible].sum(), left, news)
        if self.attentive:
            self._whole_until = self._looks + _FIRST_WHOLE_LOOKS
        self._whole = news or self._looks < self._whole_until or self._is_next(_WHOLE_LOOKS)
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

    def _count(self, tag_energy: float, left: float, news: bool) -> None:
        """Close a look's accounts, and choose what the next one looks at."""
        waveform, self._looks = self._waveform, self._looks + 1
        share = left * tag_energy / (waveform.code_length * waveform.active_carriers)
        self._share = max(share, _WANTED_SHARE * (1 - left), _SHARE_MEMORY * self._share)
        news = news and (self.masked or self._share > _DIMMING)
        after_trial = self._looks == self._whole_until - _FIRST_WHOLE_LOOKS + 1  # its tag may hide another
        self.masked = bool(
            self._share > _MASKING or news or after_trial or self._looks == 1 or self._is_next(_DEEP_LOOKS)
        )

    def _is_next(self, period_looks: int) -> bool:
        """Whether the next look is the last of such a period. That is where a batch ends anyway, by default."""
        return (self._looks + 1) % period_looks == 0


def _joined(scans: list[tuple[Scan, float]]) -> tuple[Scan, float]:
    if len(scans) == 1:
        return scans[0]
    cells, powers, _ = zip(*(scan for scan, _ in scans), strict=True)
    joined = scans[0][0]._replace(cells=np.concatenate(cells), block_powers=np.concatenate(powers))
    return joined, sum(left for _, left in scans) / len(scans)
