"""Cancels the harmonics of the switches of tags of any shift.

Harmonic n of a tag is its wanted sideband times a constant, its ratio, at n times its shift. That holds whatever it
sends: a four-state switch has only n = 1 - 4 i, for which a quarter turn stays one, and a two-state switch sends half
turns. The ratios depend on the switch and on how late it is, so each tag's are learnt, starting from its shift's mean.

A harmonic may lie on another address, where it looks just like that tag. The two differ only in their symbols, so a
ratio is a regression over many blocks.
"""

import cmath
from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Record, Samples, inlined, kernel
from dsp.compiled.trig import power, scaled
from dsp.receiver.tags.coherent.cells import add_shape, carrier_weights, clear, gather, inner, match_filter, subtract
from dsp.receiver.tags.coherent.fit import Fit, Groups, members_of
from dsp.receiver.tags.coherent.victims import VICTIM_FIELDS, add_victim
from dsp.waveform.numerology import Waveform

_HIGHEST_ORDER = 31
_TIMING_ORDER = -3  # the strongest that every real switch has
_WORTH_LEARNING, _WORTH_CANCELLING = 0.03, 0.01  # of the noise on a null
_MEMORY_BLOCKS = 256
_SPREAD = 0.3  # of the tags' ratios about their mean, against a square wave's 1 / n
_LEFT_OVER = 2.5e-4  # of a harmonic, whose channel is not quite the wanted sideband's; measured on emulated tags
_SIGNIFICANT = 16.0  # four standard deviations, squared

# One order of one group. Its harmonics lie from `first` to `stop`, and the terms of its offset end at `offset_stop`.
_TERM = np.dtype(
    [(name, "i8") for name in ("group", "order", "offset", "first", "stop", "offset_stop")]
    + [("in_band", "f8"), ("harm_gain", "f8"), ("on_a_shift", "?"), ("learning", "?"), ("taking", "?")],
    align=True,
)
# One order of one tag. `product` and `information` are the regression's sums.
_HARMONIC = np.dtype([("tag", "i8"), ("ratio", "c8"), ("product", "c8"), ("information", "f4"), *VICTIM_FIELDS], True)


class _State(NamedTuple):
    terms: Record  # in the order of their offsets
    harmonics: Record
    taken: Samples  # [harmonic, block], from this frame's nulls, if its term is `taking`
    snrs: Floats  # [tag], its power over the noise on a null


