"""Cancels the harmonics of the tags' switches.

A switch's harmonics are odd, so they land on the nulls, but under other data than the wanted sideband. Despreading
turns them into noise on every code, about 6 dB under the tag, which hides tags 15 to 20 dB weaker.

Harmonic n of a tag is its wanted sideband times a constant, its ratio, at n times its shift. That holds whatever it
sends: a four-state switch has only n = 1 - 4 i, for which a quarter turn stays one, and a two-state switch sends half
turns. The ratios depend on the switch and on how late it is, so each is a least-squares fit over many blocks, with the
mean over its shift's codes as a prior.
"""

import math
from copy import copy
from itertools import product
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Doubles, Flags, Floats, Indices, Record, Samples, kernel, subroutine
from dsp.compiled.planes import Planes, blank_planes
from dsp.compiled.simd import WIDTH, fill, load_mixed, powers, store_mixed, total
from dsp.compiled.trig import power, scaled
from dsp.receiver.tags.cancel.co_channel import CO_CHANNEL_FIELDS, OBSERVATION, allow_for_co_channel
from dsp.receiver.tags.cancel.fit import Fit, Room, match_rest, room_for
from dsp.receiver.tags.cancel.offsets import (
    add_chips,
    carrier_weights,
    inner,
    match_filters,
    negate_heard,
    put_echoes,
)
from dsp.receiver.tags.despread import codes_to_chips
from dsp.receiver.tags.registry import Rows
from dsp.waveform.numerology import Waveform

_TIMING_ORDER = -3  # the strongest that every real switch has
_WORTH_LEARNING, _WORTH_CANCELLING = 0.03, 0.015  # of the harmless noise, which is 0.13 and 0.06 dB
_STALE_HARM = 25.0  # leaves an address under a tenth of its noise, at the default code length
_SETTLED, _SETTLED_TURNS = 0.3, 4  # while learning moves less of the noise, each offset is learnt in one frame of four
_MEMORY_BLOCKS = 256  # a third of a second by default
_SPREAD = 0.3  # of the ratios about their mean, against a square wave's 1 / n: a timing error of 0.8 us turns n = -3 so
_OUTLIER = 3.0  # a block's error that is over so many times its noise counts as its own noise, as in Huber's weights
_RESIDUAL = 2.5e-4  # of a harmonic, whose channel is not quite the wanted sideband's; measured on emulated tags
_SPURS = 1e-5  # of a tag, on its code at the shifts where no harmonic is fitted; measured likewise
_RATIO_MARGIN = 4.0  # on a ratio's variance, since its error lasts for many blocks
_SIGNIFICANT = 16.0  # four standard deviations, squared

# One order of one shift. `in_band` is the share of its carriers that land on a null, and `harm` what its power counts
# for as noise. `shift` and `lands_on` count the shifts in use; the latter is -1 for any other offset.
_TERM = np.dtype(
    [(name, "i8") for name in ("offset", "shift", "order", "lands_on")]
    + [("in_band", "f8"), ("harm", "f8"), ("matters", "?"), ("begun", "?")],
    align=True,
)
# One order of one address. `product` and `information` are the regression's sums.
_HARMONIC = np.dtype([("ratio", "c8"), ("product", "c8"), ("information", "f4"), *CO_CHANNEL_FIELDS], align=True)


class _Harmonics(NamedTuple):
    terms: Record  # [term], in the order of their offsets
    harmonics: Record  # [term, code]
    taken: Samples  # [term, block, code], from this frame's nulls
    power: Floats  # [shift, code], each address's in this frame
    on_off: Flags  # [shift, code]


