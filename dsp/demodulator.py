"""From samples to subcarriers, with the carrier offset, the clock error and DC taken out."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from dsp.fft import plan, transform
from dsp.kernel import Doubles, Floats, Indices, Samples, kernel
from dsp.simd import WIDTH, clip, fetch, keep, load, pairs, phasors, store, unzip
from dsp.trig import phasor
from dsp.waveform import Waveform

_REACH = WIDTH // 2  # samples on each side of a window that are read with it
_SLOPE_TAPS = 0.755, -0.135  # a derivative, within 4% up to a quarter of the sample rate
_CEILING = 1e5  # a wild sample, in units of the signal, must not overflow what follows


@dataclass(slots=True)
class Alignment:
    """Where a frame lies in the input, and how to undo the radios' offsets."""

    start: float  # the first sample of the frame's gap
    cfo: float  # turns for each input sample
    clock: float = 0.0  # input samples for each transmitted one, less 1
    phase: float = 0.0  # the carrier's, at `start`, in turns
    gain: float = 1.0  # brings the direct link's subcarriers to a mean power of 1
    dc: complex = 0j

    def copy(self) -> "Alignment":
        return Alignment(self.start, self.cfo, self.clock, self.phase, self.gain, self.dc)


def demodulate(
    waveform: Waveform, samples: Samples, origin: int, alignment: Alignment, first_symbol: int, symbols: int
) -> tuple[Samples, Samples]:
    """Return (data, nulls), each [symbol, carrier], for some symbols of a frame. `samples[0]` is input sample `origin`.

    The transform's window starts in mid-CP, which leaves equal room for early and late paths. A clock error stretches
    each window a little, and a step along the signal's slope takes that out.
    """
    size = waveform.fft_samples
    if size < WIDTH * WIDTH or size & (size - 1) or waveform.fft_size % (4 * WIDTH):
        return demodulate_any_size(waveform, samples, origin, alignment, first_symbol, symbols)
    firsts, turns = _place_windows(waveform, samples, origin, alignment, first_symbol, symbols)
    cfo, clock, gain, dc = alignment.cfo, alignment.clock, alignment.gain, alignment.dc
    return _demodulate(samples, firsts, turns, cfo, clock, gain, dc, waveform.fft_size, *plan(size))


def demodulate_any_size(
    waveform: Waveform, samples: Samples, origin: int, alignment: Alignment, first_symbol: int, symbols: int
) -> tuple[Samples, Samples]:
    """`demodulate` in plain NumPy: some twenty times slower, for the sizes that the kernel's transform lacks."""
    size = waveform.fft_samples
    firsts, turns = _place_windows(waveform, samples, origin, alignment, first_symbol, symbols)
    times = np.arange(-2, size + 2)
    mixer = (alignment.gain * np.exp(-2j * np.pi * alignment.cfo * times)).astype(np.complex64)
    mixed = (samples[firsts[:, None] + times] - np.complex64(alignment.dc)) * mixer
    np.clip(mixed.view(np.float32), -_CEILING, _CEILING, out=mixed.view(np.float32))
    slope = _SLOPE_TAPS[0] * (mixed[:, 3:-1] - mixed[:, 1:-3]) + _SLOPE_TAPS[1] * (mixed[:, 4:] - mixed[:, :-4])
    stretch = ((np.arange(size) - size / 2) * alignment.clock).astype(np.float32)
    spectra = scipy.fft.fft(mixed[:, 2:-2] + stretch * slope)
    data, nulls = (
        spectra.take(bins, axis=1) * np.exp(2j * np.pi * (turns[:, :1] + turns[:, 1:] * bins)).astype(np.complex64)
        for bins in (waveform.carriers, waveform.carriers + 1)
    )
    return data, nulls


