"""The echoes of the tags in a slot, fitted by least squares so that they can be cancelled.

Each is a *wave*, its symbols times its gain, on one code. It has one channel at its own place, and a multiple of that
at each harmonic's.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Floats, Indices, Samples
from dsp.receiver.access.cells import Spreader, cell_shifts, overlaps, weights_of
from dsp.receiver.access.gains import TINY
from dsp.receiver.access.guesses import SAME_SYMBOLS
from dsp.waveform.numerology import Waveform


class Tags(NamedTuple):
    """Each has a first axis for the tag."""

    codes: Indices
    places: Indices
    waves: Samples  # [tag, block]
    trust: Floats  # the share of its fit that is kept


class Echoes(NamedTuple):
    """Each has a first axis for the tag."""

    codes: Indices
    places: Indices
    waves: Samples  # [tag, block], of mean power 1
    weights: Samples  # [tag, function, place], to spread
    shapes: Samples  # [tag, function, place], what despreading makes of those

    @property
    def channels(self) -> Samples:
        """[tag, function], in its own cell."""
        return self.shapes[np.arange(len(self.codes)), :, self.places]

    @property
    def own_weights(self) -> Samples:
        """[tag, function], in its own cell and without the leak's."""
        return self.weights[np.arange(len(self.codes)), :-1, self.places]

    @property
    def powers(self) -> Floats:
        return _powers(self.own_weights)

    def joined_powers(self, count: int) -> Floats:
        """Of the first tags, each with the others in its cell that have its symbols: the fit shares an echo out."""
        shares = self.waves[:count].conj() @ self.waves.T / self.waves.shape[1]
        same_cell = (self.codes[:count, None] == self.codes) & (self.places[:count, None] == self.places)
        return _powers((shares * (same_cell & (np.abs(shares) ** 2 > SAME_SYMBOLS))) @ self.own_weights)


def fit(spreader: Spreader, spectra: Samples, cancelled: Echoes | None, tags: Tags, noise: float) -> Echoes:
    """To the `spectra` of what the `cancelled` echoes have left, and to those echoes."""
    waveform, (blocks, codes, *shape), at = spreader.waveform, spectra.shape, _rows(tags.codes)
    waves = tags.waves / np.sqrt(np.vecdot(tags.waves, tags.waves).real[:, None] / blocks + TINY)
    by_code = _by_code(codes, at, waves)
    gram = by_code.conj() @ by_code.mT + np.eye(by_code.shape[1], dtype=np.float32) * np.float32(1e-3 * blocks)
    solver = np.linalg.inv(gram) @ by_code.conj()
    fits = spreader.all_cells((solver @ spectra.reshape(blocks, codes, -1).swapaxes(0, 1))[at].reshape(-1, *shape))
    if cancelled is not None:
        before, shapes = _rows(cancelled.codes), cancelled.shapes.reshape(len(cancelled.codes), -1)
        mixes = solver @ _by_code(codes, before, cancelled.waves).mT
        fits += (mixes @ _by_code(codes, before, shapes))[at].reshape(fits.shape)
    weights, _ = weights_of(waveform, tags.places, fits[np.arange(len(fits)), :, tags.places])
    shapes = np.tensordot(weights, overlaps(waveform).T, axes=1)  # if each harmonic were as strong as the tag
    powers, doubts = (weights.conj()[:, None] @ shapes).real, np.float32(noise / blocks) * _weakness(waveform)
    ratios = weights.conj()[:, None] @ fits * (tags.trust[:, None, None] / (powers + doubts[tags.places, None] + TINY))
    return Echoes(tags.codes, tags.places, waves, weights[..., None] * ratios, shapes * ratios)


def spread(spreader: Spreader, echoes: Echoes) -> Samples:
    """[block, chip, carrier]"""
    codes, at = spreader.waveform.code_length, _rows(echoes.codes)
    return spreader.spread(_by_code(codes, at, echoes.waves), _by_code(codes, at, spreader.spectra_of(echoes.weights)))


def _powers(weights: Samples) -> Floats:
    return np.vecdot(weights, weights).real + TINY


def _rows(codes: Indices) -> tuple[Indices, Indices]:
    """Where each tag goes in an array over [code, tag on that code]."""
    return codes, np.tril(codes[:, None] == codes, -1).sum(axis=1)


def _by_code(codes: int, at: tuple[Indices, Indices], values: Samples) -> Samples:
    out = np.zeros((codes, at[1].max() + 1, *values.shape[1:]), np.complex64)
    out[at] = values
    return out


@cache
def _weakness(waveform: Waveform) -> Floats:
    """[a tag's place, place]: its wanted sideband's power over the most that a switch puts there."""
    shifts = cell_shifts(waveform)
    order, rest = np.divmod(shifts, shifts[:, None])
    return np.where(rest == 0, order**2 * (order != 1), 1e12).astype(np.float32)
