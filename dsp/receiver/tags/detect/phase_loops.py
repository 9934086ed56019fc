"""Carrier recovery for the phase-keyed tags: it follows each one's complex gain by its own soft decisions.

A far tag in a still room needs hundreds of blocks' memory, and a tag in a moving room a few. So a bank of alpha-beta
filters runs side by side, and the slowest of those that have lately predicted best derotates the symbols.
They are the lanes of one vector.
"""

import math
from typing import NamedTuple

import numpy as np

from dsp.compiled.eight import WIDTH, fetch, fill, keep, load, store
from dsp.compiled.guard import guard
from dsp.compiled.kernel import Bytes, Doubles, Floats, Indices, Record, Samples, inlined, kernel, subroutine
from dsp.compiled.simd import Lanes, Pairs, clip, conj, pairs, powers, total
from dsp.compiled.trig import phasor, power
from dsp.receiver.tags.decisions import MEASUREMENT
from dsp.receiver.tags.registry import Roster, Rows
from dsp.waveform.numerology import Waveform

# The loops' gains, the slowest first: from 200 blocks' memory to 2. All but that one also have a rate.
_GAINS = (1 / 200, 1 / 40, 1 / 10, 0.3, 0.6)
_LOOPS = len(_GAINS)
_TURNING_LOOPS = 3  # these take a rate for a steady turn. The rest go straight on, as a gain does through a fade.
# The rest is empirical, for the most messages from still and from moving rooms.
_RATE_MEMORY, _SCORE_MEMORY, _ERROR_MEMORY = 1 - 1 / 500, 1 - 1 / 64, 1 - 1 / 32  # for each block
_AS_GOOD, _LEFT_BEHIND = 2.0, 10.0  # nats under the best loop's log-likelihood
_WAKING_RATIO = 12.0  # of a block's power to what is expected; noise passes it 6 times in a million
_LARGEST_ERROR = 8.0  # times the noise: a block that misses by more counts as that
_LEAST_SNR = 0.5  # at which a loop weighs its decisions, or a gain near 0 would stay there
_LONGEST_STEP = 4.0  # blocks, for which a rate is believed
_RAMP_RAD = 0.15  # what a tag's clock is expected to add over a frame
_RAMP_MEMORY_S = 1.0
_SLIPPING_RAD = 0.5  # a jump between two frames at which QPSK begins to slip
_QUARTERS = np.array([1, 1j, -1, -1j])  # a tuple would be indexed by a jump, which random symbols mispredict

_LANES = np.arange(WIDTH, dtype=np.float32)
_STEPS = np.array(_GAINS + (0,) * (WIDTH - _LOOPS), np.float32)
_RATE_STEPS = (_STEPS**2 / (2 - _STEPS) * (np.arange(WIDTH) > 0)).astype(np.float32)  # Benedict and Bordner's beta
_TURNING = (np.arange(WIDTH) < _TURNING_LOOPS).astype(np.float32)

_TAG = np.dtype(
    [
        ("gain", "f4", 2 * WIDTH),  # each loop's real part, and then each one's imaginary part, like the next
        ("rate", "f4", 2 * WIDTH),
        ("score", "f4", WIDTH),
        ("age", "f4", WIDTH),
        ("boost", "f4", WIDTH),  # room for a step's work
        ("best", "i8"),  # the loop in use
        ("error", "f8"),  # the power of its misses
        ("ramp", "f8"),  # radians a block, by which the tag's clock turns it within a frame
        ("ramp_information", "f8"),
        ("total", "c16"),  # of this frame's values without their symbols, and their moment about its middle
        ("moment", "c16"),
        # Of the present block: its value without the ramp, its soft value, its symbol's mean, its noise and its SNR.
        ("value", "c8"),
        ("soft", "c16"),
        ("symbol", "c16"),
        ("noise", "f8"),
        ("snr", "f8"),
    ]
)


