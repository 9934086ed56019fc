"""Follows each phase-keyed tag's gain from block to block, by its own soft decisions.

A far tag in a still room needs hundreds of blocks' memory, and a tag in a moving room a few. So several loops run side
by side, and the slowest of those that have lately predicted best turns the symbols back.
"""

import math
from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Bytes, Doubles, Floats, Indices, Record, Samples, kernel
from dsp.waveform.numerology import Waveform

_GAINS = (1 / 200, 1 / 40, 1 / 10, 0.3, 0.6)  # of the loops, the slowest first; all but that one also have a rate
_LOOPS = len(_GAINS)
_TURNING_LOOPS = 3  # these take a rate for a steady turn. The rest go straight on, as a gain does through a fade.
_RATE_MEMORY, _SCORE_MEMORY, _ERROR_MEMORY = 0.998, 1 - 1 / 64, 1 - 1 / 32  # for each block
_AS_GOOD, _LEFT_BEHIND = 2.0, 10.0  # nats
_WAKING_RATIO = 12.0
_LONGEST_STEP = 4.0  # blocks, for which a rate is believed
_RAMP_RAD = 0.15  # what a tag's clock is expected to add over a frame
_PRESENCE_S, _FEWEST_PRESENCE_BLOCKS, _PRESENCE_CLIP = 0.15, 8, 4.0
_STATUS_S = 1.0
_QUARTERS = (1 + 0j, 1j, -1 + 0j, -1j)

_LOOP = np.dtype([("gain", "c16"), ("rate", "c16"), ("score", "f8"), ("age", "f8")])
_TAG = np.dtype(
    [("best", "i8"), ("bits", "i8")]
    # `error` is the power of the best loop's misses, and `ramp` the radians a block by which the tag's clock turns it.
    + [(name, "f8") for name in ("error", "ramp", "ramp_information", "presence")]
    + [(name, "f8") for name in ("blocks", "power", "noise", "wrong_bits", "turning", "turning_weight")]  # running sums
)


class Measured(NamedTuple):
    level_db: float
    snr_db: float
    expected_ber: float
    frequency_error_hz: float | None


class PhaseTracker:
    def __init__(self, waveform: Waveform, bits_per_symbol: Indices) -> None:
        self._waveform = waveform
        self._tags, self._loops = np.zeros(len(bits_per_symbol), _TAG), np.zeros((len(bits_per_symbol), _LOOPS), _LOOP)
        self._tags["bits"], self._tags["presence"] = bits_per_symbol, 1
        self._loops["gain"], self._loops["age"] = 1e-12, 1
        blocks_per_s = waveform.blocks_per_frame * waveform.sample_rate_hz / waveform.frame_samples
        presence_blocks = max(_PRESENCE_S * blocks_per_s, _FEWEST_PRESENCE_BLOCKS)
        self._present_above = 1.1 + 5 / math.sqrt(2 * presence_blocks)
        status_blocks = max(_STATUS_S * blocks_per_s, waveform.blocks_per_frame * 2)
        self._settings = waveform.blocks_per_frame, 1 / presence_blocks, self._present_above, 1 - 1 / status_blocks
        self._last_time = -math.inf

    def follow(self, frame_number: int, blocks: Indices, matched: Samples, noise: Floats) -> tuple[Samples, Bytes]:
        """Return the soft and the decided symbols. Like `matched` and its `noise`, they are [block, tag]."""
        waveform = self._waveform
        times = blocks + frame_number * waveform.frame_symbols / waveform.code_length
        steps = np.minimum(np.abs(np.diff(times, prepend=self._last_time)), _LONGEST_STEP)
        self._last_time = times[-1]
        return _follow(matched, noise, blocks, steps, self._settings, self._tags, self._loops)

    def measured(self, index: int) -> Measured | None:
        """Over about the last second. None unless the tag is sending."""
        tag = self._tags[index]
        if tag["presence"] < self._present_above or tag["power"] <= 0:
            return None
        hz_per_rad = self._waveform.sample_rate_hz / self._waveform.block_samples / (2 * math.pi)
        return Measured(
            10 * math.log10(tag["power"] / tag["blocks"]),
            10 * math.log10(tag["power"] / tag["noise"]),
            float(tag["wrong_bits"] / (tag["blocks"] * tag["bits"])),
            float(tag["turning"] / tag["turning_weight"] * hz_per_rad) if tag["turning_weight"] > 0 else None,
        )


