"""Cancels the harmonics of the switches of tags of any shift.

Harmonic n of a tag is its wanted sideband times a constant, `ratio`, at n times its shift. That holds whatever it sends:
a four-state switch has only n = 1 - 4 i, for which a quarter turn stays one, and a two-state switch sends half turns.
The ratios depend on the switch and on how late it is, so each tag's are learnt, starting from its shift's mean.

A harmonic may lie on another address, where it looks just like that tag. The two differ only in their symbols, so a ratio
is a regression over many blocks.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Indices, Samples, kernel
from dsp.compiled.trig import power, scaled
from dsp.receiver.tags.coherent.cells import carrier_weights, gather, inner, matched_filters, subtract
from dsp.receiver.tags.coherent.group import ShiftGroup
from dsp.waveform.numerology import Waveform

_HIGHEST_ORDER = 31
_TIMING_ORDER = -3  # the strongest that every real switch has
_WORTH_LEARNING, _WORTH_CANCELLING = 0.03, 0.01  # of the noise on a null
_MEMORY_BLOCKS = 256
_SPREAD = 0.3  # of the tags' ratios about their mean, against a square wave's 1 / n
_SIGNIFICANT = 16.0  # four standard deviations, squared


class _Term(NamedTuple):
    """One harmonic of one shift's tags. The arrays are [tag]."""

    offset: int
    order: int
    group: ShiftGroup
    in_band: float  # the share of it
    ratios: Samples
    products: Samples  # the regression's sums
    information: Floats


class OvertoneCanceller:
    def __init__(self, waveform: Waveform, groups: Sequence[ShiftGroup]) -> None:
        self._waveform, self._active = waveform, waveform.active.astype(np.float32)
        self._groups = {group.shift: group for group in groups}
        self._terms: list[_Term] = []
        for group in groups:
            for order in range(-_HIGHEST_ORDER, _HIGHEST_ORDER + 1, 2):
                offset, tags = order * group.shift, len(group.codes)
                share = float(carrier_weights(self._active, self._active, offset).mean())
                if order != 1 and share:
                    ratios, products = np.zeros((2, tags), np.complex64)
                    self._terms.append(_Term(offset, order, group, share, ratios, products, np.zeros(tags, np.float32)))
        self._terms.sort(key=lambda term: term.offset)
        self._timing = {term.group.shift: term for term in self._terms if term.order == _TIMING_ORDER}
        # [tag]: the tag on whose address a term lies, or -1.
        self._victims = {
            (term.offset, term.order): _places(term.group.codes, self._groups[term.offset].codes)
            for term in self._terms
            if term.offset in self._groups
        }

    def begin(self, cancels: bool) -> bool:
        """Choose the terms that matter in this frame, once each shift has been fitted. Return whether to `cancel`."""
        noise = self._waveform.code_length * min(float(group.level.mean()) for group in self._groups.values())
        powers = {shift: group.power / noise for shift, group in self._groups.items()}
        totals = {shift: float(snr.sum()) for shift, snr in powers.items()}
        self._taken = {shift: np.zeros_like(group.amplitudes) for shift, group in self._groups.items()}
        self._learning, self._cancelling = [], []
        for term in self._terms:
            shift, listened = term.group.shift, term.offset in self._groups
            may_matter = totals[shift] * term.in_band > _WORTH_LEARNING * term.order**2
            if may_matter or listened or term.order == _TIMING_ORDER:
                self._learning.append(term)
                # On a listened address, it gains from despreading as much as a tag does.
                gain = self._waveform.code_length * len(self._active) if listened else term.in_band
                if cancels and _weighted_power(term.ratios, powers[shift]) * gain > _WORTH_CANCELLING:
                    self._cancelling.append(term)
        return bool(self._cancelling)

    def cancel(self, rest: Samples, data: Samples, scratch: Samples) -> None:
        """Take from `rest` the harmonics of what the amplitudes have gained."""
        gained = {shift: group.amplitudes - self._taken[shift] for shift, group in self._groups.items()}
        for offset, terms in groupby(self._cancelling, lambda term: term.offset):
            scratch.fill(0)
            for term in terms:
                _add(gained[term.group.shift], term.ratios, term.group.shapes, term.group.codes, scratch)
            subtract(scratch, data, offset, rest)
        self._taken = {shift: group.amplitudes.copy() for shift, group in self._groups.items()}

    def learn(self, rest: Samples, data: Samples, null_weights: Floats, scratch: Samples) -> None:
        cancelled = {(term.offset, term.order) for term in self._cancelling}
        for offset, terms in groupby(self._learning, lambda term: term.offset):
            gather(rest, data, offset, scratch)
            weights = carrier_weights(null_weights, self._active, offset)
            for term in terms:
                group, key = term.group, (offset, term.order)
                filters, gains = matched_filters(group.shapes, weights)
                seen, noise = _observe(scratch, group.codes, filters, gains, group.level)
                if key in self._victims:
                    other = self._groups[offset]
                    # A two-state switch's mirror is as strong as itself, so either could pass for the other's harmonic.
                    mirror = term.order == -1
                    _add_victims(
                        self._victims[key], other.amplitudes, other.shapes, other.power, filters, mirror, seen, noise
                    )
                if key in cancelled:
                    seen += self._taken[group.shift] * term.ratios
                _regress(seen, noise, group.amplitudes, term.order, term.products, term.information, term.ratios)

    def timing_error_us(self, shift: int, tag: int) -> float | None:
        """Harmonic -3 is -1/3 exp(j 2 pi 4 f t) of the wanted sideband, for a switch at f that is t late."""
        term = self._timing.get(shift)
        if term is None or abs(term.products[tag]) ** 2 <= _SIGNIFICANT * term.information[tag]:
            return None
        turns = float(np.angle(-term.products[tag])) / (2 * np.pi)
        return turns / (4 * shift * self._waveform.subcarrier_spacing_hz) * 1e6


