"""Whether the direct link moves, and its Doppler spread. It goes by the preambles, in which every tag is silent.

A CFO turns the channel as a whole, and an SFO tilts its phase. Motion does both too, but it is as likely to change
the channel's size as its phase. So the change in size stands in for the change in phase, and no oscillator counts.
"""

import math

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Record, Samples, kernel, record
from dsp.compiled.trig import power
from dsp.waveform.numerology import DATA_SYMBOLS

_MOTION = np.dtype(
    [
        ("moving", "?"),
        ("votes", "u4"),  # a bit for each of the last frames, the latest lowest: it moved too fast for a still link
        ("frames_in_state", "i8"),  # since the lock, or since `moving` changed; the latest included
        ("settled", "?"),  # it began to move after a long still time, so the CFO and the SFO are known
        ("frames", "f8"),  # the weight of the sums below
        ("level", "f8"),
        ("slope", "f8"),  # the power of the change from symbol to symbol, over what noise explains
        ("slope_variance", "f8"),
        ("step_level", "f8"),
        ("step", "f8"),  # the same from frame to frame: finer, but only for slow motion
        ("step_variance", "f8"),
    ]
)
_MEMORY = 0.995  # a frame: about four seconds
# A change of this share of the power in a frame, or of the noise, is where a still link's equaliser starts to lag.
_TOLERABLE_STEP, _TOLERABLE_NOISE = 4e-3, 0.7
_LARGEST_STEP = 0.05  # up to which a step grows with the square of the Doppler spread
_SURE = 6.0  # standard deviations


def still() -> Record:
    return record(_MOTION)


@kernel
def doppler_spread(motion: Record, frame_symbols: int) -> float:
    """The rms width of the Doppler spectrum, in turns a symbol. NaN unless it is three times its own doubt."""
    level, change, variance, symbols = motion.level, motion.slope, motion.slope_variance, 1
    if motion.step < _LARGEST_STEP * motion.step_level or not motion.moving:
        level, change, variance, symbols = motion.step_level, motion.step, motion.step_variance, frame_symbols
    if motion.frames < 8 or change <= 3 * math.sqrt(variance):
        return np.nan
    return math.sqrt(change / level) / (2 * math.pi * symbols)


@kernel
def note_preamble(
    motion: Record, channel: Samples, slope: Samples, before: Samples, noises: Floats, symbols: int
) -> None:
    """Take in a preamble's `channel` and `slope`. `before` is the last one's channel, turned to fit, or zeros.

    `noises` is each carrier's own, since under a tone one of them has far more than the rest.
    """
    guard(channel.shape == slope.shape == before.shape == noises.shape)
    level = level_before = 1e-30
    noise, squares, change = 0.0, 0.0, np.empty_like(channel)
    for k in range(len(channel)):
        level, level_before = level + power(channel[k]), level_before + power(before[k])
        noise, squares, change[k] = noise + noises[k], squares + noises[k] ** 2, channel[k] - before[k]
    in_slope, in_step, doubt = 12 / (symbols * (symbols**2 - 1)), 2 / symbols, 1.2 * squares
    sloping = _motion_in(slope, channel) - in_slope * noise
    fast = sloping > _SURE * math.sqrt(doubt) * in_slope and sloping * DATA_SYMBOLS**2 > _TOLERABLE_STEP * level
    stepping = _motion_in(change, channel) - in_step * noise if level_before > 1e-20 else 0.0
    slow = stepping > _TOLERABLE_STEP * level + _TOLERABLE_NOISE * noise

    # A gain step or a slip upsets two preambles at most. But the first frames cannot wait to see.
    motion.votes = motion.votes << 1 | (fast or slow)
    recent = (motion.votes & 1) + (motion.votes >> 1 & 1) + (motion.votes >> 2 & 1) + (motion.votes >> 3 & 1)
    moving = motion.votes != 0 if motion.moving else recent >= (1 if motion.frames < 2.5 else 3)
    if moving != motion.moving:
        motion.moving, motion.settled, motion.frames_in_state = moving, motion.frames_in_state > 8, 0
    motion.frames_in_state += 1
    if (fast or slow) and not motion.moving:
        return
    motion.frames = _MEMORY * motion.frames + 1
    motion.level, motion.slope = _MEMORY * motion.level + level, _MEMORY * motion.slope + sloping
    motion.slope_variance = _MEMORY**2 * motion.slope_variance + doubt * in_slope**2
    if level_before > 1e-20:
        motion.step_level, motion.step = _MEMORY * motion.step_level + level, _MEMORY * motion.step + stepping
        motion.step_variance = _MEMORY**2 * motion.step_variance + 1.5 * doubt * in_step**2


@kernel
def _motion_in(change: Samples, channel: Samples) -> float:
    """The power of `change`, with its common phase and its tilt replaced by their twins in size."""
    level = moment = squares = 1e-30
    energy, along, tilted = 0.0, 0j, 0j
    for k in range(len(channel)):
        weight, overlap = power(channel[k]), change[k] * channel[k].conjugate()
        level, moment, squares = level + weight, moment + weight * k, squares + weight * k * k
        energy, along, tilted = energy + power(change[k]), along + overlap, tilted + overlap * k
    tilted -= along * (moment / level)
    spread = max(squares - moment**2 / level, 1e-30)
    return energy + (along.real**2 - along.imag**2) / level + (tilted.real**2 - tilted.imag**2) / spread
