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
_PIECE_BYTES = 1 << 19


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
    """For one slot's data. Grids are [block, chip, carrier].

    The cells are left as their spectra, [block, code, function, bin]: few of them are needed block by block.
    """

    def __init__(self, waveform: Waveform, data: Samples) -> None:
        self.waveform, self._length = waveform, _length(waveform)
        self._chips = waveform.chips.astype(np.float32)
        self._offsets = (cell_shifts(waveform) - 1) // 2 % self._length
        basis, carriers = _basis(waveform), len(waveform.carriers)
        sources = np.zeros((*data.shape[:2], len(basis) + 1, self._length), np.complex64)
        np.multiply(data[:, :, None], basis, out=sources[:, :, :-1, :carriers])
        sources[:, :, -1, carriers // 2] = waveform.active_carriers**0.5
        self._conjugates = np.conj(scipy.fft.fft(sources, overwrite_x=True), out=sources)  # of the sources' spectra
        self._by_code = np.empty_like(sources)

    def despread(self, nulls: Samples) -> Samples:
        """The spectra, which hold until the next call of this or of `spread`."""
        spectrum = scipy.fft.fft(nulls, self._length)
        correlators = self._chips / np.float32(len(self._chips) * self.waveform.active_carriers)
        for some in self._pieces():
            self._mix(correlators, self._conjugates[some] * spectrum[some, :, None], self._by_code[some])
        return self._by_code

    def cells(self, spectra: Samples, places: Indices) -> Samples:
        """At a few places, which take the last axis."""
        turns = np.outer(np.arange(self._length), self._offsets[places]) / self._length
        transform = (np.exp(2j * np.pi * turns) / self._length).astype(np.complex64)
        return (spectra.reshape(-1, self._length) @ transform).reshape(*spectra.shape[:-1], len(places))

    def all_cells(self, spectra: Samples) -> Samples:
        return scipy.fft.ifft(spectra)[..., self._offsets]

    def spectra_of(self, cells: Samples) -> Samples:
        """The inverse of `all_cells`."""
        placed = np.zeros((*cells.shape[:-1], self._length), np.complex64)
        placed[..., self._offsets] = cells
        return scipy.fft.fft(placed, overwrite_x=True)

    def spread(self, waves: Samples, spectra: Samples) -> Samples:
        """The echoes of some tags: `waves` is [code, tag, block], and their weights' `spectra` [code, tag, ...]."""
        by_code = self._by_code.reshape(*self._by_code.shape[:2], -1).swapaxes(0, 1)
        np.matmul(waves.mT.conj(), spectra.conj().reshape(*waves.shape[:2], by_code.shape[2]), out=by_code)
        spectrum = np.empty_like(self._conjugates[:, :, 0])
        for some in self._pieces():
            by_chip = self._mix(self._chips.T, self._by_code[some], np.empty_like(self._by_code[some]))
            np.multiply(by_chip, self._conjugates[some], out=by_chip).sum(axis=2, out=spectrum[some])
        return (
            scipy.fft.ifft(spectrum.conj(), overwrite_x=True)[..., : len(self.waveform.carriers)] * self.waveform.active
        )

    def _pieces(self) -> list[slice]:
        """Of the blocks, small enough for the processor's cache."""
        step = max(_PIECE_BYTES // self._conjugates[0].nbytes, 1)
        return [slice(first, first + step) for first in range(0, len(self._conjugates), step)]

    @staticmethod
    def _mix(matrix: Floats, values: Samples, out: Samples) -> Samples:
        """Along the second axis."""
        parts, mixed = (each.view(np.float32).reshape(len(values), len(matrix), -1) for each in (values, out))
        np.matmul(matrix, parts, out=mixed)
        return out
