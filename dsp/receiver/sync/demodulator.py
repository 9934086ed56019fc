"""The OFDM demodulator: from samples to subcarriers, with the CFO, the SFO and DC taken out.

The FFT window starts in mid-CP, which leaves equal room for early and late paths. An SFO stretches each window a
little, which leaks the data into the nulls. A first-order Farrow resampler takes that out.
"""

from typing import NamedTuple

import numpy as np

from dsp.compiled.fft import BandTransform, band_transform, transform_band
from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Indices, Samples, inlined, subroutine
from dsp.compiled.simd import (
    WIDTH,
    Pairs,
    clip,
    fetch,
    keep,
    load,
    load_mixed,
    pairs,
    phasors,
    prefetch,
    store,
    store_mixed,
    unzip,
)
from dsp.compiled.trig import phasor
from dsp.receiver.sync.sizes import Sizes
from dsp.receiver.sync.state import SyncState
from dsp.receiver.sync.stretch import Stretch, length
from dsp.waveform.numerology import Waveform

_LANES = np.arange(WIDTH, dtype=np.float32)
_DERIVATIVE_TAPS = 0.755, -0.135  # of an odd filter that is within 4% up to a quarter of the sample rate
_FILTER_REACH = WIDTH // 2  # samples that are read on each side of a window for it
_HARMLESS_LEAK = 0.05  # of the noise, which costs 0.2 dB on the worst null
_CEILING = 1e5  # a wild sample, in units of the signal, must not overflow what follows


class Demodulator(NamedTuple):
    transform: BandTransform
    padded_carriers: int  # whole vectors
    leak_per_sfo: float  # the leak's power at the band's edge is this times the SFO squared


class _Windows(NamedTuple):
    """Each is [symbol]. The angles undo the carrier's phase, and the phase slope of starting early in the CP."""

    firsts: Indices  # samples
    phases: Floats  # in turns, at the band's lowest bin
    slopes: Floats  # in turns for each bin
    to_null: Samples  # the rotation from one bin to the next
    to_next_vector: Samples


def demodulator_for(waveform: Waveform) -> Demodulator:
    padded = len(waveform.carriers) + -len(waveform.carriers) % WIDTH
    transform = band_transform(waveform.fft_samples, int(waveform.carriers[0]), 2 * padded)
    # Part of the leak adds up over a block: on code 0, or on others where a free shift is undone.
    gain = waveform.code_length if waveform.shift == "free" else 1
    return Demodulator(transform, padded, (np.pi * waveform.fft_size / 4) ** 2 * gain)


