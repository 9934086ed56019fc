"""The fast Hadamard transform."""

import numpy as np

from dsp.compiled.kernel import Floats, inlined, lean_kernel
from dsp.compiled.simd import WIDTH, Lanes, load, store

Four = tuple[Lanes, Lanes, Lanes, Lanes]


@lean_kernel
def butterflies(values: Floats, row: int, code_length: int) -> None:
    """In place, across `code_length` rows of `row` floats in the flat `values`: up to four stages in a pass."""
    span = row
    while span < row * code_length:
        if span % WIDTH == 0 and 16 * span <= row * code_length:
            for start in range(0, len(values), 16 * span):
                for at in range(start, start + span, WIDTH):
                    a, b = _read(values, at, span), _read(values, at + 4 * span, span)
                    c, d = _read(values, at + 8 * span, span), _read(values, at + 12 * span, span)
                    _write(values, at, 4 * span, _mixed(a[0], b[0], c[0], d[0]))
                    _write(values, at + span, 4 * span, _mixed(a[1], b[1], c[1], d[1]))
                    _write(values, at + 2 * span, 4 * span, _mixed(a[2], b[2], c[2], d[2]))
                    _write(values, at + 3 * span, 4 * span, _mixed(a[3], b[3], c[3], d[3]))
            span *= 16
        elif span % WIDTH == 0 and 4 * span <= row * code_length:
            for start in range(0, len(values), 4 * span):
                for at in range(start, start + span, WIDTH):
                    _write(values, at, span, _read(values, at, span))
            span *= 4
        else:
            for start in range(0, len(values), 2 * span):
                for offset in range(span):
                    first, second = np.uint64(start + offset), np.uint64(start + offset + span)
                    values[first], values[second] = values[first] + values[second], values[first] - values[second]
            span *= 2


@inlined
def _mixed(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Four:
    """Two stages."""
    return (a + b) + (c + d), (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)


@inlined
def _read(values: Floats, at: int, span: int) -> Four:
    """Four vectors, mixed."""
    return _mixed(load(values, at), load(values, at + span), load(values, at + 2 * span), load(values, at + 3 * span))


@inlined
def _write(values: Floats, at: int, span: int, four: Four) -> None:
    store(values, at, four[0])
    store(values, at + span, four[1])
    store(values, at + 2 * span, four[2])
    store(values, at + 3 * span, four[3])
