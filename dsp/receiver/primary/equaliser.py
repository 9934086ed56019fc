"""Decides a frame's data symbols on a still channel, and follows the phase and the timing by those decisions."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Bytes, Floats, Samples, inlined, kernel
from dsp.compiled.simd import (
    MIXED,
    WIDTH,
    Lanes,
    Pairs,
    clip,
    conj,
    fetch,
    fill,
    floor,
    keep,
    load,
    load_mixed,
    pairs,
    phasors,
    powers,
    store,
    store_mixed,
    total,
)
from dsp.compiled.trig import phasor
from dsp.receiver.sync.kalman import advance, observe
from dsp.receiver.sync.leak import leak_point
from dsp.receiver.sync.lock import Link
from dsp.waveform.modulation import axis_levels, half_spacing
from dsp.waveform.numerology import DATA_SYMBOLS, GAP_SYMBOLS, Waveform

_GROUP = 4  # symbols for each step of the tracks
_JUMP_SCORE = 30.0  # chi-square with two degrees, if the tracks were perfect
_BELIEVABLE_ERROR = 0.15  # of the signal's power; above it the decisions are too poor to show a change
_CHANNEL_MEMORY = 64  # symbols
_TURNS = -1 / (2 * math.pi)  # that undo a radian
LEAK_GAIN = 0.05  # of each symbol's error on subcarrier 0: a leak may turn, if it comes from a third radio

Slicer = tuple[int, int, float]  # bits on a carrier, levels on an axis, and half their spacing


@dataclass(slots=True)
class Equalised:
    """One frame; or some, with a first axis for the frame on every array."""

    points: Samples  # [symbol, active carrier]
    nulls: Samples  # [symbol, active carrier], with the tracked phase and timing taken out
    decided: Samples  # [symbol, active carrier]
    labels: Bytes  # [symbol, active carrier]
    channel: Samples  # [active carrier], at the frame's end
    symbol_error: Floats  # [symbol], mean power of received less decided; infinite for a silent symbol
    segment_noise: Floats  # [segment], the same less a steady change of the channel, such as an on/off tag's mean
    channels: Samples  # [block, active carrier] if the channel moves; else one row, for all blocks
    path: Samples  # the same by symbol

    def __getitem__(self, frames: int | slice | None) -> "Equalised":
        return Equalised(*[getattr(self, name)[frames] for name in self.__slots__])


def slicer_of(waveform: Waveform) -> Slicer:
    bits = waveform.bits_per_carrier
    return bits, axis_levels(bits), half_spacing(bits)


class Plan(NamedTuple):
    bins: Floats  # the carriers, padded to whole vectors
    slicer: Slicer
    active: int
    dc: int  # the place of subcarrier 0
    segment: int  # symbols, for each update of the channel
    lead_symbols: float  # from mid-preamble to the first data symbol


class Equaliser:
    def __init__(self, waveform: Waveform) -> None:
        self._padding = -len(waveform.carriers) % WIDTH
        self._active = np.flatnonzero(waveform.active) if waveform.empty_dc or self._padding else slice(None)
        bins, segment = np.pad(waveform.carriers, (0, self._padding)).astype(np.float32), min(waveform.code_length, 16)
        lead_symbols = (waveform.preamble_symbols - GAP_SYMBOLS + 1) / 2
        self.plan = Plan(
            bins, slicer_of(waveform), waveform.active_carriers, waveform.fft_size // 4, segment, lead_symbols
        )

    def blank(self, frames: int) -> Equalised:
        """Room for some frames, on the padded carriers."""
        shape = frames, DATA_SYMBOLS, len(self.plan.bins)
        points, nulls, decided = (np.empty(shape, np.complex64) for _ in range(3))  # one block would fragment the heap
        rows = np.empty((frames, 1, shape[2]), np.complex64)
        errors = np.empty(shape[:2], np.float32), np.empty((frames, DATA_SYMBOLS // self.plan.segment), np.float32)
        return Equalised(points, nulls, decided, np.empty(shape, np.uint8), rows[:, 0], *errors, rows, rows)

    def equalise(self, data: Samples, nulls: Samples, link: Link) -> Equalised:
        """Decide `data`, [symbol, carrier]. The link's channel and tracks move on to the frame's end."""
        out = self.blank(1)[0]
        data, out.nulls = (np.pad(each, ((0, 0), (0, self._padding))) for each in (data, nulls))
        equalise(
            data, out.nulls, link, self.plan, out.points, out.decided, out.labels, (out.symbol_error, out.segment_noise)
        )
        arrays: list[np.ndarray] = [out.points, out.nulls, out.decided, out.labels, link.channels[0].copy()]
        points, nulls, decided, labels, channel = (np.ascontiguousarray(array[..., self._active]) for array in arrays)
        return Equalised(
            points, nulls, decided, labels, channel, out.symbol_error, out.segment_noise, *2 * [channel[None]]
        )


@kernel
def _decision_gain(levels: int, step: float, noise: float) -> float:
    """The share of a small phase error that shows against decisions: wrong ones hide the rest."""
    margin = step / math.sqrt(noise)
    hidden = math.erfc(margin) + 2 * margin / math.sqrt(math.pi) * math.exp(-(margin**2))
    return max(0.0, 1 - 2 * (1 - 1 / levels) * hidden)


@inlined
def slice_points(point: Pairs, bits: int, levels: int, step: float) -> tuple[Pairs, Lanes]:
    """The nearest points of the constellation, and their ranks as `gray_labels` takes them."""
    top, step_q = levels - 1.0, step if bits > 1 else 0.0
    rank_i = clip(floor(point.real * (0.5 / step) + levels / 2), 0.0, top)
    rank_q = clip(floor(point.imag * (0.5 / step) + levels / 2), 0.0, top)
    return pairs(rank_i * (2 * step) - top * step, rank_q * (2 * step_q) - top * step_q), rank_i * 8.0 + rank_q


@kernel
def equalise(
    data: Samples,
    nulls: Samples,
    link: Link,
    plan: Plan,
    points: Samples,
    decided: Samples,
    ranks: Bytes,
    errors: tuple[Floats, Floats],
) -> None:
    """Turn `nulls` back, in place, and fill the last four as in an `Equalised`. Lanes are in the order MIXED."""
    symbol_error, segment_noise = errors
    bins, (bits, levels, step), active, dc, segment, lead_symbols = plan
    phase, tilt, leak, noise = link.phase, link.tilt, link.leak, link.status.noise
    guard(data.shape == nulls.shape == points.shape == decided.shape == ranks.shape == (DATA_SYMBOLS, len(bins)))
    guard(len(symbol_error) == len(segment_noise) * segment == DATA_SYMBOLS and link.channels.shape[1] <= len(bins))
    channel = np.zeros(len(bins), np.complex64)
    for k in range(link.channels.shape[1]):
        channel[k] = link.channels[0, k]
    gain = _decision_gain(levels, step, noise)
    advance(phase, lead_symbols)
    advance(tilt, lead_symbols)
    symbols, carriers = data.shape
    vectors, reliable = carriers // WIDTH, gain > 0.98
    wild_error = 1 + 4 * noise  # no error of phase or timing could cause it
    places, weights, inverse = (
        np.empty(carriers, np.float32),
        np.empty(carriers, np.float32),
        np.empty(2 * carriers, np.float32),
    )
    turns = np.empty(4 * carriers, np.float32)  # at a group's first symbol, and from one symbol to the next
    powers_by_row = np.empty(2 * WIDTH * _GROUP, np.float32)  # of the errors, and of the points
    # Sums of (point - decided) conj(decided) and of |decided|^2, over a group and over a segment.
    along, sent = np.empty(2 * carriers, np.float32), np.empty(carriers, np.float32)
    drift, drift_sent = np.empty(2 * carriers, np.float32), np.empty(carriers, np.float32)
    zero = fill(0.0)
    offsets, leaks = np.zeros(2 * carriers, np.float32), leak_point(leak) != 0
    dc_real = 2 * WIDTH * (dc // WIDTH) + MIXED[dc % WIDTH]  # where `fetch` has subcarrier 0
    offsets[dc_real], offsets[dc_real + WIDTH] = leak_point(leak).real, leak_point(leak).imag

    for first in range(0, symbols, segment):
        sums, moments, squares = zero, zero, zero
        for vector in range(vectors):
            at = vector * WIDTH
            place, gains = load_mixed(bins, at), load_mixed(channel, at)
            weight = powers(gains)
            store(places, at, place)
            store(weights, at, weight)
            keep(inverse, vector, conj(gains) * (1.0 / (weight + 1e-12)))
            keep(drift, vector, pairs(zero, zero))
            store(drift_sent, at, zero)
            sums, moments, squares = sums + weight, moments + weight * place, squares + weight * place * place
        level = np.float64(total(sums))
        centre = total(moments) / level  # about this bin, errors of phase and of tilt are independent
        spread = total(squares) - centre * centre * level
        segment_error = 0.0

        for group in range(first, first + segment, _GROUP):
            for attempt in range(2):
                for vector in range(vectors):
                    place = load(places, vector * WIDTH)
                    small = place * -tilt.rate - phase.rate
                    keep(turns, 2 * vector, phasors(place * (tilt.value * _TURNS) + phase.value * _TURNS))
                    keep(turns, 2 * vector + 1, pairs(1.0 - small * small * 0.5, small))
                for row in range(_GROUP):
                    keep(powers_by_row, row, pairs(zero, zero))
                group_error, leads, tilted_leads = 0.0, zero, zero
                for vector in range(vectors):
                    undo, weight = fetch(turns, 2 * vector) * fetch(inverse, vector), load(weights, vector * WIDTH)
                    own_along, own_sent = pairs(zero, zero), zero
                    for row in range(_GROUP):
                        at = (group + row) * carriers + vector * WIDTH
                        point = load_mixed(data, at) * undo - fetch(offsets, vector)
                        nearest, rank = slice_points(point, bits, levels, step)
                        store_mixed(points, at, point)
                        store_mixed(decided, at, nearest)
                        store_mixed(ranks, at, rank)
                        miss, undo = point - nearest, undo * fetch(turns, 2 * vector + 1)
                        own_along, own_sent = own_along + miss * conj(nearest), own_sent + powers(nearest)
                        keep(
                            powers_by_row, row, fetch(powers_by_row, row) + pairs(powers(miss), powers(point)) * weight
                        )
                    keep(along, vector, own_along)
                    store(sent, vector * WIDTH, own_sent)
                    lead = weight * own_along.imag
                    leads, tilted_leads = leads + lead, tilted_leads + lead * (load(places, vector * WIDTH) - centre)
                for row in range(_GROUP):
                    error, heard = total(fetch(powers_by_row, row).real) / active, total(fetch(powers_by_row, row).imag)
                    symbol_error[np.uint64(group + row)] = np.inf if heard < 0.02 * (level + noise * active) else error
                    group_error += error / _GROUP
                centre_error, tilt_error = total(leads) / (_GROUP * level), total(tilted_leads) / (_GROUP * spread)
                phase_error = centre_error - centre * tilt_error
                # An on/off tag's mean steps the data's phase at a block's edge. Followed slowly, the step would turn
                # the block's first chips against its last, and leak the tags into other codes. So it is taken at once.
                jump = 2 * _GROUP * (centre_error**2 * level + tilt_error**2 * spread)
                may_jump = reliable and group == first and attempt == 0 and group_error < _BELIEVABLE_ERROR
                if not may_jump or jump < _JUMP_SCORE * noise:
                    break
                phase.value += phase_error
                tilt.value += tilt_error

            to_null = phasor(np.float32((tilt.value + tilt.rate * (_GROUP - 1) / 2) * _TURNS))
            for vector in range(vectors):
                turn, onward = fetch(turns, 2 * vector) * to_null, fetch(turns, 2 * vector + 1)
                for row in range(_GROUP):
                    at = (group + row) * carriers + vector * WIDTH
                    store_mixed(nulls, at, load_mixed(nulls, at) * turn)
                    turn *= onward
                keep(drift, vector, fetch(drift, vector) + fetch(along, vector))
                store(drift_sent, vector * WIDTH, load(drift_sent, vector * WIDTH) + load(sent, vector * WIDTH))
            for symbol in range(group, group + _GROUP * (leaks and reliable and group_error < _BELIEVABLE_ERROR)):
                offsets[dc_real] += LEAK_GAIN * (points[symbol, dc] - decided[symbol, dc]).real
                offsets[dc_real + WIDTH] += LEAK_GAIN * (points[symbol, dc] - decided[symbol, dc]).imag
            segment_error += group_error * _GROUP * active
            # A burst weighs as little as its own noise allows. So do poor decisions, which may not be in lock at all.
            variance = max(noise, group_error) / (2 * _GROUP * max(gain, 0.01))
            if group_error < wild_error:
                observe(phase, phase_error, variance * (1 / level + centre * centre / spread), gain)
                observe(tilt, tilt_error, variance / spread, gain)
            advance(phase, float(_GROUP))
            advance(tilt, float(_GROUP))

        steady = zero
        for vector in range(vectors):
            steady += load(weights, vector * WIDTH) * powers(fetch(drift, vector)) / load(drift_sent, vector * WIDTH)
        # The difference is good to a millionth or so. A wild sample must not pass as quiet by its rounding.
        unsteady = max(segment_error - total(steady), 1e-5 * segment_error)
        segment_noise[first // segment] = unsteady / ((segment - 1) * active)
        believable = segment_error < _BELIEVABLE_ERROR * segment * active
        if reliable and believable and segment_noise[first // segment] < 4 * noise + 1e-3:
            for vector in range(vectors):
                change = fetch(drift, vector) * (segment / _CHANNEL_MEMORY / load(drift_sent, vector * WIDTH))
                store_mixed(channel, vector * WIDTH, load_mixed(channel, vector * WIDTH) * (change + 1.0))

    for k in range(link.channels.shape[1]):
        link.channels[0, k] = channel[k]
    gray_labels(ranks, bits)


@kernel
def gray_labels(ranks: Bytes, bits: int) -> Bytes:
    """In place, from two ranks of three bits each. A word holds eight labels."""
    words, each = ranks.reshape(-1).view(np.uint64), np.uint64(0x0101010101010101)
    three_bits, two_bits = each * np.uint64(7), each * np.uint64(0o33)
    shift, q_mask = np.uint64(bits // 2), three_bits if bits > 1 else np.uint64(0)
    for n in range(len(words)):
        gray = words[n] ^ (words[n] >> np.uint64(1) & two_bits)
        words[n] = (gray >> np.uint64(3) & three_bits) << shift | gray & q_mask
    return ranks