def _places(codes: Indices, among: Indices) -> Indices:
    place = {code: index for index, code in enumerate(among.tolist())}
    return np.array([place.get(code, -1) for code in codes.tolist()], np.int64)


@kernel
def _weighted_power(values: Samples, weights: Floats) -> float:
    total = 0.0
    for index in range(len(values)):
        total += power(values[index]) * weights[index]
    return total


@kernel
def _add(amplitudes: Samples, ratios: Samples, shapes: Samples, codes: Indices, cells: Samples) -> None:
    guard(amplitudes.shape == (len(cells), len(codes)) and shapes.shape == (len(ratios), cells.shape[2]))
    for block in range(len(cells)):
        for tag, code in enumerate(codes):
            size, cell, shape = amplitudes[block, tag] * ratios[tag], cells[block, code], shapes[tag]
            for k in range(len(shape)):
                cell[k] += size * shape[k]


@kernel
def _observe(cells: Samples, codes: Indices, filters: Samples, gains: Floats, level: Floats) -> tuple[Samples, Floats]:
    """Each cell's multiple of its tag's shape, and the noise in that: [block, tag]."""
    guard(len(level) == len(cells) and filters.shape == (len(codes), cells.shape[2]))
    seen, noise = np.empty((len(cells), len(codes)), np.complex64), np.empty((len(cells), len(codes)), np.float32)
    for block in range(len(cells)):
        for tag, code in enumerate(codes):
            seen[block, tag], noise[block, tag] = inner(cells[block, code], filters[tag]), level[block] * gains[tag]
    return seen, noise


@kernel
def _add_victims(
    victims: Indices,
    amplitudes: Samples,
    shapes: Samples,
    powers: Floats,
    filters: Samples,
    ignore: bool,
    seen: Samples,
    noise: Floats,
) -> None:
    """Put back what the tags on the harmonic's address have taken, and count their own power as noise."""
    guard(len(amplitudes) == len(seen))
    for tag, victim in enumerate(victims):
        if victim >= 0:
            overlap = inner(shapes[victim], filters[tag])
            for block in range(len(seen)):
                seen[block, tag] += amplitudes[block, victim] * overlap
                own = max(powers[victim], power(amplitudes[block, victim]) / 2)
                noise[block, tag] += np.inf if ignore else own * power(overlap)


@kernel
def _regress(
    seen: Samples,
    noise: Floats,
    amplitudes: Samples,
    order: int,
    products: Samples,
    information: Floats,
    ratios: Samples,
) -> None:
    kept = np.float32(1 - len(seen) / _MEMORY_BLOCKS)
    all_products, all_information = 0j, float(order**2)
    for tag in range(len(ratios)):
        product, weight = scaled(products[tag], kept), information[tag] * kept
        for block in range(len(seen)):
            # A tag that has just woken on the harmonic's address is in no estimate of the noise yet.
            miss = power(seen[block, tag] - ratios[tag] * amplitudes[block, tag])
            share = np.float32(1) / max(noise[block, tag], miss / np.float32(3))
            product += scaled(seen[block, tag] * amplitudes[block, tag].conjugate(), share)
            weight += power(amplitudes[block, tag]) * share
        products[tag], information[tag] = product, weight
        all_products, all_information = all_products + product, all_information + weight
    prior = (order / _SPREAD) ** 2
    for tag in range(len(ratios)):
        mean = all_products / all_information if information[tag] else 0j
        ratios[tag] = (products[tag] + prior * mean) / (information[tag] + prior)