class PhaseSymbols(NamedTuple):
    """Each is [block, tag], as in `TagDecisions`."""

    soft: Samples
    symbols: Bytes
    measurements: Record


class PhaseLoops:
    def __init__(self, waveform: Waveform) -> None:
        blank, size = np.zeros((), _TAG), waveform.blocks_per_frame
        blank["gain"][:WIDTH], blank["age"] = 1e-12, 1
        self._tags, self._last_time = Rows(blank), np.full(1, -math.inf)
        ramp_memory = 1 - 1 / max(_RAMP_MEMORY_S * waveform.block_rate_hz, 2 * size)
        self._frame = size, waveform.frame_symbols / waveform.code_length, ramp_memory

    def follow(
        self, first_number: int, blocks: Indices, matched: Samples, noise: Floats, roster: Roster
    ) -> PhaseSymbols:
        """`matched` and its `noise` are [block, tag], and `blocks` count from the start of frame `first_number`."""
        shape = len(blocks), len(roster)
        out = PhaseSymbols(np.empty_like(matched), np.empty(shape, np.uint8), np.zeros(shape, MEASUREMENT))
        state = self._last_time, roster.bits_per_symbol, self._tags.of(roster.keys)
        _follow(matched, noise, blocks, first_number, *self._frame, *state, out.soft, out.symbols, out.measurements)
        return out


@kernel
def _follow(
    matched: Samples,
    noise: Floats,
    blocks: Indices,
    first_number: int,
    size: int,
    frame_length: float,
    ramp_memory: float,
    last_time: Doubles,
    bits: Indices,
    tags: Record,
    soft: Samples,
    symbols: Bytes,
    measurements: Record,
) -> None:
    """Fill the last three. A frame has `size` blocks, and times are in blocks."""
    guard(matched.shape == noise.shape == soft.shape == (len(blocks), len(tags)) and len(bits) == len(tags))
    first, ramp_prior = 0, (size / _RAMP_RAD) ** 2
    while first < len(blocks):
        frame, stop, middle, spread = blocks[first] // size, first, 0.0, 0.0
        while stop < len(blocks) and blocks[stop] // size == frame:
            middle, stop = middle + blocks[stop] - frame * size, stop + 1
        middle /= stop - first
        for row in range(first, stop):
            block = blocks[row] - frame * size
            time, place = block + (first_number + frame) * frame_length, block - (size - 1) / 2
            step, last_time[0] = min(abs(time - last_time[0]), _LONGEST_STEP), time
            spread += (block - middle) ** 2
            # Each part of a step waits on the one before. So all tags take it in turn, which lets their work overlap.
            for column in range(len(tags)):
                # A tag takes its time afresh from each frame's mark, so its clock's error is a ramp within the frame.
                tag = tags[column]
                tag.value = matched[row, column] * phasor(np.float32(-tag.ramp * place / (2 * np.pi)))
                _predict(tag, step)
            for column in range(len(tags)):
                soft[row, column] = _derotate(tags[column], bits[column], noise[row, column])
                symbols[row, column] = 1 + _nearest(tags[column].soft, bits[column])
            for column in range(len(tags)):
                tags[column].symbol = _correct(tags[column], tags[column].value, tags[column].noise, bits[column])
            for column in range(len(tags)):
                tag = tags[column]
                heard, own, symbol, snr = matched[row, column], tag.soft, tag.symbol, tag.snr
                _choose(tag, bits[column])
                _measure(tag, bits[column], noise[row, column], measurements[row, column])
                tag.ramp_information = ramp_memory * tag.ramp_information + 2 * snr * place**2
                pull = 2 * (own * symbol.conjugate()).imag * place - (1 - ramp_memory) * ramp_prior * tag.ramp
                tag.ramp += pull / (tag.ramp_information + ramp_prior)
                bare = heard * symbol.conjugate()
                tag.total, tag.moment = tag.total + bare, tag.moment + bare * (block - middle)
        for column in range(len(tags)):
            # The rotation is the slope of a least-squares line through the frame's values, without their symbols.
            tag = tags[column]
            rotation = complex(power(tag.total) * spread / (stop - first), (tag.moment * tag.total.conjugate()).imag)
            measurements[stop - 1, column].rotation, tag.total, tag.moment = rotation / (stop - first), 0, 0
            _free_false_ramp(tag, rotation, stop - first)
        first = stop