class OvertoneCanceller:
    def __init__(self, waveform: Waveform, groups: Groups, cancels: bool) -> None:
        """Unless it `cancels`, it only learns, which gives the tags' timing."""
        self._waveform, self._groups, self._cancels = waveform, groups, cancels
        terms, harmonics = _list_harmonics(waveform, groups)
        taken = np.empty((len(harmonics), waveform.blocks_per_frame), np.complex64)
        self._state = _State(terms, harmonics, taken, np.empty(len(groups.codes), np.float32))
        self._timing = {
            int(harmonics["tag"][index]): (index, int(term["offset"]) // _TIMING_ORDER)
            for term in terms[terms["order"] == _TIMING_ORDER]
            for index in range(term["first"], term["stop"])
        }

    def begin(self, fit: Fit) -> None:
        """Choose the terms that may matter in this frame, once each shift has been fitted."""
        if len(fit.amplitudes) > self._waveform.blocks_per_frame:
            raise ValueError(f"a frame has no more than {self._waveform.blocks_per_frame} blocks")
        _choose(self._groups, fit, self._state)

    def cancel(self, fit: Fit) -> bool:
        """Bring what has been taken from the nulls into line with the amplitudes. Return whether anything is taken."""
        return self._cancels and _cancel(self._groups, fit, self._state)

    def learn(self, fit: Fit, null_weights: Floats) -> bool:
        """Return whether a listened address was so wrongly cancelled that the frame should be fitted again."""
        return _learn(self._groups, fit, self._state, null_weights) and self._cancels

    def add_left_overs(self, noise: Floats) -> None:
        """Count what cancelling leaves on an address as its `noise`, so that it is not taken for a faint tag."""
        _add_left_overs(self._state, noise)

    def timing_error_us(self, tag: int) -> float | None:
        """Harmonic -3 is -1/3 exp(j 2 pi 4 f t) of the wanted sideband, for a switch at f that is t late."""
        if tag not in self._timing:
            return None
        index, shift = self._timing[tag]
        _, _, product, information, *_ = self._state.harmonics.item(index)
        if abs(product) ** 2 <= _SIGNIFICANT * information:
            return None
        return cmath.phase(-product) / (2 * cmath.pi) / (4 * shift * self._waveform.subcarrier_spacing_hz) * 1e6


def _list_harmonics(waveform: Waveform, groups: Groups) -> tuple[Record, Record]:
    """The terms that have a carrier in the band, and their harmonics."""
    shifts, carriers = groups.shifts.tolist(), len(waveform.carriers)
    members = dict(zip(shifts, np.split(groups.members, groups.bounds[1:-1]), strict=True))
    tag_at = {(shift, groups.codes.item(tag)): tag for shift in shifts for tag in members[shift].tolist()}
    orders = [order for order in range(-_HIGHEST_ORDER, _HIGHEST_ORDER + 1, 2) if order != 1]
    sources: list[int] = []
    rows, victims = [], []
    for offset, group, order in sorted((n * shift, group, n) for group, shift in enumerate(shifts) for n in orders):
        if share := float(carrier_weights(groups.active, groups.active, offset).sum()) / carriers:
            own = members[shifts[group]].tolist()
            # On a listened address, a harmonic gains by despreading as a tag does.
            gain = waveform.code_length * carriers if offset in shifts else share
            rows.append(
                (group, order, offset, len(sources), len(sources) + len(own), 0, share, gain, offset in shifts, 0, 0)
            )
            sources += own
            victims += [tag_at.get((offset, groups.codes.item(tag)), -1) for tag in own]
    terms, harmonics = np.array(rows, _TERM), np.zeros(len(sources), _HARMONIC)
    terms["offset_stop"] = terms["offset"].searchsorted(terms["offset"], "right")
    harmonics["tag"], harmonics["victim"] = sources, victims
    return terms, harmonics


@inlined
def _mean_power(amplitudes: Samples, tag: int) -> np.float32:
    summed = np.float32(0)
    for block in range(len(amplitudes)):
        summed += power(amplitudes[block, tag])
    return summed / np.float32(len(amplitudes))


@kernel
def _choose(groups: Groups, fit: Fit, state: _State) -> None:
    (count, blocks), noise = fit.level.shape, np.inf
    for group in range(count):
        summed = 0.0
        for block in range(blocks):
            summed += fit.level[group, block]
        noise = min(noise, len(fit.scratch) * summed / blocks)
    totals = np.zeros(count, np.float32)
    for group in range(count):
        for tag in members_of(groups, group):
            state.snrs[tag] = _mean_power(fit.amplitudes, tag) / noise
            totals[group] += state.snrs[tag]
    for term in state.terms:
        may_matter = totals[term.group] * term.in_band > _WORTH_LEARNING * term.order * term.order
        term.learning, term.taking = may_matter or term.on_a_shift or term.order == _TIMING_ORDER, False


@kernel
def _cancel(groups: Groups, fit: Fit, state: _State) -> bool:
    (terms, harmonics, taken, snrs), blocks, takes = state, len(fit.amplitudes), False
    for term in terms:
        if term.learning and not term.taking:
            harm = 0.0
            for index in range(term.first, term.stop):
                harm += power(harmonics[index].ratio) * snrs[harmonics[index].tag]
            term.taking = term.harm_gain * harm > _WORTH_CANCELLING
            for index in range(term.first, term.stop if term.taking else 0):
                for block in range(blocks):
                    taken[index, block] = 0
        takes |= term.taking
    for block in range(blocks if takes else 0):
        waiting = False
        for place, term in enumerate(terms):
            if term.taking and not waiting:
                clear(fit.scratch)
                waiting = True
            for index in range(term.first, term.stop if term.taking else 0):
                tag = harmonics[index].tag
                whole = fit.amplitudes[block, tag] * harmonics[index].ratio
                add_shape(fit.scratch, groups.codes[tag], whole - taken[index, block], groups.shapes, tag)
                taken[index, block] = whole
            if waiting and place + 1 == term.offset_stop:
                subtract(fit.scratch, fit.data, block, term.offset, fit.rest)
                waiting = False
    return takes


@kernel
def _learn(groups: Groups, fit: Fit, state: _State, null_weights: Floats) -> bool:
    """The terms of one offset have different tags, so they share the arrays that are made here."""
    terms, (blocks, tags) = state.terms, fit.amplitudes.shape
    filters, gains, seen = np.empty_like(fit.filters), np.empty_like(fit.gains), np.empty((tags, blocks), np.complex64)
    first, again = 0, False
    while first < len(terms):
        offset, together, learning = terms[first].offset, terms[first : terms[first].offset_stop], False
        first += len(together)
        for term in together:
            learning |= term.learning
        if not learning:
            continue
        weights = carrier_weights(null_weights, groups.active, offset)
        for block in range(blocks):
            gather(fit.rest, fit.data, block, offset, fit.scratch)
            for term in together:
                for index in range(term.first, term.stop if term.learning else 0):
                    tag = state.harmonics[index].tag
                    if block == 0:
                        gains[tag] = match_filter(groups.shapes, tag, weights, filters)
                    seen[tag, block] = inner(fit.scratch, groups.codes[tag], filters, tag)
        for term in together:
            if term.learning:
                again |= _regress(groups, fit, state, term, filters, gains, seen)
    return again


@kernel
def _regress(
    groups: Groups, fit: Fit, state: _State, term: Record, filters: Samples, gains: Floats, all_seen: Samples
) -> bool:
    """`all_seen` is [tag, block], each cell's multiple of its tag's shape. Return whether a victim was much harmed."""
    amplitudes, own, blocks = fit.amplitudes, state.harmonics[term.first : term.stop], len(fit.amplitudes)
    noise, regressors = np.empty(blocks, np.float32), np.empty(blocks, np.complex64)
    kept, all_products, all_information = np.float32(1 - blocks / _MEMORY_BLOCKS), 0j, float(term.order * term.order)
    for index, harmonic in enumerate(own):
        tag, victim, ratio = harmonic.tag, harmonic.victim, harmonic.ratio
        seen = all_seen[tag]
        for block in range(blocks):
            noise[block], regressors[block] = fit.level[term.group, block] * gains[tag], amplitudes[block, tag]
            if term.taking:
                seen[block] += state.taken[term.first + index, block]
        if victim >= 0:
            usual = max(groups.power[victim], _mean_power(amplitudes, victim) / 2, 1e-20)
            overlap = inner(groups.shapes, victim, filters, tag)
            # A two-state switch's mirror is as strong as itself, so either could pass for the other's harmonic.
            add_victim(
                harmonic, amplitudes, groups.on_off[victim], usual, overlap, term.order == -1, seen, noise, regressors
            )
        product, weight = scaled(harmonic.product, kept), harmonic.information * kept
        for block in range(blocks):
            # A tag that has just woken on the harmonic's address is in no estimate of the noise yet.
            miss, regressor = seen[block] - ratio * amplitudes[block, tag], regressors[block]
            share = np.float32(1) / max(noise[block], power(miss) / np.float32(3))
            product += scaled((miss + ratio * regressor) * regressor.conjugate(), share)
            weight += power(regressor) * share
        harmonic.product, harmonic.information = product, weight
        all_products, all_information = all_products + product, all_information + weight
    prior, harm = term.order * term.order / _SPREAD**2, 0.0
    for harmonic in own:
        before, mean = harmonic.ratio, all_products * (1 / all_information) if harmonic.information else 0j
        harmonic.ratio = (harmonic.product + prior * mean) * (1 / (harmonic.information + prior))
        if harmonic.victim >= 0:
            harm += power(harmonic.ratio - before) * state.snrs[harmonic.tag]
    return bool(term.harm_gain * harm > len(own))


@kernel
def _add_left_overs(state: _State, noise: Floats) -> None:
    guard(len(noise) <= state.taken.shape[1] and noise.shape[1] == len(state.snrs))
    for term in state.terms:
        for index in range(term.first, term.stop if term.taking else 0):
            victim = state.harmonics[index].victim
            for block in range(len(noise) if victim >= 0 else 0):
                noise[block, victim] += _LEFT_OVER * power(state.taken[index, block])