@kernel
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def _weigh_axis(half_llr: float) -> tuple[float, float]:
    """(tanh, log cosh + log 2): a bit's mean, and its share of the likelihood."""
    if abs(half_llr) > 8:
        return math.copysign(1, half_llr), abs(half_llr)
    odds = math.exp(-2 * abs(half_llr))
    return math.copysign((1 - odds) / (1 + odds), half_llr), abs(half_llr) + math.log(1 + odds)


@kernel
def _weigh(soft: complex, bits: int) -> tuple[complex, float]:
    """The symbol's mean, and the log of its likelihood, from value * conj(gain) / noise."""
    if bits == 1:
        mean, likelihood = _weigh_axis(2 * soft.real)
        return complex(mean), likelihood
    turned = soft * (1 + 1j)
    real, imag = _weigh_axis(turned.real), _weigh_axis(turned.imag)
    return complex(real[0], imag[0]) * (0.5 - 0.5j), real[1] + imag[1]


@kernel
def _nearest(soft: complex, bits: int) -> int:
    """In quarter turns."""
    if bits == 1 or abs(soft.real) >= abs(soft.imag):
        return 0 if soft.real >= 0 else 2
    return 1 if soft.imag > 0 else 3


@kernel
def _follow(
    matched: Samples,
    noises: Floats,
    blocks: Indices,
    steps: Doubles,
    settings: tuple[int, float, float, float],
    tags: Record,
    all_loops: Record,
) -> tuple[Samples, Bytes]:
    frame_blocks, presence_gain, present_above, memory = settings
    guard(matched.shape == noises.shape == (len(blocks), len(tags)) and len(steps) == len(blocks))
    softs, symbols = np.empty_like(matched), np.empty(matched.shape, np.uint8)
    places = blocks - (frame_blocks - 1) / 2
    centred = places - places.mean()
    spread = np.sum(centred * centred)
    for index in range(len(tags)):
        tag, loops = tags[index], all_loops[index]
        total, moment = 0j, 0j
        for row in range(len(blocks)):
            # A tag takes its time afresh from each frame's mark, so its clock's error is a ramp within the frame.
            heard, floor, angle = complex(matched[row, index]), float(noises[row, index]), tag.ramp * places[row]
            value, noise = heard * complex(math.cos(angle), -math.sin(angle)), max(floor, tag.error)
            _predict(loops, steps[row])
            if _power(value) > _WAKING_RATIO * (_power(loops[tag.best].gain) + noise):
                _restart(tag, loops, value)
            gain = loops[tag.best].gain
            soft = value * gain.conjugate() * (1 / noise)
            quarter, mean = _nearest(soft, tag.bits), _weigh(soft, tag.bits)[0]
            softs[row, index], symbols[row, index] = soft, 1 + quarter
            miss = min(_power(value - gain * _QUARTERS[quarter]), 8 * noise)
            tag.error = _ERROR_MEMORY * tag.error + (1 - _ERROR_MEMORY) * miss
            _correct(loops, value, noise, tag.bits)
            _choose(tag, loops)

            tag.presence += (min(_power(value) / floor, _PRESENCE_CLIP) - tag.presence) * presence_gain
            if tag.presence < present_above:
                tag.blocks = tag.power = tag.noise = tag.wrong_bits = tag.turning = tag.turning_weight = 0
                tag.ramp = tag.ramp_information = 0
            elif _power(value) > 2 * floor or tag.power < 20 * tag.noise:  # or else it has just stopped
                tag.ramp_information = memory * tag.ramp_information + 2 * _power(gain) / noise * places[row] ** 2
                prior = (frame_blocks / _RAMP_RAD) ** 2
                tag.ramp += 2 * (soft * mean.conjugate()).imag * places[row] / (tag.ramp_information + prior)
                _count(tag, memory, _power(value) - floor, noise, mean)
                bare = heard * mean.conjugate()
                total, moment = total + bare, moment + bare * centred[row]
        tag.turning += (moment * total.conjugate()).imag / len(blocks)
        tag.turning_weight += _power(total) * spread / len(blocks) ** 2
    return softs, symbols


