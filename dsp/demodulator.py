"""From samples to subcarriers, with the carrier offset, the clock error and DC taken out."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from dsp.kernel import Doubles, Floats, Samples, kernel
from dsp.trig import phasor, scaled
from dsp.waveform import Waveform

_REACH = 2  # samples on each side that the derivative looks at
_CEILING = np.float32(1e5)  # a wild sample, in units of the signal, must not overflow what follows


@dataclass(slots=True)
class Alignment:
    """Where a frame lies in the input, and how to undo the radios' offsets."""

    start: float  # the first sample of the frame's gap
    cfo: float  # turns for each input sample
    clock: float = 0.0  # input samples for each transmitted one, less 1
    phase: float = 0.0  # the carrier's, at `start`, in turns
    gain: float = 1.0  # brings the direct link's subcarriers to a mean power of 1
    dc: complex = 0j


def demodulate(
    waveform: Waveform, samples: Samples, origin: int, alignment: Alignment, first_symbol: int, symbols: int
) -> tuple[Samples, Samples]:
    """Return (data, nulls), each [symbol, carrier], for some symbols of a frame. `samples[0]` is input sample `origin`.

    The transform's window starts in mid-CP, which leaves equal room for early and late paths.
    """
    windows = np.empty((symbols, waveform.fft_samples), np.complex64)
    turns = _cut_windows(
        samples,
        alignment.start - origin,
        alignment.cfo,
        alignment.clock,
        alignment.phase,
        alignment.gain,
        alignment.dc,
        first_symbol,
        waveform.cp_samples,
        windows.view(np.float32),
    )
    return _pick_carriers(scipy.fft.fft(windows, overwrite_x=True), turns, waveform.fft_size)


@kernel
def _cut_windows(
    samples: Samples,
    start: float,
    cfo: float,
    clock: float,
    phase: float,
    gain: float,
    dc: complex,
    first_symbol: int,
    cp: int,
    windows: Floats,
) -> Doubles:
    """Fill `windows`, and return the turns still to apply: [symbol, (to all bins, for each bin from the centre)]."""
    size = windows.shape[1] // 2
    mixer = np.empty(size + 2 * _REACH, np.complex64)
    for n in range(len(mixer)):
        mixer[n] = scaled(phasor(np.float32(-cfo * (n - _REACH) % 1)), np.float32(gain))
    # A clock error stretches each window a little. A step along the signal's slope takes that out.
    stretch = np.empty(2 * size, np.float32)
    for n in range(2 * size):
        stretch[n] = (n // 2 - size / 2) * clock
    mixed = np.empty(len(mixer), np.complex64)
    pairs, offset = mixed.view(np.float32), np.complex64(dc)
    turns = np.empty((len(windows), 2))
    for symbol in range(len(windows)):
        body = start + ((first_symbol + symbol) * (size + cp) + cp) * (1 + clock)
        first = int(body - cp / 2 + 0.5)
        if first < _REACH or first + size + _REACH > len(samples):
            raise IndexError("a symbol lies outside the samples")
        source = samples[first - _REACH :]
        for n in range(len(mixed)):
            mixed[n] = (source[n] - offset) * mixer[n]
        for n in range(2 * size):
            slope = np.float32(0.755) * (pairs[n + 6] - pairs[n + 2]) - np.float32(0.135) * (pairs[n + 8] - pairs[n])
            windows[symbol, n] = min(max(pairs[n + 4] + stretch[n] * slope, -_CEILING), _CEILING)
        carrier = phase + cfo * (first - start)
        turns[symbol, 0] = np.floor(carrier) - carrier
        turns[symbol, 1] = (body - first + clock * size / 2) / (size * (1 + clock))
    return turns


@kernel
def _pick_carriers(spectra: Samples, turns: Doubles, fft_size: int) -> tuple[Samples, Samples]:
    carriers, below = fft_size // 2, fft_size // 4
    data, nulls = np.empty((len(spectra), carriers), np.complex64), np.empty((len(spectra), carriers), np.complex64)
    band = np.empty(fft_size, np.complex64)
    for symbol in range(len(spectra)):
        negative, positive, upper = spectra[symbol, spectra.shape[1] - 2 * below :], spectra[symbol], band[2 * below :]
        for n in range(2 * below):
            band[n] = negative[n]
        for n in range(len(upper)):
            upper[n] = positive[n]
        lowest, step = np.float32((turns[symbol, 0] - 2 * below * turns[symbol, 1]) % 1), np.float32(turns[symbol, 1])
        to_null = phasor(step)
        for n in range(carriers):
            turn = phasor(lowest + step * np.float32(np.int32(2 * n)))
            data[symbol, n], nulls[symbol, n] = band[2 * n] * turn, band[2 * n + 1] * (turn * to_null)
    return data, nulls