def _place_windows(
    waveform: Waveform, samples: Samples, origin: int, alignment: Alignment, first_symbol: int, symbols: int
) -> tuple[Indices, Doubles]:
    """Each window's first sample, and the turns it needs: [symbol, (on all bins, for each bin from the centre)]."""
    start, cfo, clock, phase = alignment.start - origin, alignment.cfo, alignment.clock, alignment.phase
    size, cp = waveform.fft_samples, waveform.cp_samples
    return _windows(start, cfo, clock, phase, first_symbol, symbols, size, cp, len(samples))


@kernel
def _windows(
    start: float, cfo: float, clock: float, phase: float, first_symbol: int, symbols: int, size: int, cp: int, held: int
) -> tuple[Indices, Doubles]:
    firsts, turns = np.empty(symbols, np.int64), np.empty((symbols, 2))
    for symbol in range(symbols):
        body = start + ((first_symbol + symbol) * (size + cp) + cp) * (1 + clock)
        first = firsts[symbol] = int(body - cp / 2 + 0.5)
        if not _REACH <= first <= held - size - _REACH:
            raise IndexError("a symbol lies outside the samples")
        carrier = phase + cfo * (first - start)
        turns[symbol, 0] = np.floor(carrier) - carrier
        turns[symbol, 1] = (body - first + clock * size / 2) / (size * (1 + clock))
    return firsts, turns


@kernel
def _demodulate(
    samples: Samples,
    firsts: Indices,
    turns: Doubles,
    cfo: float,
    clock: float,
    gain: float,
    dc: complex,
    fft_size: int,
    row_twiddles: Samples,
    lane_twiddles: Floats,
    order: Indices,
) -> tuple[Samples, Samples]:
    rows, carriers = len(order), fft_size // 2
    size = rows * WIDTH
    data, nulls = np.empty((len(firsts), carriers), np.complex64), np.empty((len(firsts), carriers), np.complex64)
    mixer, window = np.empty(2 * (size + WIDTH), np.float32), np.empty(2 * size, np.float32)
    real, imag = np.empty(size + WIDTH, np.float32), np.empty(size + WIDTH, np.float32)
    spectrum = np.empty(2 * size, np.float32)
    for lane in range(WIDTH):
        real[lane] = lane
    lanes = load(real, 0)
    for row in range(rows + 1):
        keep(mixer, row, phasors(lanes * -cfo + -cfo * (row * WIDTH - _REACH) % 1) * gain)

    for symbol in range(len(firsts)):
        for row in range(rows + 1):
            mixed = (load(samples, firsts[symbol] - _REACH + row * WIDTH) - dc) * fetch(mixer, row)
            store(real, row * WIDTH, clip(mixed.real, -_CEILING, _CEILING))
            store(imag, row * WIDTH, clip(mixed.imag, -_CEILING, _CEILING))
        stretch = (lanes - size / 2) * clock
        for row in range(rows):
            at = row * WIDTH + _REACH
            near = pairs(load(real, at + 1) - load(real, at - 1), load(imag, at + 1) - load(imag, at - 1))
            far = pairs(load(real, at + 2) - load(real, at - 2), load(imag, at + 2) - load(imag, at - 2))
            slope = near * _SLOPE_TAPS[0] + far * _SLOPE_TAPS[1]
            keep(window, row, pairs(load(real, at), load(imag, at)) + slope * stretch)
            stretch += WIDTH * clock
        transform(window, spectrum, row_twiddles, lane_twiddles, order)

        step = turns[symbol, 1]
        lowest = turns[symbol, 0] - carriers * step
        turn = phasors(lanes * (2 * step) + (lowest - np.floor(lowest)))
        to_null, onward = phasor(np.float32(step)), phasor(np.float32(2 * WIDTH * step))
        for group in range(carriers // WIDTH):
            slot = (2 * group - carriers // WIDTH) & (rows - 1)
            even, odd = unzip(fetch(spectrum, slot), fetch(spectrum, slot + 1))
            store(data, symbol * carriers + group * WIDTH, even * turn)
            store(nulls, symbol * carriers + group * WIDTH, odd * (turn * to_null))
            turn *= onward
    return data, nulls
