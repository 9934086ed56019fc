"""Despreads a slot at every shift at once, and spreads it again.

Despreading at all shifts is a correlation across the band between the nulls and the data, which an FFT does. A cell is
one code at one shift. In each block it holds a few weights, of smooth functions that make up a channel. The last
weight is for the echo of the transmitter's carrier leak, which has no data on it.
"""

from functools import cache

import numpy as np
import scipy.fft

from dsp.compiled.kernel import Floats, Indices, Samples
from dsp.receiver.sync.delays import smooth_basis
from dsp.waveform.numerology import Waveform

_FUNCTIONS = 4  # of the channel
_MOST_OFFSETS = 32  # in carriers, either way. So harmonics are followed up to a shift of 63.
_LEAST_OVERLAP = 0.05  # a mix of the functions that has less of its power in the band is left out


def _length(waveform: Waveform) -> int:
    return len(waveform.carriers) + min(len(waveform.carriers), _MOST_OFFSETS)


@cache
def cell_shifts(waveform: Waveform) -> Indices:
    """[place]: the shift of each place on the last axis of the cells."""
    reach = min(len(waveform.carriers), _MOST_OFFSETS)
    return 2 * np.r_[:reach, -reach:0] + 1


@cache
def _basis(waveform: Waveform) -> Floats:
    """[function, carrier], each of mean power 1."""
    return smooth_basis(waveform)[:_FUNCTIONS] * np.float32(waveform.active_carriers**0.5)


@cache
def overlaps(waveform: Waveform) -> Samples:
    """[place, function, function]: despreading gives this times the weights, as part of an echo leaves the band."""
    carriers = len(waveform.carriers)
    functions = np.vstack([_basis(waveform), np.eye(carriers)[carriers // 2] * waveform.active_carriers**0.5])
    lands = np.arange(carriers) + (cell_shifts(waveform)[:, None] - 1) // 2
    heard = (lands >= 0) & (lands < carriers) & waveform.active[lands % carriers]
    products = np.einsum("fk,pk,gk->pfg", functions, heard, functions) / waveform.active_carriers
    products[:, -1, :-1] = products[:, :-1, -1] = 0  # the data average out against the leak
    return products.astype(np.complex64)


def weights_of(waveform: Waveform, places: Indices, despread: Samples) -> tuple[Samples, Samples]:
    """(the weights that explain some `despread` values, [..., function], the values that those weights give)."""
    weights = _inverses(waveform)[places] @ despread[..., None]
    return weights[..., 0], (overlaps(waveform)[places] @ weights)[..., 0]


@cache
def _inverses(waveform: Waveform) -> Samples:
    return np.linalg.pinv(overlaps(waveform), _LEAST_OVERLAP, hermitian=True)


class Spreader:
    """For one slot's data. Grids are [chip, block, carrier], and cells [code, block, function, place]."""

    def __init__(self, waveform: Waveform, data: Samples) -> None:
        self.waveform, self._length = waveform, _length(waveform)
        self._chips = waveform.chips.astype(np.float32)
        self._places = (cell_shifts(waveform) - 1) // 2 % self._length
        basis, carriers = _basis(waveform), len(waveform.carriers)
        sources = np.zeros((*data.shape[:2], len(basis) + 1, self._length), np.complex64)
        np.multiply(data[:, :, None], basis, out=sources[:, :, :-1, :carriers])
        sources[:, :, -1, carriers // 2] = waveform.active_carriers**0.5
        self._spectra = scipy.fft.fft(sources, overwrite_x=True)
        self._conjugates = self._spectra.conj()

    def despread(self, nulls: Samples) -> Samples:
        spectrum = scipy.fft.fft(nulls, self._length) / np.float32(len(self._chips) * self.waveform.active_carriers)
        by_chip = scipy.fft.ifft(spectrum[:, :, None] * self._conjugates, overwrite_x=True)
        return _mix(self._chips, by_chip if len(self._places) == self._length else by_chip[..., self._places])

    def spread(self, cells: Samples) -> Samples:
        by_chip = _mix(self._chips.T, cells)
        if len(self._places) < self._length:
            by_chip, placed = np.zeros_like(self._spectra), by_chip
            by_chip[..., self._places] = placed
        spectra = scipy.fft.fft(by_chip, overwrite_x=True)
        nulls = scipy.fft.ifft(np.multiply(spectra, self._spectra, out=spectra).sum(axis=2), overwrite_x=True)
        return nulls[..., : len(self.waveform.carriers)] * self.waveform.active


def _mix(matrix: Floats, values: Samples) -> Samples:
    """Along the first axis."""
    parts = np.ascontiguousarray(values).view(np.float32).reshape(len(matrix), -1)
    return (matrix @ parts).view(np.complex64).reshape(values.shape)
