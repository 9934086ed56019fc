"""Trigonometry that a kernel's loop can vectorise, unlike the C library's."""

import numpy as np

from dsp.compiled.kernel import inlined

# Polynomials for half the angle, which stays within a quarter turn.
HALF_TURN_SIN = (-0.16666657, 8.3330173e-3, -1.9806615e-4, 2.600055e-6)
HALF_TURN_COS = (-0.49999932, 4.1663989e-2, -1.3855927e-3, 2.3194386e-5)


@inlined
def cos_sin(turns: np.float32) -> tuple[np.float32, np.float32]:
    """Cosine and sine of an angle in turns, within 1e-6."""
    f, s, c = np.float32, HALF_TURN_SIN, HALF_TURN_COS
    half = f(np.pi) * (turns - np.floor(turns + f(0.5)))
    x2 = half * half
    sin = half * (f(1) + x2 * (f(s[0]) + x2 * (f(s[1]) + x2 * (f(s[2]) + x2 * f(s[3])))))
    cos = f(1) + x2 * (f(c[0]) + x2 * (f(c[1]) + x2 * (f(c[2]) + x2 * f(c[3]))))
    return cos * cos - sin * sin, f(2) * sin * cos


@inlined
def phasor(turns: np.float32) -> np.complex64:
    cos, sin = cos_sin(turns)
    return np.complex64(complex(cos, sin))


@inlined
def power(value: np.complex64) -> np.float32:
    return value.real * value.real + value.imag * value.imag


@inlined
def scaled(value: np.complex64, factor: np.float32) -> np.complex64:
    """Numba would widen a real factor to a complex one, and multiply four times."""
    return np.complex64(complex(value.real * factor, value.imag * factor))
