"""Blind estimation of a tag's channel across the band: the first principal component of its cells, by Oja's rule.

A cell is `amplitude * channel`. The amplitude holds the tag's symbol and its path's phase, and is free in each block.
So nothing here needs the tag's modulation, or where its packets start.
"""

from typing import Any, NamedTuple

import numpy as np

from dsp.compiled.kernel import Floats, Indices, Samples, subroutine
from dsp.compiled.planes import Planes
from dsp.compiled.trig import power, scaled
from dsp.waveform.numerology import Waveform

_SMOOTHING = 0.2  # empirical: the noise that the smoother assumes, against a channel of power 1
_EVIDENCE_MEMORY_BLOCKS = 600  # 0.75 s by default
# Evidence is Es/N0 summed over blocks. An estimate of D dimensions that rests on E of it loses D / 2E of the tag's
# power. So these, for each dimension, lose 0.6 dB at first and 0.04 dB in the end.
_LEAST_EVIDENCE, _MOST_EVIDENCE = 4.0, 50.0
_FEWEST_BLOCKS = 12  # behind a strong tag's estimate, so that its noise leaves the tag cancelled to under the floor
LARGEST_WEIGHT = 1.25  # of a null against the typical one, in a step: Oja's rule is stable only below 2


class Smoother(NamedTuple):
    """A Wiener filter across the band. It also fills in the carriers whose echo is not heard."""

    matrix: Floats  # [carrier, carrier]
    heard: Floats  # [carrier], 1 or 0
    dimensions: Any  # that it lets through: a float, unless several smoothers are stacked


def smoother_for(waveform: Waveform, carriers: Indices, heard: Floats) -> Smoother:
    """For these subcarriers. `heard` may be padded with zeros."""
    # Paths lie within half a CP of the direct link's, and most of them much nearer.
    apart = (carriers[:, None] - carriers) * waveform.cp_length / waveform.fft_size
    correlation = np.pad((np.sinc(apart) + np.sinc(apart / 4)) / 2, (0, len(heard) - len(carriers))) * heard
    matrix = np.linalg.solve(correlation + _SMOOTHING * np.eye(len(heard)), correlation)
    return Smoother(matrix.astype(np.float32), heard, float(np.trace(matrix)))


@subroutine
def add_evidence(evidence: float, snr: float, blocks: int, smoother: Smoother) -> float:
    """After some blocks in which the matched filter's mean power was `snr` times its noise."""
    kept = evidence * (1 - blocks / _EVIDENCE_MEMORY_BLOCKS) + blocks * (snr - 1)
    most = max(_MOST_EVIDENCE * smoother.dimensions, _FEWEST_BLOCKS * snr)
    return max(min(kept, most), _LEAST_EVIDENCE * smoother.dimensions, blocks * snr)


@subroutine
def step_channel(channel: Samples, gradients: Planes, row: int, evidence: float, smoother: Smoother) -> float:
    """Move `channel` and bring its mean power back to 1. Return the mean power of the move.

    Args:
        gradients: in this `row`, the sum over the blocks of (cell - amplitude channel) conj(amplitude) / noise.
    """
    share, moved, norm, count = np.float32(1 / evidence), np.float32(0), np.float32(0), np.float32(0)
    for k in range(len(channel)):
        real, imag = np.float32(0), np.float32(0)
        for other in range(len(channel)):
            real += smoother.matrix[k, other] * gradients[0, row, other]
            imag += smoother.matrix[k, other] * gradients[1, row, other]
        step = np.complex64(complex(real * share, imag * share))
        channel[k] += step
        moved, norm, count = (
            moved + power(step),
            norm + power(channel[k]) * smoother.heard[k],
            count + smoother.heard[k],
        )
    for k in range(len(channel)):
        channel[k] = scaled(channel[k], np.sqrt(count / norm))
    return float(moved / norm)
