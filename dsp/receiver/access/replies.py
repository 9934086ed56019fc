"""Reads all the replies of a slot, by iterative interference cancellation.

Each round despreads what the last one left, and demodulates the cells that stand out. Then all the tags are fitted and
cancelled: by their known symbols if the CRC has held, and else by soft decisions, so that a strong tag that cannot be
read hides no weak one. A reply under a stronger one on its address is read a round after that.
"""

import math
from typing import NamedTuple

import numpy as np

from dsp.access.reports import HeardReply
from dsp.compiled.kernel import Flags, Samples, select
from dsp.receiver.access.cells import Spreader, cell_shifts
from dsp.receiver.access.checks import Checked, are_promising, check
from dsp.receiver.access.echoes import Echoes, Tags, fit, spread
from dsp.receiver.access.gains import QUARTER_TURNS, TINY, gain_follower
from dsp.receiver.access.guesses import find_copies, find_peaks, guess, may_stand_out, second_peaks
from dsp.waveform.access.downlink import usable_shifts
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform

_MOST_ROUNDS = 5  # more read a few more in a crowd, but the downlink cannot acknowledge those
# A round has gained if it has read this share of the replies, or the noise has come down to that.
_LEAST_NEWS, _PROGRESS = 0.15, 0.8
_KEYED_MISFIT = 0.17  # an Es/N0 of 7.7 dB
_LEAST_SNR = 2.0  # of a cell that is taken for a tag
# A two-state switch echoes alike at both signs of its shift. The sign that is not open is taken for the tag's.
_MIRROR_ODDS = 2.0


class Addresses(NamedTuple):
    """Each is [code, place]."""

    open: Flags  # that a tag may have drawn
    held: Flags  # by a fixed tag, or by grant


class Decoded(NamedTuple):
    replies: list[HeardReply]
    doubtful: set[str]  # the IDs among them that should be read once more before they are believed
    unread: Flags  # [code, place], the open addresses on which a tag is still seen