class HarmonicCanceller:
    """Call `listen` when the tags change. For each fit, call `begin`, and then `cancel` and `learn` in any order."""

    def __init__(self, waveform: Waveform) -> None:
        self._waveform = waveform
        self._harmonics = Rows(np.zeros(waveform.code_length, _HARMONIC))
        self._turn, self._moved = 0, math.inf

    def listen(self, shifts: tuple[int, ...], on_off: Flags, active: Floats) -> None:
        """`on_off` is [shift, code], and `active` 1 for each carrier that holds data."""
        waveform, terms = self._waveform, _list_terms(self._waveform, shifts, active)
        harmonics = self._harmonics.of(tuple((shifts[term["shift"]], int(term["order"])) for term in terms))
        taken = np.zeros((len(terms), waveform.blocks_per_frame, waveform.code_length), np.complex64)
        self._state = _Harmonics(terms, harmonics, taken, np.empty(on_off.shape, np.float32), on_off)
        self._shifts = shifts

    def copy(self) -> "HarmonicCanceller":
        """One that can cancel what this has learnt so far, from a frame's first blocks."""
        twin = copy(self)
        terms, harmonics, _, power, _ = self._state
        own = harmonics.view(np.uint8).copy().view(_HARMONIC)  # faster than field by field
        twin._state = self._state._replace(
            terms=terms.copy(), harmonics=own, taken=self._state.taken[:0], power=power.copy()
        )
        return twin

    def begin(self, fit: Fit, timing_only: bool) -> None:
        """Choose the terms that may matter in this frame, once each shift has been fitted."""
        if self._state.taken.shape != (shape := (len(self._state.terms), *fit.amplitudes.shape[1:])):
            self._state = self._state._replace(taken=np.zeros(shape, np.complex64))
        _choose(fit.amplitudes, fit.harmless_noise, self._state, timing_only)

    def cancel(self, fit: Fit, expected_noise: float) -> bool:
        """Bring what has been taken from the nulls into line with the amplitudes. Return whether that changed them.

        A term is left alone if it is small beside the noise that is expected in the end, or that there is now.
        """
        return _cancel(fit, self._state, expected_noise)

    def learn(self, fit: Fit, elapsed_frames: int, all_keyed: bool) -> float:
        """Return the power by which that moves the harmonics, over the harmless noise.

        The strongest terms, and those on a tag's address, are learnt in each fit. But where the tags are `all_keyed`
        and every frame is fitted, they too take turns: no threshold depends on them.
        """
        kept = math.exp(-elapsed_frames * self._waveform.blocks_per_frame / _MEMORY_BLOCKS)
        self._turn = (self._turn + 1) % _SETTLED_TURNS
        turn = self._turn if self._moved < _SETTLED else -1
        self._moved, co_channel = _learn(fit, self._state, kept, turn, all_keyed and elapsed_frames == 1)
        return self._moved + co_channel

    def forget(self, shift: int, code: int) -> None:
        self._state.harmonics[self._state.terms["shift"] == shift, code] = 0

    def unsettle(self) -> None:
        """Learn every term from the next fit: a tag has woken, or its channel has changed."""
        self._moved = math.inf

    def residuals(self, fit: Fit) -> Floats:
        """[shift, block, code]: the power that cancelling leaves on each address, which could pass for a tag."""
        return _residuals(self._state, fit.amplitudes)

    def timing_errors_us(self) -> dict[int, Doubles]:
        """By shift, [code]; NaN where it is lost in the noise.

        Harmonic -3 is -1/3 exp(j 2 pi 4 f t) of the wanted sideband, for a switch at f that is t late.
        """
        errors, terms = {}, self._state.terms
        for term in np.flatnonzero(terms["order"] == _TIMING_ORDER):
            own, shift = self._state.harmonics[term], self._shifts[terms["shift"][term]]
            late_us = np.angle(-own["product"]) / (2 * np.pi * 4 * shift * self._waveform.subcarrier_spacing_hz) * 1e6
            errors[shift] = np.where(
                np.abs(own["product"]) > np.sqrt(_SIGNIFICANT * own["information"]), late_us, np.nan
            )
        return errors


def _list_terms(waveform: Waveform, shifts: tuple[int, ...], active: Floats) -> Record:
    """Those that have a carrier in the band."""
    rows = []
    for (index, shift), order in product(enumerate(shifts), range(1 - waveform.fft_size, waveform.fft_size, 2)):
        offset = order * shift
        in_band = carrier_weights(active, offset).sum() / waveform.active_carriers
        if offset not in shifts:
            rows += [(offset, index, order, -1, in_band, in_band, False, False)] if in_band else []
        # A two-state switch's mirror is as strong as itself, so either could pass for the other's harmonic.
        elif abs(order) > 1:
            gain = waveform.code_length * waveform.active_carriers  # of despreading, as for a tag
            rows.append((offset, index, order, shifts.index(offset), in_band, gain, False, False))
    terms = np.array(sorted(rows), _TERM)
    terms["harm"] *= waveform.codes.noise_gain.mean()  # a cell holds so much less than its echo puts on the nulls
    return terms


