"""Cancels the harmonics of the switches of tags of any shift.

Harmonic n of a tag is its wanted sideband times a constant, its ratio, at n times its shift. That holds whatever it
sends: a four-state switch has only n = 1 - 4 i, for which a quarter turn stays one, and a two-state switch sends half
turns. The ratios depend on the switch and on how late it is, so each tag's are learnt, starting from its shift's mean.

A harmonic may lie on another address, where it looks just like that tag. The two differ only in their symbols, so a
ratio is a regression over many blocks.
"""

from collections.abc import Mapping
from itertools import groupby

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Indices, Samples, kernel
from dsp.compiled.trig import power, scaled
from dsp.receiver.tags.coherent.cells import carrier_weights, gather, inner, matched_filters, subtract
from dsp.receiver.tags.coherent.group import ShiftGroup
from dsp.receiver.tags.coherent.victims import add_victims, find_victims, mean_powers
from dsp.waveform.numerology import Waveform

_HIGHEST_ORDER = 31
_TIMING_ORDER = -3  # the strongest that every real switch has
_WORTH_LEARNING, _WORTH_CANCELLING = 0.03, 0.01  # of the noise on a null
_MEMORY_BLOCKS = 256
_SPREAD = 0.3  # of the tags' ratios about their mean, against a square wave's 1 / n
_LEFT_OVER = 2.5e-4  # of a harmonic, whose channel is not quite the wanted sideband's; measured on emulated tags
_SIGNIFICANT = 16.0  # four standard deviations, squared


class _Term:
    """One harmonic of one shift's tags. The arrays are [tag]."""

    def __init__(self, group: ShiftGroup, order: int, in_band: float, victim: ShiftGroup | None) -> None:
        self.group, self.order, self.offset, self.in_band = group, order, order * group.shift, in_band
        self.victim = victim  # the tags whose shift is this offset
        self.victims = find_victims(group, victim)
        self.places: Indices = self.victims["place"].copy()
        self.ratios, self.products = np.zeros((2, len(group.codes)), np.complex64)
        self.information = np.zeros(len(group.codes), np.float32)  # with `products`, the regression's sums
        self.taken: Samples | None = None  # [block, tag], from this frame's nulls


