"""Array types, and the one way in which hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex64]
Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Indices = NDArray[np.int64]
Bytes = NDArray[np.uint8]
Flags = NDArray[np.bool_]

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything in fast-math that lets loops vectorise, without the promise that no value is NaN or infinite.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}


def kernel(function: Function) -> Function:
    """Compile `function` with Numba on first use, and cache it on disk.

    Numba's cache only notices changes in the kernel's own file, so a kernel calls no kernel of another file,
    apart from `cos_sin`.
    """
    return cast(Function, numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function))


@numba.njit(inline="always")
def cos_sin(turns: np.float32) -> tuple[np.float32, np.float32]:
    """Cosine and sine of an angle in turns, within 1e-6. Unlike the C library's, it lets a kernel's loop vectorise."""
    f = np.float32
    half = f(np.pi) * (turns - np.floor(turns + f(0.5)))
    x2 = half * half
    sin = half * (f(1) + x2 * (f(-0.16666657) + x2 * (f(8.3330173e-3) + x2 * (f(-1.9806615e-4) + x2 * f(2.600055e-6)))))
    cos = f(1) + x2 * (f(-0.49999932) + x2 * (f(4.1663989e-2) + x2 * (f(-1.3855927e-3) + x2 * f(2.3194386e-5))))
    return cos * cos - sin * sin, f(2) * sin * cos