@kernel
def _choose(amplitudes: Samples, harmless_noise: float, state: _Harmonics, timing_only: bool) -> None:
    shifts, blocks, length = amplitudes.shape
    totals, state.power[:] = np.zeros(shifts), 0
    for shift in range(shifts):
        for code in range(length):
            for block in range(blocks):
                state.power[shift, code] += power(amplitudes[shift, block, code]) / blocks
            totals[shift] += state.power[shift, code] / harmless_noise
    for index, term in enumerate(state.terms):
        if term.begun:
            state.taken[index] = 0
        may_matter = totals[term.shift] * term.in_band > _WORTH_LEARNING * term.order**2 or term.lands_on >= 0
        term.begun = False
        term.matters = term.order == _TIMING_ORDER or (may_matter and not timing_only)


@kernel
def _cancel(fit: Fit, state: _Harmonics, expected_noise: float) -> bool:
    (_, _, length), carriers, terms = fit.amplitudes.shape, len(fit.null_weights), state.terms
    chosen, changes = np.empty(len(terms), np.int64), np.empty(state.taken.size, np.complex64)
    count = _take_stale(fit, state, expected_noise, np.empty(max(length, WIDTH), np.complex64), chosen, changes)
    cells, negated = blank_planes(length, carriers), blank_planes(count * length, carriers)
    for place in range(count):
        term = terms[chosen[place]]
        negate_heard(fit.channels, term.shift, carrier_weights(fit.null_weights, term.offset), negated, place, length)
    _subtract(fit, terms, chosen[:count], changes, negated, cells, cells.reshape(-1))
    return count > 0


@subroutine
def _take_stale(
    fit: Fit, state: _Harmonics, expected_noise: float, ratios: Samples, chosen: Indices, changes: Samples
) -> int:
    """List the terms that are worth cancelling, with their `changes`, [place, block, code]. Return how many."""
    (_, blocks, length), amplitudes, taken, count = fit.amplitudes.shape, fit.amplitudes, state.taken, 0
    size = blocks * length
    for index, term in enumerate(state.terms):
        if not term.matters:
            continue
        for code in range(len(ratios)):
            ratios[code] = state.harmonics[index, code & length - 1].ratio
        stale, level = fill(0.0), 0.0
        for at in range(0, size, WIDTH):
            whole = load_mixed(amplitudes, term.shift * size + at) * load_mixed(ratios, at & len(ratios) - 1)
            change = whole - load_mixed(taken, index * size + at)
            store_mixed(changes, count * size + at, change)
            stale += powers(change)
        for block in range(blocks):
            level += fit.level[term.shift, block] / blocks
        noise, harm = max(min(length * level, expected_noise), fit.harmless_noise), term.harm
        if fit.for_search and term.begun:  # what is stale follows no tag's symbols, so it could pass for a tag
            harm = max(harm, term.in_band * _STALE_HARM * _largest_share(state.power[term.shift]))
        if harm * total(stale) / blocks > _WORTH_CANCELLING * noise:
            for at in range(0, size, WIDTH):
                whole = load_mixed(taken, index * size + at) + load_mixed(changes, count * size + at)
                store_mixed(taken, index * size + at, whole)
            chosen[count], count, term.begun = index, count + 1, True
    return count


@subroutine
def _subtract(
    fit: Fit, terms: Record, chosen: Indices, changes: Samples, negated: Planes, cells: Planes, flat: Floats
) -> None:
    """`cells` is room for one block, and `flat` the same memory."""
    (_, blocks, length), started = fit.amplitudes.shape, False
    for block in range(blocks):
        for place in range(len(chosen)):  # those of one offset are spread together
            offset = terms[chosen[place]].offset
            put_echoes(cells, changes, (place * blocks + block) * length, negated, place, started)
            started = place + 1 < len(chosen) and terms[chosen[place + 1]].offset == offset
            if not started:
                codes_to_chips(fit.codes, flat, len(fit.null_weights))
                add_chips(cells, fit.data, block, offset, fit.rest)


@subroutine
def _largest_share(values: Floats) -> float:
    largest, summed = 0.0, 1e-30
    for value in values:
        largest, summed = max(largest, value), summed + value
    return largest / summed


@kernel
def _residuals(state: _Harmonics, amplitudes: Samples) -> Floats:
    shifts, blocks, length = amplitudes.shape
    residuals = np.zeros((shifts, blocks, length), np.float32)
    for block in range(blocks if shifts > 1 else 0):
        for code in range(length):
            on_code = 0.0
            for shift in range(shifts):
                on_code += power(amplitudes[shift, block, code])
            for shift in range(shifts):
                others = max(on_code - power(amplitudes[shift, block, code]), 0.0)
                residuals[shift, block, code] = _SPURS * others * state.on_off[shift, code]
    for index, term in enumerate(state.terms):
        for code in range(length if term.lands_on >= 0 else 0):
            harmonic, on_off = state.harmonics[index, code], state.on_off[term.lands_on, code]
            variance = _RATIO_MARGIN / (harmonic.information + term.order**2 / _SPREAD**2)
            for block in range(blocks):
                source, taken = amplitudes[term.shift, block, code], state.taken[index, block, code]
                residuals[term.lands_on, block, code] += _RESIDUAL * power(taken)
                if on_off:  # it would take the error of a ratio that is still being learnt for ones
                    stale = power(source * harmonic.ratio - taken)
                    residuals[term.lands_on, block, code] += variance * power(source) + stale
    return residuals