class OvertoneCanceller:
    def __init__(self, waveform: Waveform, groups: Mapping[int, ShiftGroup], cancels: bool) -> None:
        """Unless it `cancels`, it only learns, which gives the tags' timing."""
        self._waveform, self._active = waveform, waveform.active.astype(np.float32)
        self._groups, self._cancels = groups, cancels
        self._terms: list[_Term] = []
        for group in groups.values():
            for order in range(-_HIGHEST_ORDER, _HIGHEST_ORDER + 1, 2):
                share = float(carrier_weights(self._active, self._active, order * group.shift).mean())
                if order != 1 and share:
                    self._terms.append(_Term(group, order, share, groups.get(order * group.shift)))
        self._terms.sort(key=lambda term: term.offset)
        self._timing = {term.group.shift: term for term in self._terms if term.order == _TIMING_ORDER}

    def begin(self) -> None:
        """Choose the terms that may matter in this frame, once each shift has been fitted."""
        noise = self._waveform.code_length * min(float(group.level.mean()) for group in self._groups.values())
        # [tag], each one's power over the noise on a null
        self._snrs = {shift: mean_powers(group.amplitudes) / noise for shift, group in self._groups.items()}
        totals = {shift: float(snrs.sum()) for shift, snrs in self._snrs.items()}
        self._learning = []
        for term in self._terms:
            term.taken = None
            may_matter = totals[term.group.shift] * term.in_band > _WORTH_LEARNING * term.order**2
            if may_matter or term.victim or term.order == _TIMING_ORDER:
                self._learning.append(term)

    def cancel(self, rest: Samples, data: Samples, scratch: Samples) -> bool:
        """Bring what has been taken from `rest` into line with the amplitudes. Return whether anything is taken."""
        terms = [
            term
            for term in self._learning
            if term.taken is not None or (self._cancels and self._harm(term, term.ratios) > _WORTH_CANCELLING)
        ]
        for offset, together in groupby(terms, lambda term: term.offset):
            scratch.fill(0)
            for term in together:
                if term.taken is None:
                    term.taken = np.zeros_like(term.group.amplitudes)
                _add(term.group.amplitudes, term.ratios, term.group.shapes, term.group.codes, term.taken, scratch)
            subtract(scratch, data, offset, rest)
        return bool(terms)

    def learn(self, rest: Samples, data: Samples, null_weights: Floats, scratch: Samples) -> bool:
        """Return whether a listened address was so wrongly cancelled that the frame should be fitted again."""
        again = False
        for offset, together in groupby(self._learning, lambda term: term.offset):
            gather(rest, data, offset, scratch)
            weights = carrier_weights(null_weights, self._active, offset)
            for term in together:
                group, other, before = term.group, term.victim, term.ratios.copy()
                filters, gains = matched_filters(group.shapes, weights)
                seen, noise = _observe(scratch, group.codes, filters, gains, group.level)
                regressors = group.amplitudes
                if other:
                    # A two-state switch's mirror is as strong as itself, so either could pass for the other's harmonic.
                    regressors = add_victims(
                        term.victims, other.amplitudes, other.shapes, other.power, term.order == -1,
                        group.amplitudes, filters, term.products, term.information, seen, noise,
                    )  # fmt: skip
                if term.taken is not None:
                    seen += term.taken
                _regress(
                    seen, noise, group.amplitudes, regressors, term.order, term.products, term.information, term.ratios
                )
                if other:
                    again |= self._harm(term, (term.ratios - before) * (term.places >= 0)) > len(before)
        return again and self._cancels

    def add_left_overs(self) -> None:
        """Count what cancelling leaves on an address as its noise, so that it is not taken for a faint tag."""
        for term in self._learning:
            if term.victim and term.taken is not None:
                hit = term.places >= 0
                term.victim.noise[:, term.places[hit]] += _LEFT_OVER * np.abs(term.taken[:, hit]) ** 2

    def _harm(self, term: _Term, ratios: Samples) -> float:
        """The power of such harmonics over the noise. On a listened address they gain by despreading, as a tag does."""
        gain = self._waveform.code_length * len(self._active) if term.victim else term.in_band
        return gain * _weighted_power(ratios, self._snrs[term.group.shift])

    def timing_error_us(self, shift: int, tag: int) -> float | None:
        """Harmonic -3 is -1/3 exp(j 2 pi 4 f t) of the wanted sideband, for a switch at f that is t late."""
        term = self._timing.get(shift)
        if term is None or abs(term.products[tag]) ** 2 <= _SIGNIFICANT * term.information[tag]:
            return None
        turns = float(np.angle(-term.products[tag])) / (2 * np.pi)
        return turns / (4 * shift * self._waveform.subcarrier_spacing_hz) * 1e6


@kernel
def _weighted_power(values: Samples, weights: Floats) -> float:
    total = 0.0
    for index in range(len(values)):
        total += power(values[index]) * weights[index]
    return total


@kernel
def _add(amplitudes: Samples, ratios: Samples, shapes: Samples, codes: Indices, taken: Samples, cells: Samples) -> None:
    """Add to `cells` what the harmonics have over `taken`, which is brought up to date."""
    guard(amplitudes.shape == taken.shape == (len(cells), len(codes)) and shapes.shape == (len(ratios), cells.shape[2]))
    for block in range(len(cells)):
        for tag, code in enumerate(codes):
            whole, cell, shape = amplitudes[block, tag] * ratios[tag], cells[block, code], shapes[tag]
            more, taken[block, tag] = whole - taken[block, tag], whole
            for k in range(len(shape)):
                cell[k] += more * shape[k]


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
def _regress(
    seen: Samples,
    noise: Floats,
    amplitudes: Samples,
    regressors: Samples,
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
            miss, regressor = seen[block, tag] - ratios[tag] * amplitudes[block, tag], regressors[block, tag]
            share = np.float32(1) / max(noise[block, tag], power(miss) / np.float32(3))
            product += scaled((miss + ratios[tag] * regressor) * regressor.conjugate(), share)
            weight += power(regressor) * share
        products[tag], information[tag] = product, weight
        all_products, all_information = all_products + product, all_information + weight
    prior = (order / _SPREAD) ** 2
    for tag in range(len(ratios)):
        mean = all_products / all_information if information[tag] else 0j
        ratios[tag] = (products[tag] + prior * mean) / (information[tag] + prior)
