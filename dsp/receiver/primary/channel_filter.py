"""Follows a moving channel through a frame, symbol by symbol, by the decisions on its data.

This is a basis expansion model: the channel is a sum of a few smooth functions over the band. Each has a Kalman filter
for its weight and that weight's rate, which carries it through a fade.
"""

from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Bytes, Doubles, Floats, Record, Samples, allocating, inlined
from dsp.compiled.simd import WIDTH, aligned, clip, conj, fetch, fill, keep, load, pairs, powers, prefetch, store, total
from dsp.compiled.trig import power, scaled
from dsp.receiver.primary.equalised import LEAK_GAIN, SILENT_SHARE, slice_points
from dsp.receiver.sync.kalman import PHASE_WANDER
from dsp.receiver.sync.sizes import Sizes
from dsp.waveform.numerology import GAP_SYMBOLS

_STEP_SCORE = 16.0  # in variances, which noise passes once in 10^7: the error is a step, as from an on/off tag's mean
_HALF_GAIN_MARGIN = 1.3  # fits m^2 / (m^2 + this) to the phase detector's gain, where m is the SNR of a decision
_RELIABLE_GAIN = 0.9
_FILTER = np.dtype(
    [(name, "c8") for name in ("weight", "rate", "error")]
    + [(name, "f8") for name in ("variance", "covariance", "rate_variance", "wander")]
)


class Start(NamedTuple):
    """The channel in the middle of the preamble from which a pass starts. Carriers are padded to whole vectors."""

    channel: Samples
    rate: Samples  # its change in a symbol
    noise: float
    leak: complex
    backward: bool  # it is the next frame's preamble


class Pass(NamedTuple):
    """A frame decided from one of its ends. The first axis of each array is the symbol."""

    points: Samples
    decided: Samples
    ranks: Bytes
    channels: Samples
    error: Floats  # the mean power of received less decided
    gain: Floats  # the share of the channel's error that the decisions show: 0 if they are useless, and 1 if sound


class _Symbol(NamedTuple):
    """Means over a symbol's carriers."""

    error: float
    shown_error: float  # the power of what the decisions show of it
    gain: float
    heard: float  # the power that was received
    expected: float  # and the channel's


@allocating
def follow_channel(data: Samples, basis: Floats, wander: Doubles, start: Start, sizes: Sizes, out: Pass) -> Samples:
    """Fill `out`, and return the channel in the middle of the preamble at the frame's other end.

    Args:
        data: [symbol, padded carrier].
        basis: [function, padded carrier], orthonormal. Only as many are followed as `wander` has.
        wander: [function], the variance that a symbol adds to its weight's rate.
    """
    (symbols, carriers), count, active, noise = data.shape, len(wander), sizes.active_carriers, start.noise
    guard(carriers % WIDTH == 0 and carriers == basis.shape[1] == len(start.channel) == len(start.rate))
    guard(count <= len(basis) < active and out.points.shape == out.decided.shape == out.channels.shape == data.shape)
    filters, rest = _start_filters(basis, wander, start, sizes)
    errors, leaks, dc = aligned(2 * carriers), np.zeros(carriers, np.complex64), sizes.carriers // 2
    leaks[dc], to_preamble = start.leak, (sizes.known_symbols + 1) / 2

    for done in range(symbols):
        symbol = symbols - 1 - done if start.backward else done
        _predict(filters, 1.0 if done else to_preamble + GAP_SYMBOLS * start.backward)
        seen = _decide(data, symbol, basis, filters, rest, leaks, noise, sizes, errors, out)
        fitted = _project(errors, basis, filters)
        # What the basis cannot take up is noise. So a burst weighs little, and a step of the channel is no burst.
        unsteady = max(seen.shown_error * active - fitted, 1e-5 * fitted) / (active - count) / max(seen.gain, 0.1)
        may_step = symbol % sizes.segment_symbols < 2 and seen.gain > _RELIABLE_GAIN
        out.error[symbol] = min(seen.error, unsteady) if may_step else seen.error
        sound = seen.heard >= SILENT_SHARE * (seen.expected + noise) and seen.error < seen.expected + 4 * noise
        out.gain[symbol] = seen.gain if sound else 0
        if out.gain[symbol]:
            _correct(filters, seen.gain, max(noise, unsteady))
            if start.leak and power(out.channels[symbol, dc]) * sizes.half_spacing**2 > 4 * max(noise, unsteady):
                leaks[dc] += scaled(out.points[symbol, dc] - out.decided[symbol, dc], np.float32(LEAK_GAIN))

    _predict(filters, to_preamble + GAP_SYMBOLS * (not start.backward))
    for function in range(count):
        for k in range(carriers):
            rest[k] += scaled(filters[function].weight, basis[function, k])
    return rest


