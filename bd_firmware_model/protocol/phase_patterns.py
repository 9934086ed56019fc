"""Finds where phase-keyed tags are in the PRBS9 pattern, from the decided symbols alone."""

from collections.abc import Sequence

import numpy as np

from bd_firmware_model.protocol.codec import Codec, Symbols
from bd_firmware_model.protocol.patterns import prbs9
from dsp.compiled.kernel import Flags, Indices

_POINTS = np.array([0, 1, 1j, -1, -1j], np.complex64)  # by symbol
_SIGMAS = 5.5  # noise passes this at one of the 511 places in fewer than one window of 50,000


class PhasePatternAligner:
    """Holds each tag's place in the pattern from window to window. It moves only to a place that fits clearly."""

    def __init__(self, codecs: Sequence[Codec]) -> None:
        self.slips = np.zeros(len(codecs), np.int64)
        self._offsets = np.full(len(codecs), -1)
        self._symbols = np.zeros((len(prbs9()), len(codecs)), np.uint8)
        for tag, codec in enumerate(codecs):
            self._symbols[:, tag] = codec.modulate(np.tile(prbs9(), codec.bits_per_symbol))
        self._spectra = np.fft.fft(_POINTS[self._symbols], axis=0)

    def expected(self, places: Indices, symbols: Symbols) -> tuple[Symbols, Flags]:
        """Return what each tag sent, [block, tag], and whether that is known, [tag].

        Args:
            places: [block], each block's count since frame 0, so that lost blocks keep their room.
            symbols: [block, tag], the decisions.
        """
        period = len(self._symbols)
        folded = np.zeros(self._symbols.shape, np.complex64)
        np.add.at(folded, places % period, _POINTS[symbols])
        fits = np.abs(np.fft.ifft(self._spectra * np.fft.fft(folded, axis=0).conj(), axis=0))
        best, found = fits.argmax(0), fits.max(0) > _SIGMAS * np.sqrt(len(places))
        self.slips += found & (self._offsets >= 0) & (best != self._offsets)
        self._offsets = np.where(found, best, self._offsets)
        return np.take_along_axis(self._symbols, (places[:, None] + self._offsets) % period, 0), self._offsets >= 0
