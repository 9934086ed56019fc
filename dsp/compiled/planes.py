"""Complex arrays with I and Q apart, for kernels that pass over them often: no load or store then needs a shuffle.

`Planes` are [I or Q, row, value], and a row fills whole vectors. An index counts values from the first row's start.
"""

from typing import TypeAlias

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Samples, allocating, inlined, kernel
from dsp.compiled.simd import WIDTH, Pairs, aligned, load, pairs, store

Planes: TypeAlias = Floats


@allocating
def blank_planes(rows: int, width: int) -> Planes:
    return aligned(2 * rows * width).reshape(2, rows, width)


@inlined
def get(planes: Planes, at: int) -> Pairs:
    return pairs(load(planes, at), load(planes, at + (planes.size >> 1)))


@inlined
def put(planes: Planes, at: int, values: Pairs) -> None:
    store(planes, at, values.real)
    store(planes, at + (planes.size >> 1), values.imag)


@inlined
def split_row(values: Samples, row: int, planes: Planes, to_row: int) -> None:
    """Copy a row of any length into the start of one of `planes`."""
    count = values.shape[-1]
    for k in range(0, count - WIDTH + 1, WIDTH):
        put(planes, to_row * planes.shape[2] + k, load(values, row * count + k))
    for k in range(count - count % WIDTH, count):
        value = values.flat[row * count + k]
        planes[0, to_row, k], planes[1, to_row, k] = value.real, value.imag


@kernel
def to_planes(values: Samples, spare_rows: int) -> Planes:
    """From [row, value], with so many rows of zeros before and after."""
    rows, width = values.shape
    guard(width % WIDTH == 0)
    planes, spare = blank_planes(rows + 2 * spare_rows, width), spare_rows * width
    for at in range(0, spare, WIDTH):
        put(planes, at, pairs(0.0, 0.0))
        put(planes, spare + values.size + at, pairs(0.0, 0.0))
    for at in range(0, values.size, WIDTH):
        put(planes, spare + at, load(values, at))
    return planes


@kernel
def from_planes(planes: Planes, spare_rows: int) -> Samples:
    """The inverse of `to_planes`.

    >>> from_planes(to_planes(np.full((1, WIDTH), 1 + 2j, np.complex64), 1), 0)[:, 0].tolist()
    [0j, (1+2j), 0j]
    """
    _, rows, width = planes.shape
    values = np.empty((rows - 2 * spare_rows, width), np.complex64)
    for at in range(0, values.size, WIDTH):
        store(values, at, get(planes, spare_rows * width + at))
    return values
