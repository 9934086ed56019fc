"""From samples to subcarriers, with the CFO, the SFO and DC taken out."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from dsp.compiled.fft import Eight, halves_plan, plan, transform, transform_128
from dsp.compiled.guard import guard
from dsp.compiled.kernel import Counts, Doubles, Floats, Indices, Samples, inlined, kernel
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
from dsp.receiver.sync.placement import Placement
from dsp.waveform.numerology import Waveform

_REACH = WIDTH // 2  # samples on each side of a window that are read with it
_LANES = np.arange(WIDTH, dtype=np.float32)
_SLOPE_TAPS = 0.755, -0.135  # a derivative, within 4% up to a quarter of the sample rate
_CEILING = 1e5  # a wild sample, in units of the signal, must not overflow what follows

Extent = tuple[int, int]  # the stream's index of the first sample given, and the first symbol wanted


class Plan(NamedTuple):
    size: int
    cp: int
    fft_size: int
    harmless: float  # the SFO squared whose leak is 5% of a noise of 1, which costs 0.1 dB at most
    row_twiddles: Samples
    lane_twiddles: Floats
    order: Indices
    halves_twiddles: Floats


class Demodulator:
    """Both methods return (data, nulls), each [symbol, carrier], for some symbols of the frame at `placement`.

    The transform's window starts in mid-CP, which leaves equal room for early and late paths. An SFO stretches
    each window a little, which leaks the data into the nulls. A step along the signal's slope takes that out.
    """

    def __init__(self, waveform: Waveform) -> None:
        self._waveform, size = waveform, waveform.fft_samples
        fits = size >= WIDTH * WIDTH and not size & (size - 1) and not waveform.fft_size % (4 * WIDTH)
        # The leak's power at the band's edge is this times the SFO squared. Part of it adds up over a block, on code 0,
        # or on others where a free shift is undone.
        leak = (np.pi * waveform.fft_size / 4) ** 2 * (waveform.code_length if waveform.shift == "free" else 1)
        self.plan = (
            Plan(size, waveform.cp_samples, waveform.fft_size, 0.05 / leak, *plan(size), halves_plan())
            if fits
            else None
        )

    def demodulate(
        self, samples: Samples, placement: Placement, extent: Extent, symbols: int, noise: float = 0.0
    ) -> tuple[Samples, Samples]:
        """The SFO's leak is left in where it is harmless beside `noise`."""
        if self.plan is None:
            return self.demodulate_any_size(samples, placement, extent, symbols)
        data, nulls = np.empty((2, symbols, len(self._waveform.carriers)), np.complex64)
        demodulate(samples, placement, extent, self.plan, noise, data, nulls)
        return data, nulls

    def demodulate_any_size(
        self, samples: Samples, placement: Placement, extent: Extent, symbols: int
    ) -> tuple[Samples, Samples]:
        """In plain NumPy: some twenty times slower, for the sizes that the kernel's transform lacks."""
        size, cp = self._waveform.fft_samples, self._waveform.cp_samples
        firsts, turns = _windows(placement, extent, symbols, size, cp, len(samples))
        times = np.arange(-2, size + 2)
        mixer = (placement["gain"] * np.exp(-2j * np.pi * placement["cfo"] * times)).astype(np.complex64)
        mixed = (samples[firsts[:, None] + times] - np.complex64(placement["dc"])) * mixer
        np.clip(mixed.view(np.float32), -_CEILING, _CEILING, out=mixed.view(np.float32))
        slope = _SLOPE_TAPS[0] * (mixed[:, 3:-1] - mixed[:, 1:-3]) + _SLOPE_TAPS[1] * (mixed[:, 4:] - mixed[:, :-4])
        lateness = ((np.arange(size) - size / 2) * placement["sfo"]).astype(np.float32)
        spectra = scipy.fft.fft(mixed[:, 2:-2] + lateness * slope)
        data, nulls = (
            spectra.take(bins, axis=1) * np.exp(2j * np.pi * (turns[:, :1] + turns[:, 1:] * bins)).astype(np.complex64)
            for bins in (self._waveform.carriers, self._waveform.carriers + 1)
        )
        return data, nulls


@kernel
def _windows(
    placement: Placement, extent: Extent, symbols: int, size: int, cp: int, held: int
) -> tuple[Indices, Doubles]:
    """Each window's first sample, and the turns it needs: [symbol, (on all bins, for each bin from the centre)]."""
    origin, first_symbol = extent
    start, sfo = placement.start - origin, placement.sfo
    firsts, turns = np.empty(symbols, np.int64), np.empty((symbols, 2))
    for symbol in range(symbols):
        body = start + ((first_symbol + symbol) * (size + cp) + cp) * (1 + sfo)
        first = firsts[symbol] = int(body - cp / 2 + 0.5)
        if not _REACH <= first <= held - size - _REACH:
            raise IndexError("a symbol lies outside the samples")
        carrier = placement.phase + placement.cfo * (first - start)
        turns[symbol, 0] = np.floor(carrier) - carrier
        turns[symbol, 1] = (body - first + sfo * size / 2) / (size * (1 + sfo))
    return firsts, turns


@inlined
def _tamed(value: Pairs) -> Pairs:
    return pairs(clip(value.real, -_CEILING, _CEILING), clip(value.imag, -_CEILING, _CEILING))