@subroutine
def demodulate(
    stretch: Stretch,
    sync: SyncState,
    sizes: Sizes,
    demodulator: Demodulator,
    first_symbol: int,
    noise: float,
    data: Samples,
    nulls: Samples,
) -> None:
    """Fill `data` and `nulls`, [symbol, padded carrier], from the frame in whose first sample the `stretch` begins.

    The resampler is left out where the leak is harmless beside `noise`.
    """
    transform, size, cfo, sfo = demodulator.transform, sizes.fft_samples, sync.cfo, sync.sfo
    guard(data.shape == nulls.shape and data.shape[1] == demodulator.padded_carriers)
    reach = 0 if sfo**2 * demodulator.leak_per_sfo < _HARMLESS_LEAK * noise else _FILTER_REACH
    (samples, counts), vectors = stretch, -(-size // WIDTH)
    mixer, mixed = np.empty(2 * WIDTH * (vectors + 1), np.float32), np.empty((2, WIDTH * (vectors + 1)), np.float32)
    window, spectrum = np.zeros(2 * transform.length, np.float32), np.empty(2 * transform.length, np.float32)
    for vector in range(vectors + 1):
        keep(mixer, vector, phasors(load(_LANES, 0) * -cfo + -cfo * (vector * WIDTH - reach) % 1) * sync.gain)

    windows, dc = _windows(sync, sizes, first_symbol, len(data), transform.lowest_bin), np.complex64(sync.dc)
    for symbol in range(len(data)):
        first = windows.firsts[symbol]
        if not _FILTER_REACH <= first <= length(stretch) - WIDTH * vectors - _FILTER_REACH:
            raise IndexError("a symbol lies outside the samples")
        for vector in range(vectors + (reach > 0)):
            at = first - reach + vector * WIDTH
            if len(counts):
                prefetch(counts, at + 2 * sizes.symbol_samples)
                value = load(counts, at)
            else:
                prefetch(samples, at + 2 * sizes.symbol_samples)
                value = load(samples, at)
            value = (value - dc) * fetch(mixer, vector)
            if reach:
                store(mixed, vector * WIDTH, value.real)
                store(mixed, mixed.shape[1] + vector * WIDTH, value.imag)
            else:
                keep(window, vector, value)
        if reach:
            _resample(mixed, size, sfo, window)
        transform_band(transform, window, spectrum)

        turn = phasors(load_mixed(_LANES, 0) * (2 * windows.slopes[symbol]) + windows.phases[symbol])
        to_null, to_next_vector = windows.to_null[symbol], windows.to_next_vector[symbol]
        for vector in range(data.shape[1] // WIDTH):
            slot, last = transform.first_slot + 2 * vector, transform.length // WIDTH - 1
            even, odd = unzip(fetch(spectrum, slot & last), fetch(spectrum, (slot + 1) & last))
            store_mixed(data, symbol * data.shape[1] + vector * WIDTH, _limited(even * turn))
            store_mixed(nulls, symbol * data.shape[1] + vector * WIDTH, _limited(odd * (turn * to_null)))
            turn *= to_next_vector


@subroutine
def _windows(sync: SyncState, sizes: Sizes, first_symbol: int, count: int, lowest_bin: int) -> _Windows:
    firsts, angles, steps = (
        np.empty(count, np.int64),
        np.empty((2, count), np.float32),
        np.empty((2, count), np.complex64),
    )
    size, start, sfo = sizes.fft_samples, sync.start % 1, sync.sfo
    for symbol in range(count):
        body = start + ((first_symbol + symbol) * sizes.symbol_samples + sizes.cp_samples) * (1 + sfo)
        first = firsts[symbol] = int(body - sizes.cp_samples / 2 + 0.5)
        slope = (body - first + sfo * size / 2) / (size * (1 + sfo))
        phase = slope * lowest_bin - sync.phase - sync.cfo * (first - start)
        angles[0, symbol], angles[1, symbol] = phase - np.floor(phase), slope
    for symbol in range(count):
        steps[0, symbol], steps[1, symbol] = (
            phasor(angles[1, symbol]),
            phasor(angles[1, symbol] * np.float32(2 * WIDTH)),
        )
    return _Windows(firsts, angles[0], angles[1], steps[0], steps[1])


@inlined
def _resample(mixed: Floats, size: int, sfo: float, window: Floats) -> None:
    """y[n] = x[n] + (n - size / 2) sfo x'[n]. `mixed` is x, [I or Q, sample], from `_FILTER_REACH` samples earlier."""
    lateness, q = (load(_LANES, 0) - size / 2) * sfo, mixed.shape[1]
    for vector in range(-(-size // WIDTH)):
        i = vector * WIDTH + _FILTER_REACH
        near = pairs(load(mixed, i + 1) - load(mixed, i - 1), load(mixed, q + i + 1) - load(mixed, q + i - 1))
        far = pairs(load(mixed, i + 2) - load(mixed, i - 2), load(mixed, q + i + 2) - load(mixed, q + i - 2))
        derivative = near * _DERIVATIVE_TAPS[0] + far * _DERIVATIVE_TAPS[1]
        keep(window, vector, pairs(load(mixed, i), load(mixed, q + i)) + derivative * lateness)
        lateness += WIDTH * sfo


@inlined
def _limited(value: Pairs) -> Pairs:
    return pairs(clip(value.real, -_CEILING, _CEILING), clip(value.imag, -_CEILING, _CEILING))
