"""Despreads a slot at every shift at once, and spreads it again.

Despreading at all shifts is a correlation across the band between the nulls and the data, which an FFT does. A cell is
one code at one shift. In each block it holds a few weights, of smooth functions that make up a channel.
"""

from functools import cache

import numpy as np
import scipy.fft

from dsp.compiled.kernel import Floats, Indices, Samples
from dsp.receiver.sync.delays import smooth_basis
from dsp.waveform.numerology import Waveform

_FUNCTIONS = 5  # of the channel: they hold a path within an eighth of the default CP of the centre to 30 dB
_MOST_OFFSETS = 32  # in carriers, either way. So harmonics are followed up to a shift of 63.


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


class Spreader:
    """For one slot's data. Grids are [chip, block, carrier], and cells [code, block, function, place]."""

    def __init__(self, waveform: Waveform, data: Samples) -> None:
        self._waveform, self._length = waveform, _length(waveform)
        self._chips = waveform.chips.astype(np.float32)
        self._places = (cell_shifts(waveform) - 1) // 2 % self._length
        self._spectra = scipy.fft.fft(data[:, :, None] * _basis(waveform), self._length)
        self._conjugates = self._spectra.conj()

    def despread(self, nulls: Samples) -> Samples:
        spectrum = scipy.fft.fft(nulls, self._length) / np.float32(len(self._chips) * self._waveform.active_carriers)
        by_chip = scipy.fft.ifft(spectrum[:, :, None] * self._conjugates, overwrite_x=True)
        return _mix(self._chips, by_chip if len(self._places) == self._length else by_chip[..., self._places])

    def spread(self, cells: Samples) -> Samples:
        by_chip = _mix(self._chips.T, cells)
        if len(self._places) < self._length:
            by_chip, placed = np.zeros_like(self._spectra), by_chip
            by_chip[..., self._places] = placed
        spectra = scipy.fft.fft(by_chip, overwrite_x=True)
        nulls = scipy.fft.ifft(np.multiply(spectra, self._spectra, out=spectra).sum(axis=2), overwrite_x=True)
        return nulls[..., : len(self._waveform.carriers)] * self._waveform.active


def _mix(matrix: Floats, values: Samples) -> Samples:
    """Along the first axis."""
    parts = np.ascontiguousarray(values).view(np.float32).reshape(len(matrix), -1)
    return (matrix @ parts).view(np.complex64).reshape(values.shape)
