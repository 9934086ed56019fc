"""Reads all the replies of a slot, by iterative interference cancellation.

Each round despreads what the last one left. Replies whose CRC has held are fitted again, harmonics and all, from their
known symbols. Every other cell that stands out is cancelled too, by soft decisions, so that a strong tag that cannot be
read hides no weak one. A reply under a stronger one on its address is read a round after that.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from dsp.access.reports import HeardReply
from dsp.compiled.kernel import Flags, Floats, Indices, Samples
from dsp.receiver.access.cells import Spreader, cell_shifts, overlaps, weights_of
from dsp.receiver.access.checks import Checked, check_moving, check_steady, differential_turns, quarter_turns
from dsp.receiver.access.guesses import Guesses, follow_gain, guess
from dsp.waveform.access.reply import Reply
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform

_MOST_ROUNDS, _GLANCE_BLOCKS = 8, 16
# A round is the last unless it has read this share of the replies, or the noise has come down to that.
_LEAST_NEWS, _PROGRESS = 0.1, 0.8
_STRAY_HARMONIC = 1e-3  # the power that imperfect loads are assumed to put where a perfect switch puts none
_MOST_MISFIT = 0.17  # at a lower Es/N0 than these 7.7 dB no reply is whole, so its CRC is not tried
_QUARTER_TURNS = np.array([1, 1j, -1, -1j], np.complex64)


class Decoded(NamedTuple):
    replies: list[HeardReply]
    doubtful: set[str]  # the IDs among them that should be read once more before they are believed
    echoes: Samples | None  # of those, [chip, block, carrier]; None if there is none
    collided: int  # the open addresses on which a tag is still seen


class _Known:
    """The replies that were read, in arrays over [code, reply]. A code's unused rows are zeros."""

    def __init__(self, waveform: Waveform, cells: Samples) -> None:
        codes, blocks, functions, _ = cells.shape
        self._waveform, self.heard = waveform, dict[tuple[int, int], tuple[Reply, Address]]()
        self._counts, self.doubtful = np.zeros(codes, int), set[str]()
        self._symbols, self._waves = np.zeros((2, codes, 0, blocks), np.complex64)
        self._places = np.zeros((codes, 0), int)
        self._weights = self._channels = np.zeros((codes, 0, functions), np.complex64)

    def add(self, read: list[tuple[Checked, Address]], places: Indices, series: Samples) -> None:
        """`series` is [reply, block], each one's cell combined over the functions."""
        if not read:
            return
        for checked, address in read:
            self.heard[address.code, self._counts.item(address.code)] = checked.reply, address
            self._counts[address.code] += 1
        self.doubtful.update(checked.reply.id for checked, _ in read if not checked.sure)
        more = (0, 0), (0, self._counts.max() - self._places.shape[1]), (0, 0)
        self._symbols, self._waves = np.pad(self._symbols, more), np.pad(self._waves, more)
        self._places, at = np.pad(self._places, more[:2]), tuple(np.array(list(self.heard)[-len(read) :]).T)
        symbols = _QUARTER_TURNS[np.array([checked.turns for checked, _ in read]) % 4]
        gains = follow_gain(series * symbols.conj())
        self._symbols[at], self._places[at] = symbols, places
        self._waves[at] = symbols * gains / np.sqrt(np.mean(np.abs(gains) ** 2, axis=1, keepdims=True))

    def fit(self, cells: Samples, noise: float) -> tuple[Samples, Samples]:
        """By least squares: (their weights, their part of the cells). A harmonic has its tag's channel, scaled."""
        if not self.heard:
            return np.zeros_like(cells), np.zeros_like(cells)
        waveform, waves, (codes, rows, blocks) = self._waveform, self._waves, self._waves.shape
        gram = waves.conj() @ waves.mT + np.eye(rows, dtype=np.float32) * np.float32(1e-3)
        fits = np.linalg.solve(gram, waves.conj()) @ cells.reshape(codes, blocks, -1)
        fits = fits.reshape(codes, rows, *cells.shape[2:])
        own = np.take_along_axis(fits, self._places[:, :, None, None], axis=3)[..., 0]
        self._weights, self._channels = weights, _ = weights_of(waveform, self._places, own)
        shapes = np.tensordot(weights, overlaps(waveform).T, axes=1)  # [code, row, function, place], if each ratio is 1
        powers = (weights.conj()[:, :, None] @ shapes).real
        doubts = np.float32(noise / blocks) / _harmonic_powers(waveform)[self._places][:, :, None]
        ratios = np.divide(weights.conj()[:, :, None] @ fits, powers + doubts, dtype=np.complex64)
        return self._in_time(weights[..., None] * ratios), self._in_time(shapes * ratios)

    def _in_time(self, values: Samples) -> Samples:
        """From [code, reply, function, place] to cells."""
        codes, rows, blocks = self._waves.shape
        return np.matmul(self._waves.mT, values.reshape(codes, rows, -1)).reshape(codes, blocks, *values.shape[2:])

    def follow(self, rest: Samples) -> None:
        """Move each one's gain from block to block towards what the last fit has left in its cell."""
        if not self.heard:
            return
        at = tuple(np.array(list(self.heard)).T)
        channels, symbols = self._channels[at], self._symbols[at]
        powers = np.vecdot(channels, channels).real + np.float32(1e-20)
        left = (rest[at[0], :, :, self._places[at]] @ channels.conj()[..., None])[..., 0] / powers[:, None]
        self._waves[at] = symbols * follow_gain((self._waves[at] + left) * symbols.conj())

    def report(self, noise: float) -> list[HeardReply]:
        """As of the last fit."""
        powers = np.vecdot(self._weights[..., :-1], self._weights[..., :-1]).real + 1e-20
        return [
            HeardReply(reply, address, 10 * math.log10(powers[at]), 10 * math.log10(powers[at] / noise))
            for at, (reply, address) in self.heard.items()
        ]