@kernel
def _learn(fit: Fit, state: _Harmonics, kept: float, turn: int, all_by_turns: bool) -> tuple[float, float]:
    """Learn the terms whose `turn` it is, or all for -1. Return what that moves between addresses, and on them."""
    (_, blocks, length), carriers, moved = fit.amplitudes.shape, len(fit.null_weights), np.zeros(2)
    room, seen = room_for(length, carriers), np.empty((blocks, length), np.complex64)
    observations: Record = np.empty(blocks, OBSERVATION)
    for index, term in enumerate(state.terms):
        urgent = term.lands_on >= 0 or term.order == _TIMING_ORDER
        its_turn = turn < 0 or term.offset // 4 % _SETTLED_TURNS == turn or (urgent and not all_by_turns)
        if term.matters and its_turn:
            weights = carrier_weights(fit.null_weights, term.offset)
            match_filters(fit.channels, term.shift, weights, room.filters, room.gains)
            own_kept = kept ** (_SETTLED_TURNS if urgent and all_by_turns and turn >= 0 else 1)
            moved[int(term.lands_on >= 0)] += _learn_term(fit, state, index, own_kept, room, seen, observations)
    return moved[0] / fit.harmless_noise, moved[1] / fit.harmless_noise


@subroutine
def _learn_term(
    fit: Fit, state: _Harmonics, index: int, kept: float, room: Room, seen: Samples, observations: Record
) -> float:
    """The `room` holds its filters. Return the power by which that moves the harmonics."""
    (blocks, length), term, harmonics = seen.shape, state.terms[index], state.harmonics[index]
    other = term.lands_on
    for block in range(blocks):
        match_rest(fit, block, term.offset, room)
        for code in range(length):
            seen[block, code] = room.matched[code] + state.taken[index, block, code]
    for code in range(length):
        for block, each in enumerate(observations):
            each.seen = seen[block, code]
            each.source = each.instrument = fit.amplitudes[term.shift, block, code]
            each.co_channel = fit.amplitudes[other, block, code]
            each.noise = fit.level[term.shift, block] * room.gains[code]
        if other >= 0:
            overlap = inner(fit.channels, other * length + code, room.filters, code)
            usual = fit.recent_power[other, code]
            allow_for_co_channel(harmonics[code], observations, overlap, usual, state.on_off[other, code])
        _regress(harmonics[code], observations, kept)
    return _update_ratios(term, harmonics, state.power[term.shift])


@subroutine
def _regress(harmonic: Record, observations: Record, kept: float) -> None:
    """Add a frame to the sums of the weighted least-squares fit."""
    products, information = scaled(harmonic.product, np.float32(kept)), harmonic.information * np.float32(kept)
    for each in observations:
        # A tag that has just woken on the harmonic's address is in no estimate of the noise yet.
        error = each.seen - harmonic.ratio * each.source
        weight = np.float32(1) / max(each.noise, power(error) / np.float32(_OUTLIER))
        products += scaled((error + harmonic.ratio * each.instrument) * each.instrument.conjugate(), weight)
        information += power(each.instrument) * weight
    harmonic.product, harmonic.information = products, information


@subroutine
def _update_ratios(term: Record, harmonics: Record, tag_powers: Floats) -> float:
    """Shrink each code's estimate towards the mean of all. Return the power by which that moves the harmonics."""
    products, information, prior, moved = 0j, float(term.order**2), term.order**2 / _SPREAD**2, 0.0
    for harmonic in harmonics:
        products, information = products + harmonic.product, information + harmonic.information
    for code, harmonic in enumerate(harmonics):
        ratio = (harmonic.product + products * (prior / information)) * (1 / (harmonic.information + prior))
        moved += power(ratio - harmonic.ratio) * tag_powers[code]
        harmonic.ratio = ratio
    return moved * (term.harm / len(harmonics) if term.lands_on >= 0 else term.harm)