class SlotDecoder:
    """The grids are [block, chip, carrier], over a reply's blocks or the first of them.

    Args:
        link_noise: the power on a subcarrier of the direct link's own noise, which is not white.

    Attributes:
        seen: [code, place], where a tag has stood out above that.
    """

    def __init__(
        self, waveform: Waveform, nulls: Samples, data: Samples, addresses: Addresses, link_noise: float
    ) -> None:
        self._waveform, self._nulls, self._addresses = waveform, nulls, addresses
        self._least_power, shifts = link_noise / waveform.code_length, cell_shifts(waveform)
        self._spreader, self._follower = Spreader(waveform, data), gain_follower(waveform, len(nulls))
        self._watched = np.flatnonzero(np.isin(shifts, usable_shifts(waveform)) | addresses.held.any(axis=0))
        self._columns = np.searchsorted(self._watched, np.arange(len(shifts)))  # by place
        self._heard: list[tuple[Checked, Address]] = []
        none = np.zeros(0, int)
        self._known = Tags(none, none, np.zeros((0, len(nulls)), np.complex64), np.zeros(0, np.float32))
        self._echoes: Echoes | None = None  # the known tags' come first
        self.seen = np.zeros_like(addresses.open)
        self._despread(nulls)

    def glance(self) -> bool:
        """Whether there is a tag on an open address that nobody holds."""
        if not self._demodulate():
            return False
        dimensions = self._waveform.code_length * self._waveform.active_carriers
        if not self._unread_cells().any() and self._peaks.powers.sum() > (1 - _PROGRESS) * self._noise * dimensions:
            self._cancel(self._fit())  # strong tags elsewhere may hide it
            self._demodulate()
        return bool(self._unread_cells().any())

    def decode(self) -> Decoded:
        last_noise, thorough = math.inf, False
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            if not self._demodulate():
                break
            news = self._read(thorough)
            gaining = news > _LEAST_NEWS * len(self._heard) or self._noise < _PROGRESS * last_noise
            if not thorough and (not gaining or rounds_left == 1):
                news, thorough = news + self._read(thorough=True), True
                gaining = news > _LEAST_NEWS * len(self._heard)
            last_noise, echoes = self._noise, self._fit()
            if not (rounds_left and gaining and (news or self._unread.any())):
                break
            self._cancel(echoes)
        powers = self._echoes.joined_powers(len(self._heard)).tolist() if self._echoes else []
        heard = [
            HeardReply(checked.reply, address, 10 * math.log10(power), 10 * math.log10(power / self._noise))
            for (checked, address), power in zip(self._heard, powers, strict=True)
        ]
        doubtful = {checked.reply.id for checked, _ in self._heard if not checked.sure}
        return Decoded(heard, doubtful, self._unread_cells())

    def echoes(self, cells: Flags) -> Samples:
        """After `decode` has read some replies: their grid, with whatever else was seen in these cells."""
        echoes = self._echoes
        assert echoes is not None
        guessed, held = np.arange(len(echoes.codes)) >= len(self._heard), self._addresses.held
        # What a guess takes for its harmonic may be a fixed tag.
        echoes = echoes._replace(weights=echoes.weights * ~(held[echoes.codes] & guessed[:, None])[:, None])
        chosen = ~guessed | (cells & ~held)[echoes.codes, echoes.places]
        return spread(self._spreader, select(echoes, chosen))

    def _despread(self, residual: Samples) -> None:
        waveform, self._spectra = self._waveform, self._spreader.despread(residual)
        # In one value of a cell, if the residual were all noise.
        power = float(np.vdot(residual, residual).real) / residual[..., 0].size / waveform.active_carriers
        self._noise = power / (waveform.code_length * waveform.active_carriers) + 1e-14

    def _demodulate(self) -> bool:
        """The cells that stand out without the known tags. Return whether there is any tag at all."""
        cells, (open_cells, held), tags = self._spreader.cells(self._spectra, self._watched), self._addresses, []
        if self._echoes is not None:
            known, guessed = (select(self._echoes, part) for part in np.s_[: len(self._heard), len(self._heard) :])
            parts = guessed.waves[..., None] * guessed.channels[:, None]
            for code, place, part in zip(guessed.codes, guessed.places, parts, strict=True):
                cells[:, code, :, self._columns[place]] += part
            self._follow_known(cells, known)
            tags.append((known.codes, known.places, known.powers, known.waves))
        codes, columns = np.nonzero(may_stand_out(cells, self._noise))
        peaks = find_peaks(codes, self._watched[columns], cells[:, codes, :, columns], self._noise)
        self._unread = np.zeros(0, bool)
        if not len(peaks.codes) and not self._heard:
            return False
        ranks = peaks.powers * np.where((held | ~open_cells)[peaks.codes, peaks.places], _MIRROR_ODDS, 1)
        tags.append((peaks.codes, peaks.places, ranks, peaks.series))
        copies, harmonics = find_copies(peaks, ranks, *map(np.concatenate, zip(*tags, strict=True)))
        self._peaks = peaks = select(peaks, ~harmonics)
        strong = peaks.powers > max(self._least_power, _LEAST_SNR * self._noise)
        self.seen[peaks.codes[strong], peaks.places[strong]] = True
        self._guesses, self._guessed = guess(peaks, self._noise, self._follower), np.ones(len(peaks.codes), bool)
        # The direct link's phase noise gathers in a few cells. But it is not keyed, and stays under a bound.
        likely = (self._guesses.misfits < _KEYED_MISFIT) | strong
        self._unread = open_cells[peaks.codes, peaks.places] & likely & ~copies[~harmonics]
        return True

    def _unread_cells(self) -> Flags:
        cells, unread = np.zeros_like(self._addresses.open), np.flatnonzero(self._unread)
        if len(unread):
            cells[self._peaks.codes[unread], self._peaks.places[unread]] = True
        return cells & ~self._addresses.held

    def _follow_known(self, cells: Samples, echoes: Echoes) -> None:
        """Move each one's gain, block by block, towards what its fit has left in its cell."""
        if self._heard:
            channels, symbols = echoes.channels, _symbols(self._heard)
            left = cells[:, echoes.codes, :, self._columns[echoes.places]] @ channels.conj()[..., None]
            waves = echoes.waves + left[..., 0] / (np.vecdot(channels, channels).real[:, None] + TINY)
            self._known = self._known._replace(waves=symbols * self._follower.smooth(waves * symbols.conj()).gains)

    def _read(self, thorough: bool) -> int:
        """Make known those whose CRC holds, and return how many were new."""
        peaks, shifts = self._peaks, cell_shifts(self._waveform)
        tried = np.flatnonzero(self._unread & are_promising(self._guesses.evidence, thorough))
        if not len(tried):
            return 0
        addresses = [*map(Address, peaks.codes[tried].tolist(), shifts[peaks.places[tried]].tolist())]
        before, new = {(checked.reply, address) for checked, address in self._heard}, {}
        for row, checked in check(addresses, select(self._guesses, tried), self._follower).items():
            self._unread[tried[row]] = False
            if (checked.reply, addresses[row]) not in before:  # what cancelling leaves of a strong one can be read
                new[tried[row]] = checked, addresses[row]
        if cells := list(new):
            symbols, self._guessed[cells] = _symbols(list(new.values())), False
            waves = symbols * self._follower.smooth(self._guesses.series[cells] * symbols.conj()).gains
            tags = Tags(peaks.codes[cells], peaks.places[cells], waves, np.ones(len(cells), np.float32))
            self._heard, self._known = self._heard + list(new.values()), _joined(self._known, tags)
        return len(new)

    def _fit(self) -> Echoes:
        peaks, waves = self._peaks, self._guesses.waves
        first, under = Tags(peaks.codes, peaks.places, waves, peaks.trust), second_peaks(peaks, waves, self._noise)
        second = Tags(under.codes, under.places, under.series, under.trust)
        tags = _joined(self._known, select(first, self._guessed), second)
        self._echoes = fit(self._spreader, self._spectra, self._echoes, tags, self._noise)
        return self._echoes

    def _cancel(self, echoes: Echoes) -> None:
        self._despread(self._nulls - spread(self._spreader, echoes))


def _symbols(heard: list[tuple[Checked, Address]]) -> Samples:
    return QUARTER_TURNS[np.array([checked.turns for checked, _ in heard])]


def _joined(*tags: Tags) -> Tags:
    return Tags(*map(np.concatenate, zip(*tags, strict=True)))