@kernel
def demodulate(
    samples: Samples | Counts,
    placement: Placement,
    extent: Extent,
    plan: Plan,
    noise: float,
    data: Samples,
    nulls: Samples,
) -> None:
    """Fill `data` and `nulls`."""
    guard(data.shape == nulls.shape and data.shape[1] == plan.fft_size // 2)
    firsts, turns = _windows(placement, extent, len(data), plan.size, plan.cp, len(samples))
    reach = 0 if placement.sfo**2 < plan.harmless * noise else _REACH
    if plan.size == 128 and plan.fft_size == 64 and not reach:
        _demodulate_default(samples, placement, plan, firsts, turns, data, nulls)
    else:
        _demodulate_any(samples, placement, plan, firsts, turns, reach, data, nulls)


@kernel
def _demodulate_default(
    samples: Samples | Counts,
    placement: Placement,
    plan: Plan,
    firsts: Indices,
    turns: Doubles,
    data: Samples,
    nulls: Samples,
) -> None:
    """At twice the rate of FFT size 64, the data and the nulls are each a transform that fits the registers."""
    cfo, dc, lanes, ahead = placement.cfo, np.complex64(placement.dc), load_mixed(_LANES, 0), 2 * (128 + plan.cp)
    mixer, window, steps = (
        np.empty(256, np.float32),
        np.empty(256, np.float32),
        np.empty((len(firsts), 2), np.complex64),
    )
    for row in range(2 * WIDTH):
        keep(mixer, row, phasors(lanes * -cfo + -cfo * (row * WIDTH) % 1) * placement.gain)
    for symbol in range(len(firsts)):
        step = turns[symbol, 1]
        steps[symbol, 0], steps[symbol, 1] = phasor(np.float32(step)), phasor(np.float32(2 * WIDTH * step))

    for symbol in range(len(firsts)):
        for row in range(WIDTH):
            at = firsts[symbol] + row * WIDTH
            prefetch(samples, at + ahead)
            prefetch(samples, at + ahead + 64)
            early = (load_mixed(samples, at) - dc) * fetch(mixer, row)
            late = (load_mixed(samples, at + 64) - dc) * fetch(mixer, row + WIDTH)
            keep(window, row, early + late)
            keep(window, row + WIDTH, early - late)
        step, to_null, onward = turns[symbol, 1], steps[symbol, 0], steps[symbol, 1]
        lowest = turns[symbol, 0] - 32 * step
        turn = phasors(lanes * (2 * step) + (lowest - np.floor(lowest)))
        _put_band(data, symbol, transform_128(window, plan.halves_twiddles, False), turn, onward)
        _put_band(nulls, symbol, transform_128(window, plan.halves_twiddles, True), turn * to_null, onward)


@inlined
def _put_band(out: Samples, symbol: int, bins: Eight, turn: Pairs, onward: complex) -> None:
    """The lowest quarter of the bins and the highest are the signal's band."""
    band = bins[6], bins[7], bins[0], bins[1]
    for group in range(4):
        store_mixed(out, 32 * symbol + group * WIDTH, _tamed(band[group] * turn))
        turn *= onward


@kernel
def _demodulate_any(
    samples: Samples | Counts,
    placement: Placement,
    plan: Plan,
    firsts: Indices,
    turns: Doubles,
    reach: int,
    data: Samples,
    nulls: Samples,
) -> None:
    size, cp, fft_size, _, row_twiddles, lane_twiddles, order, _ = plan
    rows, carriers, lanes = size // WIDTH, fft_size // 2, load(_LANES, 0)
    cfo, sfo, dc = placement.cfo, placement.sfo, np.complex64(placement.dc)
    mixer, window = np.empty(2 * (size + WIDTH), np.float32), np.empty(2 * size, np.float32)
    real, imag = np.empty(size + WIDTH, np.float32), np.empty(size + WIDTH, np.float32)
    spectrum = np.empty(2 * size, np.float32)
    for row in range(rows + 1):
        keep(mixer, row, phasors(lanes * -cfo + -cfo * (row * WIDTH - reach) % 1) * placement.gain)

    for symbol in range(len(firsts)):
        first = firsts[symbol] - reach
        for row in range(rows + (reach > 0)):
            prefetch(samples, first + 2 * (size + cp) + row * WIDTH)
            mixed = (load(samples, first + row * WIDTH) - dc) * fetch(mixer, row)
            if reach:
                store(real, row * WIDTH, mixed.real)
                store(imag, row * WIDTH, mixed.imag)
            else:
                keep(window, row, mixed)
        lateness = (lanes - size / 2) * sfo
        for row in range(rows if reach else 0):
            at = row * WIDTH + _REACH
            near = pairs(load(real, at + 1) - load(real, at - 1), load(imag, at + 1) - load(imag, at - 1))
            far = pairs(load(real, at + 2) - load(real, at - 2), load(imag, at + 2) - load(imag, at - 2))
            slope = near * _SLOPE_TAPS[0] + far * _SLOPE_TAPS[1]
            keep(window, row, pairs(load(real, at), load(imag, at)) + slope * lateness)
            lateness += WIDTH * sfo
        transform(window, spectrum, row_twiddles, lane_twiddles, order)

        step = turns[symbol, 1]
        lowest = turns[symbol, 0] - carriers * step
        turn = phasors(lanes * (2 * step) + (lowest - np.floor(lowest)))
        to_null, onward = phasor(np.float32(step)), phasor(np.float32(2 * WIDTH * step))
        for group in range(carriers // WIDTH):
            slot = (2 * group - carriers // WIDTH) & (rows - 1)
            even, odd = unzip(fetch(spectrum, slot), fetch(spectrum, slot + 1))
            store(data, symbol * carriers + group * WIDTH, _tamed(even * turn))
            store(nulls, symbol * carriers + group * WIDTH, _tamed(odd * (turn * to_null)))
            turn *= onward
