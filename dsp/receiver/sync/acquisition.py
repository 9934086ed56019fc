"""The search for a frame, with nothing known but the waveform.

With the odd subcarriers empty every symbol repeats after half its length, so a Schmidl-Cox detector fires on all of
them, and strong tags even turn that repeat's sign. The cyclic prefix has neither fault. It gives the symbol timing
and the carrier offset within a subcarrier. The training then gives the frame and the whole number of subcarriers.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.fft

from dsp.compiled.kernel import Floats, Indices, Samples, expect_shape, kernel
from dsp.compiled.simd import WIDTH, add_product, conj, fill, load, pairs, powers, store, total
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
    best = sums[drift, start]
    score = abs(best) ** 2 / max(variance * cp / span, 1e-30)
    return normalised, start, float(np.angle(best)) / (2 * np.pi * size), float(score)


def search(waveform: Waveform, window: Samples, max_cfo_hz: float = MAX_CFO_HZ) -> FrameCandidate | None:
    """The likeliest frame whose mark starts in the first `hop_symbols` of `window`, if any stands out."""
    expect_shape((waveform.frame_samples,), window=window)
    normalised, start, cfo, score = prefix_correlation(waveform, window)
    if score < _PREFIX_SCORE:
        return None
    size, cp, span = waveform.fft_samples, waveform.cp_samples, waveform.symbol_samples
    known = training(waveform)
    places = hop_symbols(waveform) + 1
    rows = normalised[start + cp // 2 :][: span * (places + len(known) - 1)].reshape(-1, span)
    reach = min(int(max_cfo_hz / waveform.subcarrier_spacing_hz) + 1, size // 2)
    shifts, wanted, references = _shifted_training(waveform, reach)
    spectra = scipy.fft.fft(_derotate(rows, cfo, size), overwrite_x=True)
    bin_power = np.square(spectra.view(np.float32)).sum(0).reshape(-1, 2).sum(1)
    ceiling = np.sort(bin_power)[-waveform.fft_size // 4]  # a tone must not outweigh the rest
    around = spectra.take(wanted, 1)  # [symbol, even or odd, bin]
    around *= (np.maximum(bin_power, ceiling) + 1e-30)[wanted] ** -0.5

    # Most places and shifts are ruled out at once: a real channel is alike on neighbouring subcarriers.
    correlation = _neighbour_correlation(around, references)
    if correlation.max() < _LEAST_CORRELATION * len(known):
        return None
    at_place, at_shift = np.unravel_index(
        np.argpartition(correlation.ravel(), -_FINALISTS)[-_FINALISTS:], correlation.shape
    )
    carriers = known.shape[1]
    symbols, columns = at_place[:, None] + np.arange(len(known)), at_shift[:, None] // 2 + np.arange(carriers)
    bins = around[symbols[:, :, None], at_shift[:, None, None] % 2, columns[:, None, :]]

    slack = min(cp + int(_CRYSTAL_SFO * places * span), size // 4)
    lags = np.arange(-slack, slack + 1, max(1, waveform.oversampling // 2))
    profile = scipy.fft.ifft(np.sum(bins * references[at_shift, :, :carriers], axis=1), size // 2, norm="forward")
    profile = profile.take(lags + cp - cp // 2, axis=1, mode="wrap")
    scores = np.abs(profile) ** 2 / (np.sum(np.abs(bins) ** 2, axis=(1, 2))[:, None] + 1e-30)
    finalist, lag = np.unravel_index(scores.argmax(), scores.shape)
    if scores[finalist, lag] < _TRAINING_SCORE:
        return None
    place, shift = at_place[finalist], at_shift[finalist]
    # Delays half a symbol apart look alike on even subcarriers, and the widest CP reaches both.
    delay = (lags[lag] + size // 4) % (size // 2) - size // 4
    return FrameCandidate(float(start + delay + (place - GAP_SYMBOLS) * span), cfo + float(shifts[shift]) / size)


@cache
def _shifted_training(waveform: Waveform, reach: int) -> tuple[Indices, Indices, Samples]:
    """The shifts; the bins that they cover, [even or odd, bin]; and conj(training), [shift, symbol, carrier].

    The last two are padded to whole vectors.
    """
    size, known, shifts = waveform.fft_samples, training(waveform), np.arange(-reach, reach + 1)
    known = np.pad(known, ((0, 0), (0, -known.shape[1] % WIDTH)))
    wanted = waveform.carriers[0] - reach + np.arange(2)[:, None] + 2 * np.arange(known.shape[1] + reach)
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
def _neighbour_correlation(bins: Samples, references: Samples) -> Floats:
    """[place, shift]: |sum_k h[k + 1] conj(h[k])| over the bins' energy, for the channel h that the training implies.

    Args:
        bins: [symbol, even or odd, bin], from the lowest shift's lowest subcarrier up.
    """
    shifts, symbols, carriers = references.shape
    correlation = np.empty((len(bins) - symbols + 1, shifts), np.float32)
    width = carriers + WIDTH
    channels, zero = np.zeros(shifts * width, np.complex64), fill(0.0)
    for place in range(len(correlation)):
        for shift in range(shifts):
            energy = zero
            for vector in range(carriers // WIDTH):
                k, estimate = vector * WIDTH, pairs(zero, zero)
                for symbol in range(symbols):
                    seen = load(bins, (2 * (place + symbol) + shift % 2) * bins.shape[2] + shift // 2 + k)
                    estimate = add_product(estimate, seen, load(references, (shift * symbols + symbol) * carriers + k))
                    energy += powers(seen)
                store(channels, shift * width + k, estimate)
            correlation[place, shift] = 1 / (total(energy) + 1e-30)
        for shift in range(shifts):  # apart, since a load across two fresh stores would wait for both
            neighbours = pairs(zero, zero)
            for vector in range(carriers // WIDTH):
                at = shift * width + vector * WIDTH
                neighbours += load(channels, at + 1) * conj(load(channels, at))
            correlation[place, shift] *= np.sqrt(total(neighbours.real) ** 2 + total(neighbours.imag) ** 2)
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
