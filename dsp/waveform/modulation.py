"""Gray-coded square constellations of unit mean power.

A point's label holds the I axis in its upper half and the Q axis in its lower. BPSK has only I.
"""

from functools import cache

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Bytes, Floats, Samples, kernel


def axis_levels(bits_per_carrier: int) -> int:
    return 2 ** max(1, bits_per_carrier // 2)


def half_spacing(bits_per_carrier: int) -> float:
    """The distance from a point to the nearest decision boundary."""
    return 1.0 if bits_per_carrier == 1 else float(np.sqrt(1.5 / (2**bits_per_carrier - 1)))


@cache
def constellation(bits_per_carrier: int) -> Samples:
    """The point of each label.

    >>> constellation(1).tolist()
    [(-1+0j), (1+0j)]
    """
    levels = axis_levels(bits_per_carrier)
    rank = np.arange(levels)
    axis = np.empty(levels)
    axis[rank ^ (rank >> 1)] = (2 * rank - levels + 1) * half_spacing(bits_per_carrier)
    points = axis if bits_per_carrier == 1 else axis[:, None] + 1j * axis
    return points.astype(np.complex64).ravel()


@kernel
def to_points(data: Bytes, bits_per_carrier: int, points: Samples) -> Samples:
    """Cut bytes into labels, most significant bit first, eight at a time, and look each up in `points`."""
    out = np.empty(len(data) // bits_per_carrier * 8, np.complex64)
    size, mask = np.uint64(bits_per_carrier), np.uint64(len(points) - 1)
    for group in range(len(out) // 8):
        word = np.uint64(0)
        for byte in range(bits_per_carrier):
            word = word << np.uint64(8) | np.uint64(data[np.uint64(group * bits_per_carrier + byte)])
        for label in range(8):
            out[8 * group + label] = points[word >> (size * np.uint64(7 - label)) & mask]
    return out


@kernel
def pack_labels(labels: Bytes, bits_per_carrier: int, data: Bytes) -> None:
    """Fill `data` with the bytes that `to_points` would cut into these labels."""
    guard(len(labels) % 8 == 0 and 8 * len(data) == len(labels) * bits_per_carrier)
    if bits_per_carrier == 2:  # the default, in a form that vectorises
        words = labels.view(np.uint32)
        for n in range(len(data)):
            data[n] = np.uint32(words[n] * np.uint32(0x40100401)) >> np.uint32(24)
        return
    for group in range(len(labels) // 8):
        word = 0
        for label in range(8):
            word = (word << bits_per_carrier) | labels[8 * group + label]
        for byte in range(bits_per_carrier):
            data[group * bits_per_carrier + byte] = (word >> (8 * (bits_per_carrier - 1 - byte))) & 0xFF


def llrs(points: Samples, weights: Floats, bits_per_carrier: int) -> Floats:
    """Each bit's max-log LLR, but for a common factor: positive for 1, in the order of `to_points`.

    Args:
        points: [symbol, carrier], equalised.
        weights: [symbol, carrier] or [carrier], in proportion to each point's SNR.
    """
    axes = points.real[..., None] if bits_per_carrier == 1 else np.stack([points.real, points.imag], -1)
    evidence = [axes]
    boundary = np.float32(axis_levels(bits_per_carrier) * half_spacing(bits_per_carrier))
    for _ in range(1, bits_per_carrier // 2):
        boundary /= 2
        evidence.append(boundary - np.abs(evidence[-1]))  # each further Gray bit folds the axis once more
    return (np.stack(evidence, -1) * weights[..., None, None]).astype(np.float32, copy=False).ravel()
