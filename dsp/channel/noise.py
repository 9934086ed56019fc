"""White Gaussian noise for streams, several times faster than NumPy's own.

Each sample is the Box-Muller transform of one 64-bit word from a NumPy generator, so no cut of the stream changes it
and nothing repeats. 40 bits give the power, which reaches 28 times its mean: beyond that lies a chance of 5e-13.
"""

import numpy as np
from numpy.typing import NDArray

from dsp.compiled.kernel import Floats, Samples, kernel
from dsp.compiled.trig import cos_sin

_ROOT_HALF_BITS = int(np.float32(np.sqrt(0.5)).view(np.int32))


class WhiteNoise:
    def __init__(self, rng: np.random.Generator) -> None:
        self._words = np.random.SFC64(rng.integers(2**63, size=4))

    def add_to(self, samples: Samples, rms: float) -> None:
        """In place."""
        if samples.dtype != np.complex64 or samples.ndim != 1:
            raise ValueError("noise is added to a row of complex64 samples")
        _add_noise(self._words.random_raw(len(samples)).view(np.uint32), rms, samples.view(np.float32))

    def take(self, count: int, rms: float = 1.0) -> Samples:
        samples = np.zeros(count, np.complex64)
        self.add_to(samples, rms)
        return samples


@kernel
def _add_noise(halves: NDArray[np.uint32], rms: float, pairs: Floats) -> None:
    f, size = np.float32, np.float32(rms)
    for n in range(len(pairs) // 2):
        low, high = halves[2 * n], halves[2 * n + 1]
        # In two parts, since AVX2 converts only signed 32-bit integers.
        uniform = f(np.int32(high >> 8)) * f(2.0**-24) + f(np.int32((high & 255) << 9 | low >> 24 << 1 | 1)) * f(
            2.0**-41
        )
        # The C library's logarithm would not vectorise. This takes out a power of two, and sums artanh's series.
        bits = f(uniform).view(np.int32)
        exponent = np.int32(np.int32(bits - _ROOT_HALF_BITS) >> 23)
        rest = np.int32(bits - (exponent << 23)).view(np.float32)
        x = (rest - f(1)) / (rest + f(1))
        x2 = x * x
        log = f(exponent) * f(np.log(2.0)) + x * (f(2) + x2 * (f(2 / 3) + x2 * (f(2 / 5) + x2 * f(2 / 7))))
        radius = size * np.sqrt(abs(log))
        cos, sin = cos_sin(f(np.int32(low & 0xFFFFFF)) * f(2.0**-24))
        pairs[2 * n] += radius * cos
        pairs[2 * n + 1] += radius * sin
