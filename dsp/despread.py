"""Despreading: every code at once, by a fast Hadamard transform."""

import numpy as np

from dsp.kernel import Floats, Samples, kernel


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