@subroutine
def _free_false_ramp(tag: Record, rotation: complex, blocks: int) -> None:
    """A wrong ramp can hold itself: a fast loop undoes it within each frame, and slips at the jump to the next."""
    may_slip = tag.best >= _TURNING_LOOPS and abs(tag.ramp) * blocks > _SLIPPING_RAD
    if may_slip and 2 * abs(rotation.imag) < abs(tag.ramp) * rotation.real:
        tag.ramp = rotation.imag / rotation.real


@inlined
def _derotate(tag: Record, bits: int, floor: float) -> complex:
    """Return the block's soft value, by the loop in use."""
    value, noise = tag.value, max(np.float64(floor), tag.error)
    if power(value) > _WAKING_RATIO * (power(_gain(tag, tag.best)) + noise):
        _restart(tag, value, bits)
    gain = _gain(tag, tag.best)
    tag.soft, tag.noise, tag.snr = value * gain.conjugate() * (1 / noise), noise, power(gain) / noise
    miss = min(power(value - gain * _QUARTERS[_nearest(tag.soft, bits)]), _LARGEST_ERROR * noise)
    tag.error = _ERROR_MEMORY * tag.error + (1 - _ERROR_MEMORY) * miss
    return tag.soft


@inlined
def _measure(tag: Record, bits: int, floor: float, measured: Record) -> None:
    axes = tag.symbol * (1 + 1j) if bits == 2 else tag.symbol
    measured.power, measured.noise = power(tag.value) - floor, floor
    measured.wrong_bits = max(0.0, bits - abs(axes.real) - abs(axes.imag)) / 2


@inlined
def _gain(tag: Record, loop: int) -> complex:
    return complex(np.float64(tag.gain[loop]), np.float64(tag.gain[WIDTH + loop]))


@inlined
def _put(parts: Floats, loop: int, value: complex) -> None:
    parts[loop], parts[WIDTH + loop] = value.real, value.imag


@inlined
def _bit_posterior(half_llr: Lanes) -> tuple[Lanes, Lanes]:
    """(tanh, log cosh + log 2): a bit's mean, and its share of the likelihood. Both are series, good to 0.001."""
    sign = clip(half_llr * 1e30, -1.0, 1.0)
    size = half_llr * sign
    part = clip(size * 0.25, 0.0, 4.0)
    odds = 1.0 + part * (1.0 + part * (1 / 2 + part * (1 / 6 + part * (1 / 24))))
    for _ in range(3):
        odds = odds * odds  # in the end, exp(2 size)
    ratio = 1.0 / (odds + odds + 1.0)  # log(1 + 1 / odds) = 2 atanh(ratio)
    return sign * (odds - 1.0) / (odds + 1.0), size + ratio * (2.0 + ratio * ratio * (2 / 3 + ratio * ratio * 0.4))


@inlined
def _posterior(soft: Pairs, bits: int) -> tuple[Pairs, Lanes]:
    """The symbol's mean, and the log of its likelihood, from value * conj(gain) / noise."""
    if bits == 1:
        mean, likelihood = _bit_posterior(soft.real * 2.0)
        return pairs(mean, fill(0.0)), likelihood
    real, imag = _bit_posterior(soft.real - soft.imag), _bit_posterior(soft.real + soft.imag)
    return pairs(real[0] + imag[0], imag[0] - real[0]) * 0.5, real[1] + imag[1]