@kernel
def _count(tag: Record, memory: float, power: float, noise: float, mean: complex) -> None:
    axes = mean * (1 + 1j) if tag.bits == 2 else mean
    tag.blocks, tag.power, tag.noise = memory * tag.blocks + 1, memory * tag.power + power, memory * tag.noise + noise
    tag.wrong_bits = memory * tag.wrong_bits + max(0.0, tag.bits - abs(axes.real) - abs(axes.imag)) / 2
    tag.turning, tag.turning_weight = memory * tag.turning, memory * tag.turning_weight


@kernel
def _predict(loops: Record, step: float) -> None:
    for speed in range(1, _LOOPS):
        loop = loops[speed]
        gain = loop.gain + loop.rate * step
        if speed < _TURNING_LOOPS:
            turn = gain * loop.gain.conjugate()
            loop.rate *= turn * (1 / math.sqrt(_power(turn) + 1e-80))
        loop.gain, loop.rate = gain, loop.rate * _RATE_MEMORY


@kernel
def _restart(tag: Record, loops: Record, value: complex) -> None:
    """The tag has woken, far above the noise: this one block says more than all the loops know."""
    gain = value * _QUARTERS[_nearest(value * loops[tag.best].gain.conjugate(), tag.bits)].conjugate()
    for loop in loops:
        loop.gain, loop.rate, loop.score, loop.age = gain, 0, 0, 1


@kernel
def _correct(loops: Record, value: complex, noise: float, bits: int) -> None:
    for speed in range(_LOOPS):
        loop = loops[speed]
        soft, snr = value * loop.gain.conjugate() * (1 / noise), _power(loop.gain) / noise
        mean, likelihood = _weigh(soft, bits)
        if snr < 0.5:  # or a gain near 0 would stay there
            mean = _weigh(soft * math.sqrt(0.5 / (snr + 1e-60)), bits)[0]
        miss, share = value * mean.conjugate() - loop.gain, _GAINS[speed]
        loop.gain += miss * max(share, 1 / loop.age)
        loop.rate += miss * (share * share / (2 - share) if speed else 0.0)
        loop.score = _SCORE_MEMORY * loop.score + likelihood - snr
        loop.age += 1


@kernel
def _choose(tag: Record, loops: Record) -> None:
    top = -np.inf
    for loop in loops:
        top = max(top, loop.score)
    best = 0
    while best < _LOOPS - 1 and loops[best].score < top - _AS_GOOD:
        best += 1
    chosen = loops[best]
    if best > tag.best:  # a faster loop may have slipped while it was not in use
        turn = _QUARTERS[_nearest(loops[tag.best].gain * chosen.gain.conjugate(), tag.bits)]
        chosen.gain, chosen.rate = chosen.gain * turn, chosen.rate * turn
    tag.best = best
    for speed in range(_LOOPS):
        loop = loops[speed]
        loop.score -= top
        if loop.score < -_LEFT_BEHIND and speed < best:
            loop.gain, loop.rate, loop.score, loop.age = chosen.gain, 0, -_LEFT_BEHIND / 2, 1 / _GAINS[best]
        loop.score = max(loop.score, -_LEFT_BEHIND)
