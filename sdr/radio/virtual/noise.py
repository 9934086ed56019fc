"""Gaussian noise for a tenth of NumPy's price, which was two thirds of the virtual pair's work."""

from typing import Any

import numpy as np

from dsp.compiled.kernel import Floats

_POOL = 2**19


class PooledGenerator(np.random.Generator):
    """Its normal values are the sum of two stored sequences, each read from a new random place at every call."""

    def __init__(self, seed: int) -> None:
        super().__init__(np.random.PCG64(seed))
        self._pools = super().standard_normal((2, _POOL), np.float32) * np.float32(np.sqrt(0.5))

    def standard_normal(self, size: int, dtype: Any = np.float32) -> Floats:  # type: ignore[override]
        if size > _POOL // 4:
            return super().standard_normal(size, np.float32)
        first, second = self.integers(_POOL - size, size=2)
        return self._pools[0, first : first + size] + self._pools[1, second : second + size]