@inlined
def _nearest(soft: complex, bits: int) -> int:
    """In quarter turns, with no branch that random symbols would make a processor mispredict."""
    across = (bits > 1) & (abs(soft.real) < abs(soft.imag))
    return across + 2 * ((across & (soft.imag <= 0)) | ((not across) & (soft.real < 0)))


@inlined
def _predict(tag: Record, step: float) -> None:
    before, rate, turning = fetch(tag.gain, 0), fetch(tag.rate, 0), load(_TURNING, 0)
    gain = before + rate * step
    turn = gain * conj(before) * (turning * 2.0 / (powers(gain) + powers(before) + 1e-36))  # of size 1, or just under
    keep(tag.gain, 0, gain)
    keep(tag.rate, 0, rate * (turn + (1.0 - turning)) * _RATE_MEMORY)


@subroutine
def _restart(tag: Record, value: complex, bits: int) -> None:
    """The tag has woken, far above the noise: this one block says more than all the loops know."""
    gain = value * _QUARTERS[_nearest(value * _gain(tag, tag.best).conjugate(), bits)].conjugate()
    for loop in range(WIDTH):
        _put(tag.gain, loop, gain)
        tag.rate[loop], tag.rate[WIDTH + loop], tag.score[loop], tag.age[loop] = 0, 0, 0, 1


@inlined
def _correct(tag: Record, value: complex, noise: float, bits: int) -> complex:
    """Move every loop towards the value. Return the symbol's mean, as the loop in use has it."""
    gain, age = fetch(tag.gain, 0), load(tag.age, 0)
    soft, snr = conj(gain) * (value * (1 / noise)), powers(gain) * (1 / noise)
    symbol, likelihood = _posterior(soft, bits)
    in_use = clip(1.0 - (load(_LANES, 0) - tag.best) * (load(_LANES, 0) - tag.best), 0.0, 1.0)
    mean = complex(np.float64(total(symbol.real * in_use)), np.float64(total(symbol.imag * in_use)))
    if total(clip(_LEAST_SNR - snr, 0.0, 1.0) * load(_STEPS, 0)) > 0:
        store(tag.boost, 0, clip(_LEAST_SNR / snr, 1.0, 1e36))
        for loop in range(WIDTH):
            tag.boost[loop] = np.sqrt(tag.boost[loop])
        symbol = _posterior(soft * load(tag.boost, 0), bits)[0]
    miss = conj(symbol) * value - gain
    keep(tag.gain, 0, gain + miss * clip(1.0 / age, load(_STEPS, 0), 1.0))
    keep(tag.rate, 0, fetch(tag.rate, 0) + miss * load(_RATE_STEPS, 0))
    store(tag.score, 0, load(tag.score, 0) * _SCORE_MEMORY + (likelihood - snr))
    store(tag.age, 0, age + 1.0)
    return mean


@inlined
def _choose(tag: Record, bits: int) -> None:
    top, best = tag.score[0], _LOOPS - 1
    for loop in range(1, _LOOPS):
        top = max(top, tag.score[loop])
    for loop in range(_LOOPS - 2, -1, -1):
        best = loop if tag.score[loop] >= top - _AS_GOOD else best
    if best > tag.best:  # a faster loop may have slipped while it was not in use
        turn = _QUARTERS[_nearest(_gain(tag, tag.best) * _gain(tag, best).conjugate(), bits)]
        _put(tag.gain, best, _gain(tag, best) * turn)
        _put(tag.rate, best, complex(tag.rate[best], tag.rate[WIDTH + best]) * turn)
    tag.best = best
    for loop in range(best):
        if tag.score[loop] < top - _LEFT_BEHIND:
            _put(tag.gain, loop, _gain(tag, best))
            _put(tag.rate, loop, 0j)
            tag.score[loop], tag.age[loop] = top - _LEFT_BEHIND / 2, 1 / _GAINS[best]
    store(tag.score, 0, clip(load(tag.score, 0) - top, -_LEFT_BEHIND, 0.0))
