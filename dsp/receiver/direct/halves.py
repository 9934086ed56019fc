"""Parts each symbol into the direct signal and the residual, by its two halves.

The data lie on even subcarriers, so the direct signal repeats after half a symbol, whatever its paths, its carrier leak
and its amplifier did to it. The halves' mean is that signal, and half their difference is all that the nulls hold. So
nothing here needs a decision or a channel estimate.
"""

from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Doubles, Floats, Indices, Record, Samples, inlined, kernel
from dsp.compiled.trig import phasor, power, scaled
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.waveform.numerology import Waveform

_DERIVATIVE_TAPS = np.array([0.755, -0.135])  # of an odd filter that is within 4% up to a quarter of the sample rate
_CEILING = 1e5  # a wild sample, in units of the signal, must not overflow what follows


class Halves(NamedTuple):
    """The first three are [symbol, sample], over half a symbol. The direct signal's mean power is about 1.

    The last two are moved down by a subcarrier, so bin i of their spectrum is subcarrier 2 i + 1.
    """

    direct: Samples
    residual: Samples
    image: Samples  # what an I/Q image of size 1 adds to the residual
    early: Floats  # [symbol], by which its window precedes its body, in symbols


class Splitter:
    def __init__(self, waveform: Waveform, buffer: SampleBuffer) -> None:
        self._waveform, self._buffer = waveform, buffer
        self.null_bins = waveform.carriers[waveform.active] // 2
        self.down = np.exp(-2j * np.pi * np.arange(waveform.fft_samples // 2) / waveform.fft_samples).astype("c8")
        self._null_scale = np.float32(2 * waveform.active_carriers**0.5 / waveform.fft_samples)

    def split(self, frame: Record, symbols: Doubles, image: complex) -> Halves:
        """Some of a frame's symbols, counted from its gap, with this much of the I/Q image taken out."""
        waveform, size, stretch = self._waveform, self._waveform.fft_samples, 1 + frame["best_sfo"]
        bodies = frame["start"] + (symbols * waveform.symbol_samples + waveform.cp_samples) * stretch
        firsts = (bodies + (0.5 - waveform.cp_samples / 2)).astype(np.int64)
        samples = self._buffer.view(int(firsts[0]), int(firsts[-1]) + size)
        early = ((bodies - firsts + frame["best_sfo"] * size / 2) / (size * stretch)).astype(np.float32)
        direct, residual, images = np.empty((3, len(symbols), size // 2), np.complex64)
        halves = Halves(direct, residual, images, early)
        cfo, gain = frame["cfo_hz"] / waveform.sample_rate_hz, frame["gain"] * size / waveform.active_carriers**0.5
        mixer = np.exp(-2j * np.pi * cfo * np.arange(size)).astype(np.complex64) * np.float32(gain / 2)
        # Under an SFO the second half comes late, which leaks the direct signal's slope into the difference.
        taps = (_DERIVATIVE_TAPS * frame["best_sfo"] * size / 4).astype(np.float32)
        faults = np.array([frame["dc"], image], np.complex64)
        _split(samples, firsts - firsts[0], mixer, self.down, taps, faults, np.float32(_CEILING / gain), *halves[:3])
        return halves

    def quantisation_floor(self, frame: Record) -> float:
        """The power of rounding on a null, from the least step between the preamble's samples."""
        start, waveform = int(frame["start"]), self._waveform
        preamble = self._buffer.view(start, start + waveform.preamble_symbols * waveform.symbol_samples)
        steps = np.diff(np.sort(preamble.real))
        steps = steps[steps > 0]
        return float((steps.min() * frame["gain"]) ** 2 / 6 * waveform.fft_samples) if len(steps) else 0.0

    def nulls(self, spectrum: Samples) -> Samples:
        """[symbol, null] from a residual's spectrum. A data subcarrier has mean power 1."""
        return spectrum.take(self.null_bins, axis=1) * self._null_scale

    def aligned(self, cleaned: Samples, plain: Samples, early: Floats, tracked: Samples) -> Samples:
        """The `cleaned` nulls, turned as the loop has turned the `plain` ones into the `tracked` ones."""
        return _align(cleaned, plain, early, tracked, (2 * self.null_bins + 1).astype(np.float32))


def mean_power(values: Samples) -> float:
    return float(np.vdot(values, values).real) / values.size


@kernel
def _split(
    samples: Samples,
    firsts: Indices,
    mixer: Samples,
    down: Samples,
    taps: Floats,
    faults: Samples,
    ceiling: np.float32,
    direct: Samples,
    residual: Samples,
    images: Samples,
) -> None:
    """Fill the last three. `faults` are the receiver's DC and its image's ratio."""
    half, dc, ratio, near, far = len(down), faults[0], faults[1], taps[0], taps[1]
    guard(firsts[0] >= 0 and firsts[-1] + 2 * half <= len(samples))
    around, later = np.empty(half + 4, np.complex64), mixer[half:]
    for symbol in range(len(firsts)):
        one, two = samples[firsts[symbol] :], samples[firsts[symbol] + half :]
        for n in range(half):
            a, b = _limited(one[n] - dc, ceiling), _limited(two[n] - dc, ceiling)
            mirrored_a, mirrored_b = a.conjugate() * mixer[n], b.conjugate() * later[n]
            a, b = a * mixer[n] - ratio * mirrored_a, b * later[n] - ratio * mirrored_b
            around[n + 2], residual[symbol, n], images[symbol, n] = a + b, a - b, (mirrored_a - mirrored_b) * down[n]
        around[0], around[1], around[half + 2], around[half + 3] = around[half], around[half + 1], around[2], around[3]
        for n in range(half):
            leak = scaled(around[n + 3] - around[n + 1], near) + scaled(around[n + 4] - around[n], far)
            direct[symbol, n], residual[symbol, n] = around[n + 2], (residual[symbol, n] - leak) * down[n]


@inlined
def _limited(value: np.complex64, ceiling: np.float32) -> np.complex64:
    return np.complex64(complex(min(max(value.real, -ceiling), ceiling), min(max(value.imag, -ceiling), ceiling)))


@kernel
def _align(cleaned: Samples, plain: Samples, early: Floats, tracked: Samples, bins: Floats) -> Samples:
    """The loop's phase and timing in each symbol are fitted to the product of two copies of the same nulls."""
    guard(cleaned.shape == plain.shape == tracked.shape == (len(early), len(bins)))
    out, turns = np.empty_like(cleaned), np.empty(len(bins), np.complex64)
    for symbol in range(len(early)):
        zero = np.float32(0)
        real = imag = real_moment = imag_moment = zero
        weight, moment, squares = np.float32(1e-30), zero, zero
        for k in range(len(bins)):
            turns[k] = phasor(bins[k] * early[symbol])
        for k in range(len(bins)):
            product = tracked[symbol, k] * (plain[symbol, k] * turns[k]).conjugate()
            size = power(plain[symbol, k])
            real, imag = real + product.real, imag + product.imag
            real_moment, imag_moment = real_moment + product.real * bins[k], imag_moment + product.imag * bins[k]
            weight, moment, squares = weight + size, moment + size * bins[k], squares + size * bins[k] * bins[k]
        centre, phase = moment / weight, np.arctan2(imag, real)
        across = (imag_moment - centre * imag) * np.cos(phase) - (real_moment - centre * real) * np.sin(phase)
        slope = across / (squares - centre * moment + weight) * np.float32(0.5 / np.pi)
        start = phase * np.float32(0.5 / np.pi) - slope * centre
        for k in range(len(bins)):
            out[symbol, k] = cleaned[symbol, k] * phasor(start + bins[k] * (slope + early[symbol]))
    return out
