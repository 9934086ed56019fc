"""Whether the direct link moves, and its Doppler spread. It goes by the preambles, in which every tag is silent.

A CFO turns the channel as a whole, and an SFO changes its phase slope. Motion does both too, but it is as likely to
change the channel's size as its phase. So the change in size stands in for the change in phase, and no oscillator
counts.
"""

import math
from typing import TypeAlias

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Record, Samples, allocating, record, subroutine
from dsp.compiled.trig import power
from dsp.waveform.numerology import DATA_SYMBOLS

Motion: TypeAlias = Record
_MOTION = np.dtype(
    [
        ("moving", "?"),
        ("votes", "u4"),  # a bit for each of the last frames, the latest lowest: it moved too fast for a still link
        ("frames_in_state", "i8"),  # since the lock, or since `moving` changed; the latest included
        ("settled", "?"),  # it began to move after a long still time, so the CFO and the SFO are known
        ("frames", "f8"),  # the weight of the sums below
        ("level", "f8"),
        ("rate", "f8"),  # the power of the change from symbol to symbol, over what noise explains
        ("rate_variance", "f8"),
        ("step_level", "f8"),
        ("step", "f8"),  # the same from frame to frame: finer, but only for slow motion
        ("step_variance", "f8"),
    ]
)
_MEMORY = 1 - 1 / 200  # for each frame: four seconds by default
_SETTLING_FRAMES = 8
# Empirical: the still equaliser starts to lag at a change in a frame of this share of the power, or of the noise.
_TOLERABLE_STEP, _TOLERABLE_NOISE = 4e-3, 0.7
_LARGEST_STEP = 0.05  # up to which a step is within 1% of growing with the square of the Doppler spread
_SURE = 6.0  # standard deviations
# Empirical allowances on the two variances: the noise is itself an estimate, and successive steps share a preamble.
_ESTIMATED_NOISE, _SHARED_PREAMBLE = 1.2, 1.5


def no_motion() -> Motion:
    return record(_MOTION)


@subroutine
def doppler_spread(motion: Motion, frame_symbols: int) -> float:
    """The rms width of the Doppler spectrum, in turns a symbol. NaN unless it is three standard deviations from 0."""
    level, change, variance, symbols = motion.level, motion.rate, motion.rate_variance, 1
    if motion.step < _LARGEST_STEP * motion.step_level or not motion.moving:
        level, change, variance, symbols = motion.step_level, motion.step, motion.step_variance, frame_symbols
    if motion.frames < _SETTLING_FRAMES or change <= 3 * math.sqrt(variance):
        return np.nan
    return math.sqrt(change / level) / (2 * math.pi * symbols)


@allocating
def update_motion(
    motion: Motion, channel: Samples, rate: Samples, before: Samples, noises: Floats, symbols: int
) -> None:
    """Take in a preamble's `channel` and its `rate`. `before` is the last one's channel, aligned with it, or zeros.

    `noises` is each carrier's own, since under a tone one of them has far more than the rest.
    """
    guard(channel.shape == rate.shape == before.shape == noises.shape)
    level = level_before = 1e-30
    noise, variance, change = 0.0, 0.0, np.empty_like(channel)
    for k in range(len(channel)):
        level, level_before = level + power(channel[k]), level_before + power(before[k])
        noise, variance = noise + noises[k], variance + _ESTIMATED_NOISE * noises[k] ** 2
        change[k] = channel[k] - before[k]
    in_rate, in_step, has_before = 12 / (symbols * (symbols**2 - 1)), 2 / symbols, level_before > 1e-20
    rate_power = _motion_in(rate, channel) - in_rate * noise
    fast = rate_power > _SURE * math.sqrt(variance) * in_rate and rate_power * DATA_SYMBOLS**2 > _TOLERABLE_STEP * level
    step_power = _motion_in(change, channel) - in_step * noise if has_before else 0.0
    moved = fast or step_power > _TOLERABLE_STEP * level + _TOLERABLE_NOISE * noise
    _vote(motion, moved)
    if moved and not motion.moving:  # a gain step or a slip, which must not enter the sums
        return
    motion.frames = _MEMORY * motion.frames + 1
    motion.level, motion.rate = _MEMORY * motion.level + level, _MEMORY * motion.rate + rate_power
    motion.rate_variance = _MEMORY**2 * motion.rate_variance + variance * in_rate**2
    if has_before:
        motion.step_level, motion.step = _MEMORY * motion.step_level + level, _MEMORY * motion.step + step_power
        motion.step_variance = _MEMORY**2 * motion.step_variance + _SHARED_PREAMBLE * variance * in_step**2


@subroutine
def _vote(motion: Motion, moved: bool) -> None:
    """A gain step or a slip upsets two preambles at most, so it takes three of four. The first frames cannot wait."""
    motion.votes = motion.votes << 1 | moved
    recent = (motion.votes & 1) + (motion.votes >> 1 & 1) + (motion.votes >> 2 & 1) + (motion.votes >> 3 & 1)
    moving = motion.votes != 0 if motion.moving else recent >= (1 if motion.frames < 2.5 else 3)
    if moving != motion.moving:
        motion.moving, motion.settled, motion.frames_in_state = moving, motion.frames_in_state > _SETTLING_FRAMES, 0
    motion.frames_in_state += 1


@subroutine
def _motion_in(change: Samples, channel: Samples) -> float:
    """The power of `change`, with its parts in common phase and in phase slope replaced by the like parts in size."""
    level = moment = squares = 1e-30
    energy, common, sloped = 0.0, 0j, 0j
    for k in range(len(channel)):
        weight, overlap = power(channel[k]), change[k] * channel[k].conjugate()
        level, moment, squares = level + weight, moment + weight * k, squares + weight * k * k
        energy, common, sloped = energy + power(change[k]), common + overlap, sloped + overlap * k
    sloped -= common * (moment / level)
    spread = max(squares - moment**2 / level, 1e-30)
    return energy + (common.real**2 - common.imag**2) / level + (sloped.real**2 - sloped.imag**2) / spread