def decode_slot(waveform: Waveform, nulls: Samples, data: Samples, open_cells: Flags, link_noise: float) -> Decoded:
    """The grids are [chip, block, carrier], over a reply's blocks.

    Args:
        open_cells: [code, place], where replies are sought.
        link_noise: the power on a subcarrier of the direct link's own noise, which is not white.
    """
    least_power = link_noise / waveform.code_length
    if not _has_replies(waveform, nulls[:, :_GLANCE_BLOCKS], data[:, :_GLANCE_BLOCKS], open_cells, least_power):
        return Decoded([], set(), None, 0)
    spreader = Spreader(waveform, data)
    cells = spreader.despread(nulls)
    known, noise, last_noise = _Known(waveform, cells), _noise(waveform, nulls), math.inf
    for round_ in range(1, _MOST_ROUNDS + 1):
        weights, explained = known.fit(cells, noise)
        known.follow(rest := np.subtract(cells, explained))
        guesses = guess(rest, noise)
        unread = _tags_among(guesses, open_cells, least_power)
        news = _read(waveform, guesses, unread, known)
        gaining = news > _LEAST_NEWS * len(known.heard) or (unread.any() and noise < _PROGRESS * last_noise)
        if round_ == _MOST_ROUNDS or (round_ > 1 and not gaining):
            break
        last_noise, (cells, noise) = noise, _cancel(spreader, nulls, guesses, weights, explained)
    echoes = spreader.spread(known.fit(cells, noise)[0]) if known.heard else None
    return Decoded(known.report(noise), known.doubtful, echoes, int(unread.sum()) - news)


def _has_replies(waveform: Waveform, nulls: Samples, data: Samples, open_cells: Flags, least_power: float) -> bool:
    """A glance at a few blocks, which is all that an empty slot costs."""
    spreader, noise = Spreader(waveform, data), _noise(waveform, nulls)
    guesses = guess(cells := spreader.despread(nulls), noise)
    masking = guesses.powers.sum() > (1 - _PROGRESS) * noise * waveform.code_length * waveform.active_carriers
    if masking and not _tags_among(guesses, open_cells, least_power).any():
        guesses = guess(*_cancel(spreader, nulls, guesses, np.zeros_like(cells), np.zeros_like(cells)))
    return bool(_tags_among(guesses, open_cells, least_power).any())


def _cancel(
    spreader: Spreader, nulls: Samples, guesses: Guesses, weights: Samples, explained: Samples
) -> tuple[Samples, float]:
    """The cells, each without what the others have put into it, and the noise that is left.

    The last two arguments are those of the replies that are known, and are used up.
    """
    parts = weights_of(spreader.waveform, guesses.places, guesses.channels)
    for cells, channels in zip((weights, explained), parts, strict=True):
        cells[guesses.codes, :, :, guesses.places] += guesses.soft[:, :, None] * channels[:, None]
    residual = nulls - spreader.spread(weights)
    return np.add(spreader.despread(residual), explained, out=explained), _noise(spreader.waveform, residual)


def _tags_among(guesses: Guesses, open_cells: Flags, least_power: float) -> Flags:
    """The direct link's phase noise gathers in a few cells. But it is not keyed, and stays under `least_power`."""
    likely = (guesses.misfits < _MOST_MISFIT) | (guesses.powers > least_power)
    return open_cells[guesses.codes, guesses.places] & ~guesses.harmonic & likely


def _read(waveform: Waveform, guesses: Guesses, unread: Flags, known: _Known) -> int:
    """Add those whose CRC holds, and return how many were new."""
    cells, read, before = np.flatnonzero(unread), {}, set(known.heard.values())
    steady_turns, steady = quarter_turns(guesses.points[cells]), guesses.misfits[cells] < _MOST_MISFIT
    moving_turns, whole = differential_turns(guesses.values[cells], waveform.blocks_per_frame)
    for row in np.flatnonzero(steady | whole).tolist():
        place = guesses.places.item(cell := cells[row])
        address = Address(guesses.codes.item(cell), cell_shifts(waveform).item(place))
        checked = check_steady(address, steady_turns[row]) if steady[row] else None
        if not checked and whole[row]:
            checked = check_moving(address, moving_turns[row], waveform.blocks_per_frame)
        if checked and (checked.reply, address) not in before:  # what cancelling leaves of a strong one can be read
            read[cell] = checked, address
    new = np.array(list(read), int)
    known.add(list(read.values()), guesses.places[new], guesses.points[new] * guesses.gains[new])
    return len(read)


def _noise(waveform: Waveform, nulls: Samples) -> float:
    """In one value of a cell, if these were all noise."""
    power = float(np.vdot(nulls, nulls).real) / nulls[..., 0].size / waveform.active_carriers
    return power / (waveform.code_length * waveform.active_carriers) + 1e-14


@cache
def _harmonic_powers(waveform: Waveform) -> Floats:
    """[a tag's place, place]: what a four-state switch puts there, against its wanted sideband."""
    shifts = cell_shifts(waveform)
    order, rest = np.divmod(shifts, shifts[:, None])
    powers = np.where(order % 4 == 1, 1 / np.maximum(order**2, 1), _STRAY_HARMONIC * (abs(order) <= 3)) * (rest == 0)
    return np.where(order * (rest == 0) == 1, 1e9, powers + 1e-12).astype(
        np.float32
    )  # the sideband itself is not in doubt
