"""Large arrays that are made again and again. The system clears each fresh page, which costs as much as a stage."""

import math
import weakref
from collections import deque

import numpy as np

from dsp.compiled.kernel import Bytes

_LEAST_BYTES = 1 << 20  # under this, the allocator keeps what is freed anyway


class ArrayPool:
    """Gives an earlier array's memory again, once no view of that is left."""

    def __init__(self) -> None:
        self._free: deque[Bytes] = deque(maxlen=2)

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        if (size := math.prod(shape) * dtype.itemsize) < _LEAST_BYTES:
            return np.empty(shape, dtype)
        memory = self._free.pop() if self._free else None
        if memory is None or len(memory) < size:
            memory = np.empty(size, np.uint8)
        array = np.frombuffer(memory.data[:size], dtype)  # through a memoryview, so that every view holds this array
        weakref.finalize(array, self._free.append, memory)
        return array.reshape(shape)