@allocating
def _start_filters(basis: Floats, wander: Doubles, start: Start, sizes: Sizes) -> tuple[Record, Samples]:
    """Also returns what the basis leaves of the channel, less its share of noise. That is taken to stand still."""
    filters: Record = np.zeros(len(wander), _FILTER)
    rest, known = start.channel.copy(), sizes.known_symbols
    for function, own in enumerate(filters):
        for k in range(len(rest)):
            own.weight += scaled(start.channel[k], basis[function, k])
            own.rate += scaled(start.rate[k], -basis[function, k] if start.backward else basis[function, k])
        for k in range(len(rest)):
            rest[k] -= scaled(own.weight, basis[function, k])
        own.variance, own.rate_variance = start.noise / known, start.noise * 12 / (known * (known**2 - 1))
        own.wander = wander[function]
    left = 1e-30
    for k in range(len(rest)):
        left += power(rest[k])
    share = np.float32(max(0.0, 1 - (sizes.active_carriers - len(wander)) * start.noise / known / left))
    for k in range(len(rest)):
        rest[k] = scaled(rest[k], share)
    return filters, rest


@inlined
def _predict(filters: Record, symbols: float) -> None:
    for function in range(len(filters)):
        own = filters[function]
        own.weight += scaled(own.rate, np.float32(symbols))
        own.variance += symbols * (2 * own.covariance + symbols * (own.rate_variance + own.wander * symbols / 3))
        own.variance += symbols * PHASE_WANDER * power(own.weight)
        own.covariance += symbols * (own.rate_variance + own.wander * symbols / 2)
        own.rate_variance += symbols * own.wander


@inlined
def _decide(
    data: Samples,
    symbol: int,
    basis: Floats,
    filters: Record,
    rest: Samples,
    leaks: Samples,
    noise: float,
    sizes: Sizes,
    errors: Floats,
    out: Pass,
) -> _Symbol:
    """Equalise and slice one symbol. `errors` gets what its decisions show of the channel's error, for `fetch`."""
    carriers, share = data.shape[1], 1 / sizes.active_carriers
    missed = shown = gains = heard = expected = fill(0.0)
    for vector in range(carriers // WIDTH):
        at, channel = symbol * carriers + vector * WIDTH, load(rest, vector * WIDTH)
        for function in range(len(filters)):
            channel += load(basis, function * carriers + vector * WIDTH) * filters[function].weight
        strength = powers(channel)
        point = load(data, at) * conj(channel) * (1.0 / (strength + 1e-12)) - load(leaks, vector * WIDTH)
        nearest, rank = slice_points(point, sizes)
        store(out.points, at, point)
        store(out.decided, at, nearest)
        store(out.ranks, at, rank)
        store(out.channels, at, channel)
        prefetch(out.points, at)
        prefetch(out.decided, at)
        margin = clip(strength * (sizes.half_spacing**2 / noise), 0.0, 1e6)
        gain, miss = margin * margin / (margin * margin + _HALF_GAIN_MARGIN), (point - nearest) * channel
        keep(errors, vector, miss * conj(nearest) * gain)
        missed, shown, gains = missed + powers(miss), shown + powers(fetch(errors, vector)), gains + gain
        heard, expected = heard + powers(load(data, at)), expected + strength
    return _Symbol(
        total(missed) * share, total(shown) * share, total(gains) * share, total(heard) * share, total(expected) * share
    )


@inlined
def _project(errors: Floats, basis: Floats, filters: Record) -> float:
    """Give each filter its share of the errors, and return the energy of all these shares."""
    energy = 0.0
    for function in range(len(filters)):
        sums = pairs(fill(0.0), fill(0.0))
        for vector in range(basis.shape[1] // WIDTH):
            sums += fetch(errors, vector) * load(basis, function * basis.shape[1] + vector * WIDTH)
        filters[function].error = complex(total(sums.real), total(sums.imag))
        energy += power(filters[function].error)
    return energy


@inlined
def _correct(filters: Record, gain: float, noise: float) -> None:
    for function in range(len(filters)):
        own = filters[function]
        if gain > _RELIABLE_GAIN and power(own.error) > _STEP_SCORE * (own.variance + noise):
            own.variance += power(own.error)
        share = 1 / (gain * own.variance + noise)
        own.weight += scaled(own.error, np.float32(own.variance * share))
        own.rate += scaled(own.error, np.float32(own.covariance * share))
        own.rate_variance -= own.covariance**2 * share * gain
        own.covariance *= noise * share
        own.variance *= noise * share
