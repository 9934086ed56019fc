"""The downlink's on/off chips, made of the even subcarriers alone.

Each half of a symbol's body holds the same four chips: three bits, and the third's opposite. So no symbol is silent,
and the longest silence is far shorter than the one before a mark.
"""

from functools import cache

import numpy as np

from dsp.compiled.kernel import Doubles, Samples
from dsp.waveform.access.downlink import BITS_PER_SYMBOL
from dsp.waveform.numerology import DATA_SYMBOLS, DOWNLINK_SYMBOLS, Waveform
from dsp.waveform.tag.packet import to_bits

CHIPS_PER_HALF = BITS_PER_SYMBOL + 1
CHIPS_PER_BODY = 2 * CHIPS_PER_HALF
# An "on" chip is a tone, whose envelope is flat. It hops from frame to frame, so that no tag stays in a fade. These
# are its frequencies, as shares of the bandwidth.
_TONES = (1 / 8, -1 / 4, -1 / 8, 1 / 4)


def bit_centres(waveform: Waveform) -> Doubles:
    """[bit], in samples from the start of the frame's gap. Each bit comes again half a body later.

    >>> bit_centres(Waveform(downlink=True))[:4].tolist()
    [38760.0, 38776.0, 38792.0, 38904.0]
    """
    symbols = waveform.preamble_symbols + DATA_SYMBOLS + np.arange(DOWNLINK_SYMBOLS)
    in_symbol = waveform.cp_samples + (np.arange(BITS_PER_SYMBOL) + 0.5) * waveform.fft_samples / CHIPS_PER_BODY
    return (symbols[:, None] * waveform.symbol_samples + in_symbol).ravel()


def tone_subcarrier(waveform: Waveform, frame_number: int) -> int:
    """A whole number of cycles in a chip, so that the DC subcarrier stays empty."""
    share = _TONES[frame_number % len(_TONES)]
    cycles = max(int(abs(share) * waveform.fft_size / CHIPS_PER_BODY), 1)
    return CHIPS_PER_BODY * (cycles if share > 0 else -cycles)


def to_points(waveform: Waveform, air: bytes, frame_number: int) -> Samples:
    """[symbol, carrier], of the mean power of the data symbols."""
    bits = to_bits(air).reshape(-1, BITS_PER_SYMBOL)
    chips = np.column_stack([bits, ~bits[:, -1]]).astype(np.complex64)
    return chips @ _chip_spectra(waveform, tone_subcarrier(waveform, frame_number))


@cache
def _chip_spectra(waveform: Waveform, tone: int) -> Samples:
    """[chip, carrier]: the Fourier series of a rectangular burst of the tone in each quarter of a half."""
    cycles = (waveform.carriers - tone) / CHIPS_PER_BODY  # in a chip, against the tone
    spectra = np.sinc(cycles) * np.exp(-2j * np.pi * np.outer(np.arange(CHIPS_PER_HALF) + 0.5, cycles))
    on_amplitude = np.sqrt(2 * waveform.active_carriers)
    return (spectra * waveform.active * on_amplitude / CHIPS_PER_HALF).astype(np.complex64)
