"""The equaliser for a still channel: one tap for each carrier, and decision-directed tracking of phase and timing.

Two Kalman tracks take a step after each group of four symbols, and the channel an LMS step after each segment.
Vectors hold their carriers in the order `simd.MIXED`, which saves shuffling.
"""

import math
from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Samples, allocating, inlined, subroutine
from dsp.compiled.simd import (
    MIXED,
    WIDTH,
    aligned,
    conj,
    fetch,
    fill,
    keep,
    load,
    load_mixed,
    pairs,
    phasors,
    powers,
    prefetch,
    store,
    store_mixed,
    total,
)
from dsp.compiled.trig import phasor
from dsp.receiver.primary.equalised import LEAK_GAIN, SILENT_SHARE, Equalised, slice_points
from dsp.receiver.sync.kalman import Track, advance, observe
from dsp.receiver.sync.leak import leak_point
from dsp.receiver.sync.link import DirectLink
from dsp.receiver.sync.sizes import Sizes
from dsp.waveform.numerology import DATA_SYMBOLS

_GROUP = 4  # symbols: the shortest block
_JUMP_SCORE = 30.0  # chi-square with two degrees: perfect tracks would pass it 3 times in 10^7 groups
_BELIEVABLE_ERROR = 0.15  # of the signal's power, or 8 dB SNR: above it, QPSK's decisions are wrong too often
_RELIABLE_GAIN = 0.98  # of the phase detector: wrong decisions hide under 2% of an error
_CHANNEL_MEMORY_SYMBOLS = 64  # for which the channel's estimate adds under 1% to the noise
_TURNS = -1 / (2 * math.pi)  # that undo a radian
_LANES = np.arange(WIDTH, dtype=np.float32)

# Each vector of carriers has these slots in the scratch array, for `fetch`.
_INVERSE = 0  # of the channel
_WEIGHT_AND_BIN = 1  # the channel's power; the subcarrier's number
_LEAK = 2  # the carrier leak, on subcarrier 0
_UNDO, _UNDO_STEP = 3, 4  # the rotation at a group's first symbol, and from one symbol to the next
_GROUP_ERROR, _SEGMENT_ERROR = 5, 6  # sums of (point - decided) conj(decided)
_SENT = 7  # sums of |decided|^2: the group's, and the segment's
_SLOTS = 8


class _Band(NamedTuple):
    """The moments of the channel's power over the subcarriers."""

    power: float
    centre: float  # about this subcarrier, errors of phase and of phase slope are independent
    spread: float


class _GroupErrors(NamedTuple):
    """Of one group."""

    power: float  # the mean on a carrier
    centre_phase: float
    phase_slope: float


