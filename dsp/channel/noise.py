"""White Gaussian noise for streams, several times faster than NumPy's own.

Each sample is the Box-Muller transform of one 64-bit word, so no cut of the stream changes it. 40 bits give the power,
which reaches 28 times its mean: beyond that lies a chance of 5e-13. The words come in turn from many SFC64 generators,
which run side by side in vectors. Each holds a counter, and so cannot repeat within 2^64 words.
"""

import numpy as np
from numpy.typing import NDArray

from dsp.compiled.kernel import Floats, Record, Samples, kernel, record, subroutine
from dsp.compiled.trig import cos_sin

_ROOT_HALF_BITS = int(np.float32(np.sqrt(0.5)).view(np.int32))
_GENERATORS = 64
_BATCH_WORDS = 16 * _GENERATORS  # they stay in the nearest cache
_STATE = np.dtype([(name, "u8", _GENERATORS) for name in "abc"] + [("counter", "u8"), ("used", "i8")])


class WhiteNoise:
    def __init__(self, rng: np.random.Generator) -> None:
        a, b, c = rng.integers(2**64, size=(3, _GENERATORS), dtype=np.uint64)
        self._state = record(_STATE, a=a, b=b, c=c, used=_BATCH_WORDS)
        self._words = np.empty(_BATCH_WORDS, np.uint64)

    def add_to(self, samples: Samples, rms: float) -> None:
        """In place."""
        if samples.dtype != np.complex64 or samples.ndim != 1:
            raise ValueError("noise is added to a row of complex64 samples")
        _add_stream(self._state, self._words, self._words.view(np.uint32), rms, samples.view(np.float32))

    def take(self, count: int, rms: float = 1.0) -> Samples:
        samples = np.zeros(count, np.complex64)
        self.add_to(samples, rms)
        return samples


@kernel
def _add_stream(
    state: Record, words: NDArray[np.uint64], halves: NDArray[np.uint32], rms: float, pairs: Floats
) -> None:
    done = 0
    while 2 * done < len(pairs):
        if state.used == len(words):
            _draw_words(state, words)
            state.used = 0
        count = min(len(words) - state.used, len(pairs) // 2 - done)
        _add_noise(halves[2 * state.used :], rms, pairs[2 * done : 2 * (done + count)])
        done, state.used = done + count, state.used + count


@subroutine
def _draw_words(state: Record, words: NDArray[np.uint64]) -> None:
    u = np.uint64
    for first in range(0, len(words) - _GENERATORS + 1, _GENERATORS):
        counter = state.counter
        for lane in range(_GENERATORS):
            a, b, c = state.a[lane], state.b[lane], state.c[lane]
            words[u(first) + u(lane)] = word = a + b + counter
            state.a[lane], state.b[lane] = b ^ (b >> u(11)), c + (c << u(3))
            state.c[lane] = (c << u(24) | c >> u(40)) + word
        state.counter = counter + u(1)


@subroutine
def _add_noise(halves: NDArray[np.uint32], rms: float, pairs: Floats) -> None:
    f, size = np.float32, np.float32(rms)
    for n in range(len(pairs) // 2):
        low, high = halves[2 * n], halves[2 * n + 1]
        # In two parts, since AVX2 converts only signed 32-bit integers.
        coarse, fine = np.int32(high >> 8), np.int32((high & 255) << 9 | low >> 24 << 1 | 1)
        uniform = f(coarse) * f(2.0**-24) + f(fine) * f(2.0**-41)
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
