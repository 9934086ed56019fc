"""Blind demodulation of the cells that stand out: each one's channel, its gain, and soft QPSK symbols."""

from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Flags, Floats, Indices, Samples, select
from dsp.receiver.access.gains import QUARTER_TURNS, TINY, GainFollower

_STANDS_OUT = 1.4  # a cell's strongest part, against the most that noise gives there by Marchenko and Pastur's law
_PIECE_BLOCKS, SAME_SYMBOLS = 16, 0.4  # the squared correlation in such pieces that shows a copy. Chance gives 1/16.
_SECOND_MARGIN = 2.0  # on the noise, for a second part of a cell; empirical
_MOST_LEAK = 0.05  # of a tag's power, into another code
_QPSK_MISFIT = 0.45  # a cell that is further from its decisions is cancelled as if it were Gaussian


class Peaks(NamedTuple):
    """The cells that stand out. Each has a first axis for the cell."""

    codes: Indices
    places: Indices
    powers: Floats  # of the strongest part, over the noise
    trust: Floats  # the share of that part that is not noise
    values: Samples  # [cell, block, function]
    covariances: Samples  # [cell, function, function]
    series: Samples  # [cell, block], the strongest part


class Guesses(NamedTuple):
    """Each has a first axis for the cell."""

    series: Samples  # [cell, block], the functions combined
    turns: Indices  # [cell, block], the likeliest symbols, up to one rotation of them all
    evidence: Samples  # [cell, block]: the real part of this over a symbol is that symbol's log-likelihood
    misfits: Floats  # the noise's power over the signal's
    waves: Samples  # [cell, block], the best estimate of the series without its noise


def may_stand_out(cells: Samples, noise: float) -> Flags:
    """[code, place], by the power of `cells`, [block, code, function, place]. Each value has `noise` without a tag."""
    blocks, _, functions, _ = cells.shape
    sums = np.square(cells.view(np.float32)).sum(axis=0).sum(axis=1)
    return sums[:, ::2] + sums[:, 1::2] > blocks * noise * (_least(blocks, functions) + functions - 1.4)


def find_peaks(codes: Indices, places: Indices, values: Samples, noise: float) -> Peaks:
    """Those of some cells that stand out. `values` is [cell, block, function]."""
    covariances = values.mT @ values.conj() / values.shape[1]
    strengths, vectors = np.linalg.eigh(covariances)
    series = (values @ vectors[:, :, -1:].conj())[..., 0]
    totals = strengths[:, -1] + TINY
    peaks = Peaks(codes, places, totals - noise, 1 - noise / totals, values, covariances, series)
    return select(peaks, totals > noise * _least(*values.shape[1:]))


def second_peaks(peaks: Peaks, waves: Samples, noise: float) -> Peaks:
    """What stands out in their cells without their `waves`: a second tag, or the rest of a channel that moves."""
    channels = waves.conj()[:, None] @ peaks.values / (np.vecdot(waves, waves)[:, None, None] + TINY)
    return find_peaks(peaks.codes, peaks.places, peaks.values - waves[..., None] * channels, _SECOND_MARGIN * noise)


def find_copies(
    peaks: Peaks, ranks: Floats, codes: Indices, places: Indices, powers: Floats, waves: Samples
) -> tuple[Flags, Flags]:
    """Which carry the symbols of a stronger one of those tags: (all of them, the harmonics among them).

    `ranks` stand for the peaks' powers.
    The others are a part of a channel that moves apart from the rest, or a leak into another code.
    """
    weaker, leaks = ranks[:, None] < powers, ranks[:, None] < _MOST_LEAK * powers
    one, other = np.nonzero(weaker & (peaks.codes[:, None] == codes) | leaks & (peaks.places[:, None] == places))
    pieces = [each.reshape(len(each), waves.shape[1] // _PIECE_BLOCKS, _PIECE_BLOCKS) for each in (peaks.series, waves)]
    sizes = [np.vecdot(each, each).real for each in pieces]
    shared = np.sum(np.abs(np.vecdot(pieces[0][one], pieces[1][other])) ** 2 / (sizes[1][other] + TINY), axis=1)
    alike, (copies, harmonics) = shared > SAME_SYMBOLS * sizes[0].sum(axis=1)[one], np.zeros((2, len(weaker)), bool)
    copies[one[alike]] = harmonics[one[alike & (peaks.places[one] != places[other])]] = True
    return copies, harmonics


def guess(peaks: Peaks, noise: float, follower: GainFollower) -> Guesses:
    series, totals = peaks.series, peaks.powers + np.float32(noise)
    symbols = QUARTER_TURNS[follower.first_turns(series)]
    loading = np.eye(peaks.values.shape[2], dtype=np.float32) * (np.float32(noise / 2) + 1e-4 * totals)[:, None, None]
    inverses, followed = np.linalg.inv(peaks.covariances + loading), follower.smooth(series * symbols.conj())
    for _ in range(2):  # with decisions, the combiner can null a second tag in the cell whose channel differs
        waves = symbols * followed.gains
        along = (waves.conj()[:, None] @ peaks.values)[:, 0] / (np.vecdot(waves, waves).real[:, None] + TINY)
        weights = inverses @ along[..., None]
        series = (peaks.values @ weights.conj())[..., 0] / (np.vecdot(weights[..., 0], along).real[:, None] + TINY)
        symbols = QUARTER_TURNS[_nearest_turns(series * followed.foreseen.conj())]
        followed = follower.smooth(series * symbols.conj())
    misfits = followed.noises * series.shape[1] / (np.vecdot(followed.gains, followed.gains).real + TINY)
    noises = followed.noises * (1 + 2 * np.minimum(misfits, 1))  # wrong decisions hide some of it
    evidence, keyed = series * followed.foreseen.conj() * (2 / noises[:, None]), misfits < _QPSK_MISFIT
    soft = np.tanh((evidence * np.complex64(0.5 + 0.5j)).view(np.float32)).view(np.complex64) * np.complex64(0.5 - 0.5j)
    waves = np.where(keyed[:, None], soft * followed.gains, peaks.series)
    return Guesses(series, _nearest_turns(evidence), evidence, misfits, waves)


def _least(blocks: int, functions: int) -> float:
    return _STANDS_OUT * (1 + (functions / blocks) ** 0.5) ** 2


def _nearest_turns(points: Samples) -> Indices:
    lower, left = points.real < -points.imag, points.real < points.imag
    return 2 * lower + (lower ^ left)
