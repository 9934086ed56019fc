"""The search for a frame, with nothing known but the waveform.

With the odd subcarriers empty every symbol repeats after half its length, so a Schmidl-Cox detector fires on all of
them, and strong tags even turn that repeat's sign. The cyclic prefix has neither fault. It gives the symbol timing
and the carrier offset within a subcarrier. The training then gives the frame and the whole number of subcarriers.
"""

import cmath
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.fft

from dsp.compiled.kernel import Floats, Indices, Samples, expect_shape, kernel
from dsp.compiled.planes import Planes, get, to_planes
from dsp.compiled.simd import WIDTH, conj, fill, pairs, powers, store
from dsp.compiled.trig import phasor, power, scaled
from dsp.waveform.frame import training
from dsp.waveform.numerology import GAP_SYMBOLS, Waveform

MAX_CFO_HZ = 300e3  # 50 ppm at 6 GHz
_PREFIX_SCORE = 8.0  # against noise, whose score is exponential with mean 1
_TRAINING_SCORE = 12.0  # the same; the header's CRC has the last word
_LEAST_CORRELATION = 0.2  # between neighbouring carriers: about what a preamble shows at -6 dB SNR
_FINALISTS = 12  # the best places and CFOs by that, which get the full matched filter; more would only cost time
_CRYSTAL_SFO = 100e-6  # two crystals that are each 50 ppm out
_MOST_PARTS = 64  # of a window, between which the prefix may drift: four symbols each


@dataclass(frozen=True)
class FrameCandidate:
    start: float  # of the frame's gap, in the searched window; it may be negative
    cfo: float  # turns for each sample


def hop_symbols(waveform: Waveform) -> int:
    """A window is a frame long, and is searched for marks in this many symbols at its start.

    So the symbol timing comes mostly from after the mark, and not from before a break in the stream.
    """
    return waveform.frame_symbols // 4


def prefix_correlation(waveform: Waveform, window: Samples) -> tuple[Samples, int, float, float]:
    """Return (the normalised window, the first symbol's start, the CFO in turns for each sample, a score).

    An SFO moves the prefix along during the window. If that can be more than its length, several drifts are tried.
    """
    size, cp, span = waveform.fft_samples, waveform.cp_samples, waveform.symbol_samples
    reach = int(_CRYSTAL_SFO * len(window) / cp)
    normalised, parts, variance = _fold_prefixes(window, size, span, min(1 + 2 * reach, _MOST_PARTS))
    drifts = cp * np.arange(-reach, reach + 1)
    sums = _prefix_sums(parts, drifts, cp)
    drift, start = divmod(int(np.abs(sums).argmax()), span)
    best = sums.item(drift, start)
    score = abs(best) ** 2 / max(variance * cp / span, 1e-30)
    return normalised, start, cmath.phase(best) / (2 * np.pi * size), float(score)


