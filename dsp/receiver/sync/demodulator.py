"""The OFDM demodulator: from samples to subcarriers, with the CFO, the SFO and DC taken out.

The FFT window starts in mid-CP, which leaves equal room for early and late paths. An SFO stretches each window a
little, which leaks the data into the nulls. A first-order Farrow resampler takes that out.
"""

from typing import NamedTuple

import numpy as np

from dsp.compiled.fft import ROW, SIDE_BY_SIDE, BandTransform, band_transform, transform_band
from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Samples, inlined, subroutine
from dsp.compiled.pool import aligned_zeros
from dsp.compiled.simd import (
    MIXED,
    WIDTH,
    Lanes,
    Pairs,
    clip,
    fetch,
    fill_eights,
    keep,
    load,
    load_eights,
    pairs,
    phasors,
    prefetch,
    slide,
    store_mixed_eights,
    unzip,
)
from dsp.receiver.sync.sizes import Sizes
from dsp.receiver.sync.state import SyncState
from dsp.receiver.sync.stretch import Stretch, length
from dsp.waveform.numerology import Waveform

_LANES, _MIXED_LANES = np.arange(WIDTH, dtype=np.float32) % ROW, np.array(MIXED, np.float32) % ROW  # places in a row
_DERIVATIVE_TAPS = 0.755, -0.135  # of an odd filter that is within 4% up to a quarter of the sample rate
_FILTER_REACH = ROW // 2  # samples that are read on each side of a window for it
_HARMLESS_LEAK = 0.05  # of the noise, which costs 0.2 dB on the worst null
_CEILING = 1e5  # a wild sample, in units of the signal, must not overflow what follows


class Demodulator(NamedTuple):
    transform: BandTransform
    padded_carriers: int  # whole vectors
    leak_per_sfo: float  # the leak's power at the band's edge is this times the SFO squared
    room: Floats  # [the mixer's table, a window, its spectrum], each laid out for `fetch`


def demodulator_for(waveform: Waveform) -> Demodulator:
    padded = len(waveform.carriers) + -len(waveform.carriers) % WIDTH
    transform = band_transform(waveform.fft_samples, int(waveform.carriers[0]), 2 * padded)
    # Part of the leak adds up over a block: on code 0, or on others where a free shift is undone.
    gain = waveform.code_length if waveform.shift == "free" else 1
    room = aligned_zeros((3, 2 * WIDTH * (transform.length // ROW + 1)), np.float32)
    return Demodulator(transform, padded, (np.pi * waveform.fft_size / 4) ** 2 * gain, room)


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
    rows, slots, carriers = -(-size // ROW), transform.length // ROW, data.shape[1]
    mixer, window, spectrum = demodulator.room[0], demodulator.room[1], demodulator.room[2]
    for row in range(rows + 1):
        keep(mixer, row, phasors(load(_LANES, 0) * -cfo + -cfo * (row * ROW - reach) % 1) * sync.gain)

    dc = np.complex64(sync.dc)
    for symbol in range(0, len(data), SIDE_BY_SIDE):
        last = min(symbol + SIDE_BY_SIDE, len(data)) - 1
        first, phase, slope = _place_window(sync, sizes, first_symbol + symbol, transform.lowest_bin)
        last_first, last_phase, last_slope = _place_window(sync, sizes, first_symbol + last, transform.lowest_bin)
        apart, phases, slopes = last_first - first, fill_eights(phase, last_phase), fill_eights(slope, last_slope)
        turn = phasors(load(_MIXED_LANES, 0) * 2.0 * slopes + phases)
        to_null, to_next_row = phasors(slopes), phasors(slopes * (2 * ROW))
        if not _FILTER_REACH <= first <= first + apart <= length(stretch) - ROW * rows - _FILTER_REACH:
            raise IndexError("a symbol lies outside the samples")
        before, lateness = pairs(0.0, 0.0), (load(_LANES, 0) - (size / 2 + ROW)) * sfo
        for row in range(rows + (reach > 0)):
            value = (_read(stretch, first - reach, row, apart) - dc) * fetch(mixer, row)
            if reach:
                keep(window, max(row - 1, 0), _resampled(before, value, lateness))
                before, lateness = value, lateness + ROW * sfo
            else:
                keep(window, row, value)
        transform_band(transform, window, spectrum)

        for row in range(carriers // ROW):
            slot, at = transform.first_slot + 2 * row, symbol * carriers + row * ROW
            even, odd = unzip(fetch(spectrum, slot & slots - 1), fetch(spectrum, slot + 1 & slots - 1))
            store_mixed_eights(data, at, (last - symbol) * carriers, _limited(even * turn))
            store_mixed_eights(nulls, at, (last - symbol) * carriers, _limited(odd * (turn * to_null)))
            prefetch(nulls, symbol * carriers + row * WIDTH)
            turn *= to_next_row


@inlined
def _read(stretch: Stretch, first: int, row: int, apart: int) -> Pairs:
    """A row of each window."""
    samples, counts = stretch
    if len(counts):
        prefetch(counts, first + row * WIDTH)
        return load_eights(counts, first + row * ROW, apart)
    prefetch(samples, first + row * WIDTH)
    return load_eights(samples, first + row * ROW, apart)


@subroutine
def _place_window(sync: SyncState, sizes: Sizes, symbol: int, lowest_bin: int) -> tuple[int, float, float]:
    """Its first sample, and the turns that undo the carrier's phase and its early start: at this bin, and for each."""
    size, start, sfo = sizes.fft_samples, sync.start - np.floor(sync.start), sync.sfo
    body = start + (symbol * sizes.symbol_samples + sizes.cp_samples) * (1 + sfo)
    first = int(body - sizes.cp_samples / 2 + 0.5)
    slope = (body - first + sfo * size / 2) / (size * (1 + sfo))
    phase = slope * lowest_bin - sync.phase - sync.cfo * (first - start)
    return first, phase - np.floor(phase), slope


@inlined
def _resampled(before: Pairs, after: Pairs, lateness: Lanes) -> Pairs:
    """y[n] = x[n] + lateness x'[n], for the row in the middle of these two."""
    far_back, back, own, on, far_on = slide(before, after)
    return own + ((on - back) * _DERIVATIVE_TAPS[0] + (far_on - far_back) * _DERIVATIVE_TAPS[1]) * lateness


@inlined
def _limited(value: Pairs) -> Pairs:
    return pairs(clip(value.real, -_CEILING, _CEILING), clip(value.imag, -_CEILING, _CEILING))
