"""Two tones that every direct-conversion link has: the receiver's DC, and the transmitter's carrier leak.

The DC stands still in the input. The leak moves with the CFO, and lands on subcarrier 0 as a constant that is added
to each point. Both fill the frame's gap. Far apart, the gap alone parts them. Near each other it takes the whole
preamble, and then many frames. While they cannot be parted it does no harm, since they also act alike.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Record, Samples, allocating, record, subroutine
from dsp.compiled.trig import phasor, power
from dsp.receiver.sync.kalman import SIGNIFICANT
from dsp.receiver.sync.sizes import Sizes
from dsp.receiver.sync.state import SyncState
from dsp.waveform.numerology import GAP_SYMBOLS

Leak: TypeAlias = Record
_LEAK = np.dtype(
    [
        ("point", "c16"),  # what it adds to subcarrier 0's points, whose mean power is 1
        ("variance", "f8"),
        ("dc_share", "f8"),  # how much of the DC's variance may be in `point`
        ("gap_tone", "c16"),  # the last gap's component at the CFO, in the input's units
        ("gap_overlap", "c16"),  # what a DC of 1 would add to that
        ("gap_variance", "f8"),
    ]
)

_FORGETTING = 1 + 1 / 50  # of each variance in a frame, for a memory of 50 frames: a second by default
# Prior variances, against a subcarrier's power. With 32 of them, the leak is -9 dBc, or 25 dBc at most, and the DC -20.
_LIKELY_LEAK, _LARGEST_LEAK, _LIKELY_DC = 4.0, 1e4, 0.3
_MODEL_ERROR = 1e-4  # empirical: the share of the leak's power that an inexact CFO or a moving channel leaves unfitted
_CHANNEL, _RATE, _TONE, _UNIT_DC, _HEARD = range(5)  # subcarrier 0's three regressors, and two things fitted to them


def unknown_leak() -> Leak:
    return record(_LEAK, variance=_LIKELY_LEAK)


def forget(leak: Leak, sync: SyncState) -> None:
    """Keep both tones as first guesses, so that the same preamble can be read again."""
    leak["variance"], sync["dc_variance"] = _LIKELY_LEAK, math.inf


@subroutine
def leak_dbc(leak: Leak, active_carriers: int) -> float:
    """Against the whole signal. NaN if it is lost in the noise, or cannot be told from the DC."""
    size = abs(leak.point) ** 2
    return (
        10 * math.log10(size / active_carriers) if size > 4 * SIGNIFICANT * (leak.variance + leak.dc_share) else np.nan
    )


@subroutine
def leak_point(leak: Leak) -> complex:
    """0 unless it stands out, so that a link without a leak pays nothing for this."""
    return leak.point if abs(leak.point) ** 2 > SIGNIFICANT * leak.variance else 0j


@subroutine
def _refine(seen: complex, gain: complex, noise: float, variance: float, largest: float) -> tuple[complex, float]:
    """A Kalman filter's (step, new variance), where `seen` is `gain` times its error. An outlier restarts it."""
    size = abs(gain) ** 2
    if abs(seen) ** 2 > SIGNIFICANT * (size * variance + noise):
        variance += min(100 * abs(seen) ** 2 / (size + 1e-30), largest)
    expected = size * variance + noise + 1e-60
    return seen * gain.conjugate() * (variance / expected), variance * (noise + 1e-60) / expected


@subroutine
def read_gap(leak: Leak, sync: SyncState, samples: Samples, sizes: Sizes) -> None:
    """Follow the DC by a fit of both tones to the gap, with which `samples` begin."""
    size, cp = sizes.fft_samples, sizes.cp_samples
    edge = cp + 2 * sizes.oversampling  # clear of late paths, and of the filters' ringing
    gap, dc = samples[edge : GAP_SYMBOLS * (size + cp) - edge], np.complex64(sync.dc)
    first = np.float32((sync.phase + sync.cfo * (edge - sync.start % 1)) % 1)
    step = np.float32(sync.cfo)
    mean: Any = np.complex64(0)
    tone = overlap = mean
    for n in range(len(gap)):
        undo = phasor(-first - step * np.float32(np.int32(n)))
        mean, tone, overlap = mean + (gap[n] - dc), tone + (gap[n] - dc) * undo, overlap + undo
    mean, tone, overlap = mean / len(gap), tone / len(gap), overlap / len(gap)
    apart = max(float(1 - abs(overlap) ** 2), 0.0)
    unexplained = mean - tone * np.conj(overlap)  # by the leak: `apart` times the DC's error
    error = unexplained / (apart + 1e-4)
    rest_dc, rest_tone, energy = np.complex64(dc + error), np.complex64(tone - error * overlap), 0.0
    for n in range(len(gap)):
        energy += power(gap[n] - rest_dc - rest_tone * phasor(first + step * np.float32(np.int32(n))))
    noise = energy / len(gap) ** 2 * sizes.oversampling  # it may fill no more than the signal's band
    likely = _LIKELY_DC / (sync.gain * size) ** 2
    variance = min(_FORGETTING * sync.dc_variance, likely)
    error_variance = apart * (noise + _MODEL_ERROR * abs(rest_tone) ** 2) + 1e-11 * abs(mean) ** 2  # and rounding
    change, sync.dc_variance = _refine(unexplained, complex(apart), error_variance, variance, abs(mean) ** 2)
    sync.dc += change
    leak.gap_tone, leak.gap_overlap, leak.gap_variance = tone - change * overlap, overlap, noise