def search(waveform: Waveform, window: Samples, max_cfo_hz: float = MAX_CFO_HZ) -> FrameCandidate | None:
    """The likeliest frame whose mark starts in the first `hop_symbols` of `window`, if any stands out."""
    expect_shape((waveform.frame_samples,), window=window)
    normalised, start, cfo, score = prefix_correlation(waveform, window)
    if score < _PREFIX_SCORE:
        return None
    size, cp, span = waveform.fft_samples, waveform.cp_samples, waveform.symbol_samples
    known = training(waveform)
    places = hop_symbols(waveform) + 1
    symbols = -(-(places + len(known) - 1) // WIDTH) * WIDTH
    rows = normalised[start + cp // 2 :][: span * symbols].reshape(-1, span)
    reach = min(int(max_cfo_hz / waveform.subcarrier_spacing_hz) + 1, size // 2)
    shifts, wanted, references = _shifted_training(waveform, reach)
    spectra = scipy.fft.fft(_derotate(rows, cfo, size), overwrite_x=True)
    bin_power = np.square(spectra.view(np.float32)).sum(0)
    bin_power = bin_power[::2] + bin_power[1::2]
    ceiling = np.sort(bin_power)[-waveform.fft_size // 4]  # a tone must not outweigh the rest
    around = spectra.T[wanted]  # [bin, symbol]
    around.view(np.float32)[:] /= np.sqrt(np.maximum(bin_power[wanted, None], max(ceiling, 1e-30)))

    # Most places and shifts are ruled out at once: a real channel is alike on neighbouring subcarriers.
    correlation = _neighbour_correlation(to_planes(around, 1), references)[:, :places]
    if correlation.max() < (_LEAST_CORRELATION * len(known)) ** 2:
        return None
    at_shift, at_place = np.divmod(correlation.ravel().argpartition(-_FINALISTS)[-_FINALISTS:], places)
    offsets = np.arange(len(known))[:, None] + 2 * symbols * np.arange(known.shape[1])
    bins = around.take((at_shift * symbols + at_place)[:, None, None] + offsets)  # [finalist, symbol, carrier]

    slack = min(cp + int(_CRYSTAL_SFO * places * span), size // 4)
    lags = np.arange(-slack, slack + 1, max(1, waveform.oversampling // 2))
    profile = scipy.fft.ifft((bins * references[at_shift]).sum(axis=1), size // 2, norm="forward")
    profile = profile.take(lags + cp - cp // 2, axis=1, mode="wrap")
    scores = np.abs(profile) ** 2 / (np.square(bins.view(np.float32)).sum(axis=(1, 2))[:, None] + 1e-30)
    finalist, lag = divmod(int(scores.argmax()), len(lags))
    if scores[finalist, lag] < _TRAINING_SCORE:
        return None
    place, shift = at_place[finalist], at_shift[finalist]
    # Delays half a symbol apart look alike on even subcarriers, and the widest CP reaches both.
    delay = (lags[lag] + size // 4) % (size // 2) - size // 4
    return FrameCandidate(float(start + delay + (place - GAP_SYMBOLS) * span), cfo + float(shifts[shift]) / size)


@cache
def _shifted_training(waveform: Waveform, reach: int) -> tuple[Indices, Indices, Samples]:
    """The shifts; the bins that they cover; and conj(training), [shift, symbol, carrier]."""
    size, known, shifts = waveform.fft_samples, training(waveform), np.arange(-reach, reach + 1)
    wanted = np.arange(waveform.carriers[0] - reach, waveform.carriers[-1] + reach + 1)
    advance = np.exp(2j * np.pi * waveform.symbol_samples / size * np.outer(shifts, np.arange(len(known))))
    return shifts, wanted % size, (advance[..., None] * known).conj().astype(np.complex64)


@kernel
def _prefix_sums(parts: Samples, drifts: Indices, cp: int) -> Samples:
    """[drift, start]: the sum over a prefix that begins at `start`, and has moved by `drift` at the window's end."""
    count, span = parts.shape
    sums = np.zeros((len(drifts), span), np.complex64)
    for row in range(len(drifts)):
        folded = np.zeros(span, np.complex64)
        for part in range(count):
            moved = round(drifts[row] * (part + 0.5) / count) % span
            for n in range(span):
                folded[n] += parts[part, n + moved if n + moved < span else n + moved - span]
        running = np.complex64(0)
        for n in range(span):  # less the mean, since a tone or DC correlates at every timing alike
            running += scaled(folded[n], np.float32((n < cp) - cp / span))
        for start in range(span):
            sums[row, start] = running
            running += folded[(start + cp) % span] - folded[start]
    return sums


@kernel
def _derotate(rows: Samples, cfo: float, size: int) -> Samples:
    """The first `size` samples of each row, with the carrier offset taken out."""
    windows, step = np.empty((len(rows), size), np.complex64), np.float32(-cfo)
    for row in range(len(rows)):
        start = np.float32(-cfo * row * rows.shape[1] % 1)
        for n in range(size):
            windows[row, n] = rows[row, n] * phasor(start + step * np.float32(np.int32(n)))
    return windows


@kernel
def _neighbour_correlation(bins: Planes, references: Samples) -> Floats:
    """[shift, place]: |sum_k h[k + 1] conj(h[k]) / the bins' energy|^2, for the channel h that the training implies.

    `bins` is [bin, symbol] after a spare row, from the lowest shift's lowest subcarrier up. The last places are void.
    """
    (shifts, symbols, carriers), places, zero = references.shape, bins.shape[2], fill(0.0)
    correlation = np.empty((shifts, places), np.float32)
    for shift in range(shifts):
        for place in range(0, places, WIDTH):
            neighbours, below, energy = pairs(zero, zero), pairs(zero, zero), fill(1e-30)
            for k in range(carriers):
                channel = pairs(zero, zero)
                for symbol in range(symbols):
                    seen = get(bins, (1 + shift + 2 * k) * places + place + symbol)
                    channel += seen * references[shift, symbol, k]
                    energy += powers(seen)
                neighbours, below = neighbours + channel * conj(below), channel
            store(correlation, shift * places + place, powers(neighbours * (1.0 / energy)))
    return correlation


@kernel
def _fold_prefixes(window: Samples, size: int, span: int, parts: int) -> tuple[Samples, Samples, float]:
    """Normalise the power of each symbol's worth of samples, so that bursts and gain steps weigh no more.

    Return the normalised samples, y[n + size] conj(y[n]) summed by n modulo `span` in each of some equal parts of the
    window, and those sums' total variance.
    """
    rows = len(window) // span
    normalised = np.empty(rows * span, np.complex64)
    summed = 0j
    for row in range(rows):
        source, real, imag = window[row * span :], np.float32(0), np.float32(0)
        for n in range(span):
            real, imag = real + source[n].real, imag + source[n].imag
        summed += complex(real, imag)
    mean = np.complex64(summed / (rows * span))
    for row in range(rows):
        source, target = window[row * span :], normalised[row * span :]
        energy = np.float32(0)
        for n in range(span):
            energy += power(source[n] - mean)
        # Padding is exactly 0, and must not turn into the negative of the mean.
        silent = source[0] == 0 and source[span // 2] == 0 and source[span - 1] == 0
        gain = np.float32(0 if silent or energy == 0 else np.sqrt(span / energy))
        for n in range(span):
            target[n] = scaled(source[n] - mean, gain)
    folded, variance = np.zeros((parts, span), np.complex64), np.float32(0)
    for row in range(rows - 1):
        early, late, part = normalised[row * span :], normalised[row * span + size :], folded[row * parts // rows]
        for n in range(span):
            product = late[n] * early[n].conjugate()
            part[n] += product
            variance += power(product)
    return normalised, folded, float(variance)
