"""Despreading: every code at once, by a fast Hadamard transform."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.hadamard import butterflies
from dsp.compiled.kernel import Floats, Samples, kernel
from dsp.compiled.simd import WIDTH, conj, fill, load_mixed, pairs, powers, store_mixed, total
from dsp.compiled.trig import phasor, power, scaled
from dsp.waveform.numerology import DATA_SYMBOLS, Waveform


def despread(chips: Samples, code_length: int) -> Samples:
    """z[b, p, k] = (1 / M) sum_m C[p, m] chips[b M + m, k], for all M codes.

    Args:
        chips: [symbol, null], each null divided by the data one subcarrier below it.

    Returns:
        z, [block, code, null]: a reflecting tag's channel, or noise at 1/M of a chip's power.

    >>> despread(np.complex64([[2], [-2], [2], [-2]]), 4).real.ravel().tolist()
    [0.0, 2.0, 0.0, 0.0]
    """
    if len(chips) % code_length or code_length & (code_length - 1):
        raise ValueError(f"{len(chips)} symbols are no whole blocks of a Hadamard code of length {code_length}")
    values = np.multiply(chips, np.float32(1 / code_length), dtype=np.complex64, order="C")
    butterflies(values.view(np.float32).ravel(), 2 * chips.shape[1], code_length)
    return values.reshape(-1, code_length, chips.shape[1])


@dataclass(slots=True)
class Sidebands:
    """Some blocks despread with every code."""

    upper: Samples  # [block, code, null], where the tags are
    boost: Floats  # [block, null], how far dividing by the data raised the noise; 1 for BPSK and QPSK
    lower: Samples  # [block, code], minus the conjugate of the direct link's echo one subcarrier down
    lower_noise: Floats  # [block], the power of the noise and of the tags in `lower`


class Plan(NamedTuple):
    skipped: int  # the null that lies under an empty DC, or -1
    code_length: int
    step_turns: float  # of a free shift
    even_size: bool  # all points have one size


def plan(waveform: Waveform) -> Plan:
    skipped, step_turns = waveform.fft_size // 4 - 1 if waveform.empty_dc else -1, waveform.shift_step_rad / (2 * np.pi)
    return Plan(skipped, waveform.code_length, step_turns, waveform.bits_per_carrier <= 2)


def as_rows(channel: Samples) -> Samples:
    return channel if channel.ndim == 2 else channel[None]


def despread_sidebands(
    waveform: Waveform, nulls: Samples, decided: Samples, weights: Floats, channel: Samples, with_lower: bool = True
) -> Sidebands:
    """Divide the decisions out of the nulls, and despread.

    Phase noise puts `a` times the data on the null above and `-conj(a)` times it on the null below. So `lower` measures
    the same `a` as the part of `upper` that lies along the direct channel, and a four-state tag is not in it.

    Args:
        nulls, decided: [symbol, active carrier].
        weights: [null], in inverse proportion to each null's noise.
        channel: the direct link: [block, active carrier], or one row for all blocks.
        with_lower: if not, `lower` is left 0, which saves a third of the time.
    """
    return Sidebands(*sidebands(nulls, decided, weights, as_rows(channel), plan(waveform), with_lower))


@kernel
def sidebands(
    nulls: Samples, decided: Samples, weights: Floats, channel: Samples, plan: Plan, with_lower: bool
) -> tuple[Samples, Floats, Samples, Floats]:
    """The fields of `Sidebands`."""
    skipped, code_length, step_turns, even_size = plan
    symbols, count = nulls.shape
    guard(symbols == DATA_SYMBOLS and decided.shape == nulls.shape and len(weights) == channel.shape[1] == count)
    blocks, share = symbols // code_length, np.float32(1 / code_length)
    upper, lower = np.empty((symbols, count), np.complex64), np.zeros(symbols, np.complex64)
    boost, lower_noise = np.empty((blocks, count), np.float32), np.zeros(blocks, np.float32)
    # The channel one data subcarrier up, weighted. It is 0 in the lanes that would reach into the next symbol.
    above, above_power = np.zeros(count + WIDTH, np.complex64), np.zeros(count + WIDTH, np.float32)
    # A vector that starts near a symbol's end reads up to seven values on. The last symbol is read from a padded copy.
    last_nulls, last_decided = np.zeros(count + WIDTH, np.complex64), np.zeros(count + WIDTH, np.complex64)
    for k in range(count):
        last_nulls[k], last_decided[k] = nulls[-1, k], decided[-1, k]
    all_nulls, all_decided, zero = nulls.reshape(-1), decided.reshape(-1), fill(0.0)
    for symbol in range(symbols if with_lower else 0):
        block = symbol // code_length
        if symbol == block * code_length and block < len(channel):
            for k in range(count - 1):
                gain = channel[block, k + 1] if k != skipped else np.complex64(0)
                above[k], above_power[k] = scaled(gain, weights[k]), power(gain) * weights[k]
        sums, norms, variances = pairs(zero, zero), zero, zero
        for k in range(0, count - 1, WIDTH):
            if symbol < symbols - 1:
                null, next_up = load_mixed(nulls, symbol * count + k), load_mixed(decided, symbol * count + k + 1)
            else:
                null, next_up = load_mixed(last_nulls, k), load_mixed(last_decided, k + 1)
            term = conj(null) * next_up * load_mixed(above, k)
            sums, variances, norms = (
                sums + term,
                variances + powers(term),
                norms + powers(next_up) * load_mixed(above_power, k),
            )
        scale = -share / (total(norms) + np.float32(1e-20))
        lower[symbol] = complex(total(sums.real) * scale, total(sums.imag) * scale)
        lower_noise[block] += total(variances) * scale * scale

    chips = upper.reshape(-1)
    for n in range(0, len(chips), WIDTH):  # a whole number of vectors, since the symbols are
        point = load_mixed(all_decided, n)
        store_mixed(chips, n, load_mixed(all_nulls, n) * conj(point) * (share / powers(point)))
    boost[:] = 1 if even_size else 0
    for symbol in range(0 if even_size else symbols):
        for k in range(count):
            boost[symbol // code_length, k] += share / power(decided[symbol, k])
    for symbol in range(symbols if step_turns else 0):
        undo = phasor(np.float32(-step_turns * symbol % 1))
        lower[symbol] *= undo
        for k in range(count):
            upper[symbol, k] *= undo
    butterflies(chips.view(np.float32), 2 * count, code_length)
    if with_lower:
        butterflies(lower.view(np.float32), 2, code_length)
    return upper.reshape(blocks, code_length, count), boost, lower.reshape(blocks, code_length), lower_noise
