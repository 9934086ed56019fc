"""Follows a tag's gain through its reply, in a room that may stand still or move. Times are in blocks."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Doubles, Floats, Indices, Samples, kernel
from dsp.waveform.numerology import Waveform

QUARTER_TURNS = np.array([1, 1j, -1, -1j], np.complex64)
TINY = np.float32(1e-20)

_SPEEDS = (0.012, 0.07)  # radians a block, rms: a still room, and two links at 10 Hz with the default waveform
_SURVIVORS = 4
_BLOCKS_PER_FUNCTION, _SCALE_BLOCKS = 4, 12.0  # of the basis in which a gain is smoothed


class Followed(NamedTuple):
    """Each has a first axis for the tag."""

    gains: Samples  # [tag, block]
    foreseen: Samples  # [tag, block], the part of each gain that the other blocks gave
    noises: Floats  # the power of a sample's error
    shares: Floats  # [tag, function], that the smoother lets through


class GainFollower:
    """For the first so many blocks of a slot."""

    def __init__(self, waveform: Waveform, blocks: int) -> None:
        frames, in_frame = np.divmod(np.arange(blocks), waveform.blocks_per_frame)
        times = frames * waveform.frame_samples / waveform.block_samples + in_frame
        self._steps, count = np.diff(times, prepend=0), blocks // _BLOCKS_PER_FUNCTION
        # The mean, and then ever faster changes.
        likeness = np.exp(-0.5 * ((times[:, None] - times) / _SCALE_BLOCKS) ** 2)
        changes = np.linalg.eigh((np.eye(blocks) - 1 / blocks) @ likeness @ (np.eye(blocks) - 1 / blocks)).eigenvectors
        basis = np.column_stack([np.full(blocks, blocks**-0.5), changes[:, :-count:-1]])
        self._basis, self._squares = basis.astype(np.complex64), (basis.T**2).astype(np.float32)
        # Rooms to choose from, each as the power of the changes over the noise: [room, function].
        strengths, widths = np.geomspace(0.1, 1e5, 13), np.geomspace(1.5, count / 1.5, 7)
        rooms = (strengths[:, None, None] * np.exp(-((np.arange(count) / widths[:, None]) ** 2))).reshape(-1, count)
        rooms[:, 0] = 1e9
        self._shares, self._costs = (rooms / (1 + rooms)).astype(np.float32), np.log1p(rooms).sum(axis=1)

    def smooth(self, samples: Samples) -> Followed:
        """From noisy samples of each gain, [tag, block], by the Wiener filter of the room that fits it best."""
        weights = samples @ self._basis
        powers, outside = weights.real**2 + weights.imag**2, samples - weights @ self._basis.T
        noises = np.vecdot(outside, outside).real / (len(self._basis) - len(self._squares)) + TINY
        shares = self._shares[(powers / noises[:, None] @ (1 - self._shares).T + self._costs).argmin(axis=1)]
        gains = (weights * shares) @ self._basis.T
        return Followed(gains, gains - shares @ self._squares * samples, noises, shares)

    def first_turns(self, series: Samples) -> Indices:
        """Blindly: the quarter turns of QPSK in `series`, [tag, block], right but for one rotation of each row."""
        sizes, turns = np.abs(series), np.zeros(series.shape, np.int64)
        powers = np.mean(sizes**2, axis=1) + TINY
        noises = np.mean(np.diff(sizes) ** 2, axis=1) / powers + np.float32(1e-4)
        _search_turns(np.ascontiguousarray(series / np.sqrt(powers)[:, None]), noises, self._steps, turns)
        return turns

    def slip_costs(self, samples: Samples) -> Floats:
        """[tag, block, quarter turns], in nats: how much less likely the gain is if the symbols turn from there on."""
        followed, parts = self.smooth(samples), samples[:, :, None] * self._basis
        after = parts[:, ::-1].cumsum(axis=1)[:, ::-1]
        links = np.vecdot(after[:, :1] - after, after * followed.shares[:, None]) / followed.noises[:, None]
        return 2 * (links[..., None] * (1 - QUARTER_TURNS.conj())).real


@cache
def gain_follower(waveform: Waveform, blocks: int) -> GainFollower:
    return GainFollower(waveform, blocks)


@kernel
def _search_turns(series: Samples, noises: Floats, steps: Doubles, turns: Indices) -> None:
    """Per-survivor processing: each of a few likely sequences has a Kalman filter for the gain and its slope.

    Each row of `series` has a mean power of 1. It is searched at each speed, and the likelier result is kept.
    """
    blocks = len(steps)
    parents, chosen = np.empty((blocks, _SURVIVORS), np.int64), np.empty((blocks, _SURVIVORS), np.int64)
    gains, slopes = np.empty((2, _SURVIVORS), np.complex128), np.empty((2, _SURVIVORS), np.complex128)
    costs, offers, offered = np.empty(_SURVIVORS), np.empty(2 * _SURVIVORS), np.empty(2 * _SURVIVORS, np.int64)
    for tag in range(len(series)):
        noise, least = np.float64(noises[tag]), 1e300
        for speed in _SPEEDS:
            # Symbols of one size give all the filters the same variances.
            variance, cross, slope_variance = noise, 0.0, speed * speed
            wander, spread = 1.5 * speed * speed * speed, 1.0
            for each in range(_SURVIVORS):
                gains[0, each], slopes[0, each], costs[each] = series[tag, 0], 0, 1e30 * each
            for block in range(1, blocks):
                step, sample, old, new = steps[block], series[tag, block], ~block & 1, block & 1
                variance += step * (2 * cross + step * (slope_variance + step * wander / 3))
                cross += step * (slope_variance + step * wander / 2)
                slope_variance += step * wander
                weight = 1 / (variance + noise)
                spread *= 1 + variance / noise
                for each in range(_SURVIVORS):  # with the two nearest symbols
                    gain = gains[old, each] = gains[old, each] + step * slopes[old, each]
                    point = sample * gain.conjugate()
                    both = sample.real**2 + sample.imag**2 + gain.real**2 + gain.imag**2
                    offers[2 * each] = costs[each] + (both - 2 * abs(point.real)) * weight
                    offers[2 * each + 1] = costs[each] + (both - 2 * abs(point.imag)) * weight
                    offered[2 * each], offered[2 * each + 1] = 2 * (point.real < 0), 1 + 2 * (point.imag < 0)
                for each in range(_SURVIVORS):
                    best, lowest = 0, offers[0]
                    for other in range(1, 2 * _SURVIVORS):
                        best, lowest = (other if offers[other] < lowest else best), min(offers[other], lowest)
                    parent, turn, costs[each], offers[best] = best >> 1, offered[best], lowest, 1e300
                    error = sample * QUARTER_TURNS[-turn & 3] - gains[old, parent]
                    gains[new, each] = gains[old, parent] + variance * weight * error
                    slopes[new, each] = slopes[old, parent] + cross * weight * error
                    parents[block, each], chosen[block, each] = parent, turn
                slope_variance -= cross * cross * weight
                variance, cross = variance * noise * weight, cross * noise * weight
            cost = blocks * math.log(abs(costs[0]) + 1e-9) + math.log(spread)
            if cost < least:
                least, survivor = cost, 0
                for block in range(blocks - 1, 0, -1):
                    turns[tag, block], survivor = chosen[block, survivor], parents[block, survivor]
