"""Despreading: every code at once, by a fast Hadamard transform."""

from dataclasses import dataclass

import numpy as np

from dsp.kernel import Floats, Samples, kernel
from dsp.trig import phasor, power, scaled
from dsp.waveform import Waveform


def despread(chips: Samples, code_length: int) -> Samples:
    """z[b, p, k] = (1 / M) sum_m C[p, m] chips[b M + m, k], for all M codes.

    Args:
        chips: [symbol, null], each null divided by the data one subcarrier below it.

    Returns:
        z, [block, code, null]: a reflecting tag's channel, or noise at 1/M of a chip's power.

    >>> despread(np.complex64([[2], [-2], [2], [-2]]), 4).real.ravel().tolist()
    [0.0, 2.0, 0.0, 0.0]
    """
    values = np.multiply(chips, np.float32(1 / code_length), dtype=np.complex64, order="C")
    _butterflies(values.view(np.float32).ravel(), 2 * chips.shape[1], code_length)
    return values.reshape(-1, code_length, chips.shape[1])


@kernel
def _butterflies(values: Floats, row: int, code_length: int) -> None:
    """Two stages in each pass, and one more if their number is odd."""
    span = row
    while 4 * span <= row * code_length:
        step = np.uint64(span)
        for start in range(0, len(values), 4 * span):
            for offset in range(span):
                first = np.uint64(start + offset)
                a, b = values[first], values[first + step]
                c, d = values[first + step + step], values[first + step + step + step]
                values[first], values[first + step] = (a + b) + (c + d), (a - b) + (c - d)
                values[first + step + step], values[first + step + step + step] = (a + b) - (c + d), (a - b) - (c - d)
        span *= 4
    if span < row * code_length:
        for start in range(0, len(values), 2 * span):
            for offset in range(span):
                first, second = np.uint64(start + offset), np.uint64(start + offset + span)
                values[first], values[second] = values[first] + values[second], values[first] - values[second]


@dataclass(slots=True)
class Sidebands:
    """Some blocks despread with every code."""

    upper: Samples  # [block, code, null], where the tags are
    boost: Floats  # [block, null], how far dividing by the data raised the noise; 1 for BPSK and QPSK
    lower: Samples  # [block, code], minus the conjugate of the direct link's echo one subcarrier down
    lower_noise: Floats  # [block], the power of the noise and of the tags in `lower`


def despread_sidebands(
    waveform: Waveform, nulls: Samples, decided: Samples, weights: Floats, channel: Samples
) -> Sidebands:
    """Divide the decisions out of the nulls, and despread.

    Phase noise puts `a` times the data on the null above and `-conj(a)` times it on the null below. So `lower` measures
    the same `a` as the part of `upper` that lies along the direct channel, and a four-state tag is not in it.

    Args:
        nulls, decided: [symbol, active carrier].
        weights: [null], in inverse proportion to each null's noise.
        channel: [active carrier], the direct link.
    """
    above = channel[1:].copy()
    if waveform.empty_dc:
        above[waveform.fft_size // 4 - 1] = 0  # that null lies under DC
    length = waveform.code_length
    return Sidebands(*_sidebands(nulls, decided, weights, above, length, waveform.shift_step_rad / (2 * np.pi)))


@kernel
def _sidebands(
    nulls: Samples, decided: Samples, weights: Floats, above: Samples, code_length: int, step_turns: float
) -> tuple[Samples, Floats, Samples, Floats]:
    symbols, count = nulls.shape
    blocks, share = symbols // code_length, np.float32(1 / code_length)
    upper, lower = np.empty((symbols, count), np.complex64), np.empty(symbols, np.complex64)
    boost, lower_noise = np.zeros((blocks, count), np.float32), np.zeros(blocks, np.float32)
    for symbol in range(symbols):
        block = symbol // code_length
        undo = scaled(phasor(np.float32(-step_turns * symbol % 1)), share)
        for k in range(count):
            inverse = np.float32(1) / power(decided[symbol, k])
            upper[symbol, k] = scaled(nulls[symbol, k] * decided[symbol, k].conjugate(), inverse) * undo
            boost[block, k] += inverse * share
        real, imag, norm, variance = np.float32(0), np.float32(0), np.float32(1e-20), np.float32(0)
        next_up = decided[symbol, 1:]
        for k in range(count - 1):
            direct = above[k] * next_up[k]
            term = scaled(nulls[symbol, k].conjugate() * direct, weights[k])
            real, imag, variance = real + term.real, imag + term.imag, variance + power(term)
            norm += power(direct) * weights[k]
        lower[symbol] = scaled(np.complex64(complex(real, imag)) * undo, np.float32(-1) / norm)
        lower_noise[block] += variance * (share / norm) ** 2
    _butterflies(upper.reshape(-1).view(np.float32), 2 * count, code_length)
    _butterflies(lower.view(np.float32), 2, code_length)
    return upper.reshape(blocks, code_length, count), boost, lower.reshape(blocks, code_length), lower_noise
