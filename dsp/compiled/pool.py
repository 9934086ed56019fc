"""Aligned arrays, and a pool for large ones: the system clears each fresh page, which costs as much as a stage."""

import math
import weakref
from collections import deque

import numpy as np
from numpy.typing import DTypeLike

from dsp.compiled.kernel import Bytes

LINE_BYTES = 64  # of the cache
_LEAST_BYTES = 1 << 20  # under this, the allocator keeps what is freed anyway


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Aligned so that no vector straddles two cache lines."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + LINE_BYTES, np.uint8)
    return memory[-memory.ctypes.data % LINE_BYTES :][:size].view(dtype).reshape(shape)


class ArrayPool:
    """Gives an earlier array's memory again, once no view of that is left."""

    def __init__(self) -> None:
        self._free: deque[Bytes] = deque(maxlen=2)

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        if (size := math.prod(shape) * dtype.itemsize) < _LEAST_BYTES:
            return np.empty(shape, dtype)
        memory = self._free.pop() if self._free else None
        if memory is None or len(memory) < size:
            memory = aligned_zeros((size,), np.uint8)
        array = np.frombuffer(memory.data[:size], dtype)  # through a memoryview, so that every view holds this array
        weakref.finalize(array, self._free.append, memory)
        return array.reshape(shape)
