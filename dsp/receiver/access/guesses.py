"""Blind demodulation of the cells that stand out: each one's channel, its phase, and soft QPSK symbols."""

from functools import cache
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Flags, Floats, Indices, Samples

_STANDS_OUT = 1.4  # a cell's strongest part, against the most that noise gives there by Marchenko and Pastur's law
_SAME_SYMBOLS = 0.6  # the correlation above which a cell holds a harmonic of a stronger one. Chance gives 0.11.
_TRACK_BLOCKS = 6.0  # the deviation of the Gaussian window over which a gain is followed
_QPSK_MISFIT = 0.45  # of its power: a cell that is further from its decisions is cancelled as if it were Gaussian
_TINY = np.float32(1e-20)


class Guesses(NamedTuple):
    """Each has a first axis for the cell."""

    codes: Indices
    places: Indices
    values: Samples  # [cell, block, function]
    powers: Floats  # over the noise
    channels: Samples  # [cell, function], of length 1
    soft: Samples  # [cell, block]: times the channel, the best estimate of the cell
    gains: Samples  # [cell, block], up to a quarter turn
    points: Samples  # [cell, block], near 1, j, -1 and -j if it holds a reply
    misfits: Floats  # the points' mean square distance from those
    harmonic: Flags


def guess(cells: Samples, noise: float) -> Guesses:
    """`cells` is [code, block, function, place], and `noise` the power that each value has without a tag."""
    _, blocks, functions, _ = cells.shape
    least = _STANDS_OUT * (1 + (functions / blocks) ** 0.5) ** 2 * noise
    parts = cells.view(np.float32).reshape(len(cells), blocks * functions, -1)
    sums = np.einsum("cvp,cvp->cp", parts, parts)
    codes, places = np.nonzero(sums[:, ::2] + sums[:, 1::2] > blocks * (least + (functions - 1.4) * noise))
    values = cells[codes, :, :, places]
    covariances = values.mT @ values.conj() / blocks
    strengths, vectors = np.linalg.eigh(covariances)
    keep = strengths[:, -1] > least
    codes, places, values, covariances = codes[keep], places[keep], values[keep], covariances[keep]
    channels, totals = vectors[keep, :, -1], strengths[keep, -1]
    series = (values @ channels.conj()[..., None])[..., 0]
    harmonic = _is_harmonic(series, codes, totals)
    gains, points = _recover_phase(series)
    # With decisions, the combiner can null a second tag in the cell whose channel differs.
    for _ in range(2):
        waves = _nearest(points) * gains
        along = (waves.conj()[:, None] @ values)[:, 0] / (np.vecdot(waves, waves).real[:, None] + _TINY)
        loading = (
            np.eye(functions, dtype=np.float32) * (np.float32(noise / 2) + totals * np.float32(1e-4))[:, None, None]
        )
        weights = np.linalg.solve(covariances + loading, along[..., None])
        combined = (values @ weights.conj())[..., 0] / (np.vecdot(weights[..., 0], along).real[:, None] + _TINY)
        gains = follow_gain(combined * _nearest(points).conj())
        points = combined / (gains + _TINY)
    misfits = np.mean(np.abs(points - _nearest(points)) ** 2, axis=1)
    keyed = misfits < _QPSK_MISFIT
    soft = np.where(keyed[:, None], _expected(points, misfits) * gains, series * (1 - noise / totals)[:, None])
    channels = np.where(keyed[:, None], along, channels)
    return Guesses(codes, places, values, totals - noise, channels, soft, gains, points, misfits, harmonic)


def _nearest(points: Samples) -> Samples:
    real = np.abs(points.real) > np.abs(points.imag)
    return np.where(real, np.sign(points.real), np.complex64(1j) * np.sign(points.imag))


def follow_gain(samples: Samples) -> Samples:
    """[tag, block], from noisy samples of each one's gain: their mean, and as much of a change as is not noise."""
    window = _window(samples.shape[1])
    mean = samples.mean(axis=1, keepdims=True)
    change = samples @ window - mean
    rough = samples - mean - change
    by_chance = np.vecdot(rough, rough).real * np.float32(np.mean(np.sum(np.abs(window) ** 2, axis=0)))
    return mean + change * np.maximum(1 - by_chance / (np.vecdot(change, change).real + _TINY), 0)[:, None]


@cache
def _window(blocks: int) -> Samples:
    """[from block, to block]"""
    weights = np.exp(-0.5 * ((np.arange(blocks)[:, None] - np.arange(blocks)) / _TRACK_BLOCKS) ** 2)
    return (weights / weights.sum(axis=0)).astype(np.complex64)


def _recover_phase(series: Samples) -> tuple[Samples, Samples]:
    """(gains, points), by Viterbi and Viterbi's fourth power."""
    sizes = np.abs(series)
    phases = np.unwrap(np.angle(follow_gain((series**2 / (sizes + _TINY)) ** 2))) / 4
    gains = (np.cos(phases) + np.complex64(1j) * np.sin(phases)) * sizes.mean(axis=1, keepdims=True)
    return gains.astype(np.complex64), (series / (gains + _TINY)).astype(np.complex64)


def _expected(points: Samples, misfits: Floats) -> Samples:
    """The mean of the QPSK symbols that could have given them. Wrong decisions hide some noise, which is put back."""
    noises = (misfits * (1 + 2 * misfits) + np.float32(1e-6))[:, None]
    turned = points * np.complex64(1 + 1j)
    return (np.tanh(turned.real / noises) + np.complex64(1j) * np.tanh(turned.imag / noises)) / np.complex64(1 + 1j)


def _is_harmonic(series: Samples, codes: Indices, powers: Floats) -> Flags:
    """A switch's harmonics carry its tag's symbols, on its code."""
    one, other = np.nonzero((codes[:, None] == codes) & (powers[:, None] < powers))
    likeness = np.abs(np.vecdot(series[one], series[other])) / series.shape[1] / np.sqrt(powers[one] * powers[other])
    return np.isin(np.arange(len(codes)), one[likeness > _SAME_SYMBOLS])