@allocating
def equalise_still(data: Samples, link: DirectLink, sizes: Sizes, out: Equalised) -> None:
    """Decide `data`, [symbol, padded carrier], and derotate `out.nulls`. The link moves on to the frame's end."""
    guard(data.shape == out.nulls.shape == out.points.shape == out.decided.shape == out.ranks.shape)
    guard(len(data) == len(out.symbol_error) == len(out.segment_noise) * sizes.segment_symbols == DATA_SYMBOLS)
    guard(len(link.channel) == sizes.carriers <= data.shape[1] == out.channels.shape[1])
    phase, slope, noise, dc = link.phase, link.phase_slope, link.status.noise, sizes.carriers // 2
    channel, scratch = np.zeros(data.shape[1], np.complex64), aligned(2 * _SLOTS * data.shape[1])
    for k in range(sizes.carriers):
        channel[k] = link.channel[k]
    leak, leak_at = leak_point(link.leak), 2 * WIDTH * (dc // WIDTH * _SLOTS + _LEAK) + MIXED[dc % WIDTH]
    gain, group_powers = _phase_detector_gain(sizes, noise), aligned(2 * WIDTH * _GROUP)
    advance(phase, (sizes.known_symbols + 1) / 2)
    advance(slope, (sizes.known_symbols + 1) / 2)

    for segment in range(len(out.segment_noise)):
        band, first, segment_error = _begin_segment(channel, dc, scratch), segment * sizes.segment_symbols, 0.0
        for group in range(first, first + sizes.segment_symbols, _GROUP):
            scratch[leak_at], scratch[leak_at + WIDTH] = leak.real, leak.imag
            for attempt in range(2):
                errors = _decide_group(data, group, phase, slope, noise, sizes, band, scratch, group_powers, out)
                reliable = gain > _RELIABLE_GAIN and errors.power < _BELIEVABLE_ERROR
                if attempt or not (reliable and group == first and _follow_jump(phase, slope, errors, band, noise)):
                    break
            _end_group(out.nulls, group, slope, scratch)
            for symbol in range(group, group + _GROUP * (reliable and leak != 0)):
                leak += LEAK_GAIN * (out.points[symbol, dc] - out.decided[symbol, dc])
            _update_tracks(phase, slope, errors, band, noise, gain)
            segment_error += errors.power * _GROUP / sizes.segment_symbols
        out.segment_noise[segment] = unsteady = _unsteady_noise(scratch, segment_error, sizes)
        # Not after a burst, which is four times the noise, or 30 dB under the signal where there is little noise.
        if gain > _RELIABLE_GAIN and segment_error < _BELIEVABLE_ERROR and unsteady < 4 * noise + 1e-3:
            _update_channel(channel, scratch, sizes.segment_symbols / _CHANNEL_MEMORY_SYMBOLS)

    for k in range(sizes.carriers):
        link.channel[k] = channel[k]
    for at in range(0, out.channels.size, WIDTH):
        store_mixed(out.channels, at, load_mixed(channel, at % len(channel)))


@subroutine
def _phase_detector_gain(sizes: Sizes, noise: float) -> float:
    """The share of a small phase error that shows against decisions: wrong ones hide the rest."""
    margin = sizes.half_spacing / math.sqrt(noise)
    hidden = math.erfc(margin) + 2 * margin / math.sqrt(math.pi) * math.exp(-(margin**2))
    return max(0.0, 1 - 2 * (1 - 1 / sizes.axis_levels) * hidden)


@inlined
def _begin_segment(channel: Samples, dc: int, scratch: Floats) -> _Band:
    zero = sums = moments = squares = fill(0.0)
    for vector in range(len(channel) // WIDTH):
        slots, gains = vector * _SLOTS, load_mixed(channel, vector * WIDTH)
        weight, bins = powers(gains), (load_mixed(_LANES, 0) + (vector * WIDTH - dc)) * 2.0
        keep(scratch, slots + _INVERSE, conj(gains) * (1.0 / (weight + 1e-12)))
        keep(scratch, slots + _WEIGHT_AND_BIN, pairs(weight, bins))
        keep(scratch, slots + _SEGMENT_ERROR, pairs(zero, zero))
        keep(scratch, slots + _SENT, pairs(zero, zero))
        keep(scratch, slots + _LEAK, pairs(zero, zero))
        sums, moments, squares = sums + weight, moments + weight * bins, squares + weight * bins * bins
    power = np.float64(total(sums))
    centre = total(moments) / power
    return _Band(power, centre, total(squares) - centre * centre * power)


@inlined
def _decide_group(
    data: Samples,
    group: int,
    phase: Track,
    slope: Track,
    noise: float,
    sizes: Sizes,
    band: _Band,
    scratch: Floats,
    group_powers: Floats,
    out: Equalised,
) -> _GroupErrors:
    """Equalise and slice four symbols. `group_powers` is room for each one's error and power."""
    points, decided, ranks, carriers = out.points, out.decided, out.ranks, data.shape[1]
    zero = phase_errors = slope_errors = fill(0.0)
    for row in range(_GROUP):
        keep(group_powers, row, pairs(zero, zero))
    for slots in range(0, carriers // WIDTH * _SLOTS, _SLOTS):
        bins = fetch(scratch, slots + _WEIGHT_AND_BIN).imag
        step = bins * -slope.rate - phase.rate
        keep(scratch, slots + _UNDO, phasors(bins * (slope.value * _TURNS) + phase.value * _TURNS))
        keep(scratch, slots + _UNDO_STEP, pairs(1.0 - step * step * 0.5, step))
    for vector in range(carriers // WIDTH):
        slots, error, sent = vector * _SLOTS, pairs(zero, zero), zero
        undo = fetch(scratch, slots + _UNDO) * fetch(scratch, slots + _INVERSE)
        weight = load(scratch, 2 * WIDTH * (slots + _WEIGHT_AND_BIN))
        for row in range(_GROUP):
            at = (group + row) * carriers + vector * WIDTH
            point = load_mixed(data, at) * undo - fetch(scratch, slots + _LEAK)
            nearest, rank = slice_points(point, sizes)
            store_mixed(points, at, point)
            store_mixed(decided, at, nearest)
            store_mixed(ranks, at, rank)
            prefetch(points, at)
            prefetch(decided, at)
            miss, undo = point - nearest, undo * fetch(scratch, slots + _UNDO_STEP)
            error, sent = error + miss * conj(nearest), sent + powers(nearest)
            keep(group_powers, row, fetch(group_powers, row) + pairs(powers(miss), powers(point)) * weight)
        keep(scratch, slots + _GROUP_ERROR, error)
        store(scratch, 2 * WIDTH * (slots + _SENT), sent)
        phase_errors += weight * error.imag
        slope_errors += weight * error.imag * (fetch(scratch, slots + _WEIGHT_AND_BIN).imag - band.centre)
    mean_error, silent = 0.0, SILENT_SHARE * (band.power + noise * sizes.active_carriers)
    for row in range(_GROUP):
        symbol_error = total(fetch(group_powers, row).real) / sizes.active_carriers
        heard = total(fetch(group_powers, row).imag)
        out.symbol_error[np.uint64(group + row)] = np.inf if heard < silent else symbol_error
        mean_error += symbol_error / _GROUP
    return _GroupErrors(
        mean_error, total(phase_errors) / (_GROUP * band.power), total(slope_errors) / (_GROUP * band.spread)
    )


@inlined
def _follow_jump(phase: Track, slope: Track, errors: _GroupErrors, band: _Band, noise: float) -> bool:
    """Take a step of the phase at once, if there is one. An on/off tag's mean makes such steps at a block's edge.

    Followed slowly, the step would turn the block's first chips against its last, and leak the tags into other codes.
    """
    energy = errors.centre_phase**2 * band.power + errors.phase_slope**2 * band.spread
    if 2 * _GROUP * energy < _JUMP_SCORE * noise:
        return False
    phase.value += errors.centre_phase - band.centre * errors.phase_slope
    slope.value += errors.phase_slope
    return True


@inlined
def _end_group(nulls: Samples, group: int, slope: Track, scratch: Floats) -> None:
    """Derotate the group's nulls as its data were, and add its sums to the segment's."""
    to_null = phasor(np.float32((slope.value + slope.rate * (_GROUP - 1) / 2) * _TURNS))
    for vector in range(nulls.shape[1] // WIDTH):
        slots = vector * _SLOTS
        undo, sent = fetch(scratch, slots + _UNDO) * to_null, fetch(scratch, slots + _SENT)
        for row in range(_GROUP):
            at = (group + row) * nulls.shape[1] + vector * WIDTH
            store_mixed(nulls, at, load_mixed(nulls, at) * undo)
            undo *= fetch(scratch, slots + _UNDO_STEP)
        errors = fetch(scratch, slots + _SEGMENT_ERROR) + fetch(scratch, slots + _GROUP_ERROR)
        keep(scratch, slots + _SEGMENT_ERROR, errors)
        keep(scratch, slots + _SENT, pairs(sent.real, sent.imag + sent.real))


@inlined
def _update_tracks(phase: Track, slope: Track, errors: _GroupErrors, band: _Band, noise: float, gain: float) -> None:
    # A burst weighs as little as its own noise allows. So do poor decisions, which may not be in lock at all.
    variance = max(noise, errors.power) / (2 * _GROUP * max(gain, 0.01))
    if errors.power < 1 + 4 * noise:  # no error of phase or timing could cause more
        phase_error = errors.centre_phase - band.centre * errors.phase_slope
        observe(phase, phase_error, variance * (1 / band.power + band.centre**2 / band.spread), gain)
        observe(slope, errors.phase_slope, variance / band.spread, gain)
    advance(phase, float(_GROUP))
    advance(slope, float(_GROUP))


@inlined
def _unsteady_noise(scratch: Floats, mean_error: float, sizes: Sizes) -> float:
    """What is left of a segment's error once each carrier's channel has been fitted to it."""
    fitted, symbols = fill(0.0), sizes.segment_symbols
    for slots in range(0, len(scratch) // (2 * WIDTH), _SLOTS):
        weight, sent = fetch(scratch, slots + _WEIGHT_AND_BIN).real, fetch(scratch, slots + _SENT).imag
        fitted += weight * powers(fetch(scratch, slots + _SEGMENT_ERROR)) / sent
    # The difference is good to a millionth or so. A wild sample must not pass as quiet by its rounding.
    rest = max(mean_error - total(fitted) / (symbols * sizes.active_carriers), 1e-5 * mean_error)
    return rest * symbols / (symbols - 1)


@inlined
def _update_channel(channel: Samples, scratch: Floats, step: float) -> None:
    for vector in range(len(channel) // WIDTH):
        error, sent = fetch(scratch, vector * _SLOTS + _SEGMENT_ERROR), fetch(scratch, vector * _SLOTS + _SENT).imag
        store_mixed(channel, vector * WIDTH, load_mixed(channel, vector * WIDTH) * (error * (step / sent) + 1.0))
