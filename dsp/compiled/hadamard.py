"""The fast Hadamard transform."""

import numpy as np

from dsp.compiled.kernel import Floats, lean_kernel
from dsp.compiled.simd import WIDTH, load, store


@lean_kernel
def butterflies(values: Floats, row: int, code_length: int) -> None:
    """In place, across `code_length` rows of `row` floats in the flat `values`: two stages in a pass where it can."""
    span = row
    while span < row * code_length:
        if span % WIDTH == 0 and 4 * span <= row * code_length:
            for start in range(0, len(values), 4 * span):
                for at in range(start, start + span, WIDTH):
                    a, b = load(values, at), load(values, at + span)
                    c, d = load(values, at + 2 * span), load(values, at + 3 * span)
                    store(values, at, (a + b) + (c + d))
                    store(values, at + span, (a - b) + (c - d))
                    store(values, at + 2 * span, (a + b) - (c + d))
                    store(values, at + 3 * span, (a - b) - (c - d))
            span *= 4
        else:
            for start in range(0, len(values), 2 * span):
                for offset in range(span):
                    first, second = np.uint64(start + offset), np.uint64(start + offset + span)
                    values[first], values[second] = values[first] + values[second], values[first] - values[second]
            span *= 2