@allocating
def take_out_leak(leak: Leak, sync: SyncState, data: Samples, known: Samples, sizes: Sizes) -> None:
    """Follow both tones by a preamble, and take the leak out of its `data`. That and `known` are [symbol, carrier].

    Subcarrier 0 is fitted as (h + s t) (known + point), with t the symbol's distance from the middle.
    """
    size, cp, symbols, centre = sizes.fft_samples, sizes.cp_samples, sizes.known_symbols, sizes.carriers // 2
    guard(data.shape == known.shape and len(data) == symbols)
    empty = known[0, centre] == 0
    rows = np.empty((5, symbols), np.complex128)
    cfo, span = sync.cfo, (size + cp) * (1 + sync.sfo)
    spread = math.sin(math.pi * cfo * size) / (size * math.sin(math.pi * cfo)) if cfo else 1.0  # Dirichlet's kernel
    for symbol in range(symbols):
        middle = (GAP_SYMBOLS + symbol) * span + (cp + size - 1) / 2
        rows[_CHANNEL, symbol] = known[symbol, centre]
        sent = 0 if empty else known[symbol, centre] + leak_point(leak)
        rows[_RATE, symbol] = sent * (symbol - (symbols - 1) / 2)
        rows[_TONE, symbol], rows[_HEARD, symbol] = 1, data[symbol, centre]
        rows[_UNIT_DC, symbol] = spread * phasor(np.float32(-(sync.phase + cfo * middle) % 1))
    parts, norms = _orthogonalise(rows, _UNIT_DC)
    tone, tone_per_dc, scale = parts[_TONE, _HEARD], parts[_TONE, _UNIT_DC], sync.gain * size
    rate = parts[_RATE, _HEARD] - parts[_RATE, _TONE] * tone
    channel = parts[_CHANNEL, _HEARD] - parts[_CHANNEL, _TONE] * tone - parts[_CHANNEL, _RATE] * rate
    if empty:
        channel = _between_neighbours(data, known, centre)
    noise = max(norms[_HEARD] / (symbols - 3), leak.gap_variance * scale**2, 1e-9)

    # Half a millisecond lies between the gap and the middle of the preamble, in which the two tones turn apart.
    moved = abs(leak.point * rate) ** 2 * (symbols / 2 + 1) ** 2 + _MODEL_ERROR * abs(tone) ** 2
    error_variance = (noise / norms[_TONE] + moved) / scale**2 + leak.gap_variance
    seen, gain = tone / scale - leak.gap_tone, tone_per_dc - leak.gap_overlap
    change, sync.dc_variance = _refine(seen, gain, error_variance, sync.dc_variance, 0.0)
    sync.dc += change

    seen = tone - change * scale * tone_per_dc - leak.point * channel
    error_variance = noise * (1 + abs(leak.point) ** 2) / norms[_TONE]
    step, leak.variance = _refine(seen, channel, error_variance, _FORGETTING * leak.variance + 1e-8, _LARGEST_LEAK)
    leak.point += step
    leak.dc_share = sync.dc_variance * abs(scale * tone_per_dc) ** 2
    for symbol in range(symbols if leak_point(leak) else 0):
        data[symbol, centre] -= tone + leak.point * rate * (symbol - (symbols - 1) / 2)


@allocating
def _orthogonalise(rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gram-Schmidt: take the first `count` rows out of those below, in place. Return (how much, each row's energy)."""
    parts, norms = np.zeros((count, len(rows)), np.complex128), np.full(len(rows), 1e-12)
    for row in range(len(rows)):
        for n in range(rows.shape[1]):
            norms[row] += rows[row, n].real ** 2 + rows[row, n].imag ** 2
        for other in range(row + 1, len(rows) if row < count else 0):
            for n in range(rows.shape[1]):
                parts[row, other] += rows[other, n] * rows[row, n].conjugate() * (1 / norms[row])
            for n in range(rows.shape[1]):
                rows[other, n] -= parts[row, other] * rows[row, n]
    return parts, norms


@subroutine
def _between_neighbours(data: Samples, known: Samples, carrier: int) -> complex:
    channel = 0j
    for symbol in range(len(data)):
        for k in (carrier - 1, carrier + 1):
            channel += data[symbol, k] * known[symbol, k].conjugate() * (0.5 / len(data))
    return channel
