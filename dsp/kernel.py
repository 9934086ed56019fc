"""Array types, and the one way in which hot loops are compiled."""

import inspect
import sys
import zlib
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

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
    """Compile `function` with Numba on first use, and cache it on disk."""
    import numba  # here, so that the types above cost a config's validation no half second

    # Numba's cache notices changes in the kernel's own file only. The name is in its key, so the name carries the rest.
    if borrowed := _borrowed_digest(function.__module__):
        function.__qualname__ += f"_{borrowed:08x}"
    return cast(Function, numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function))


@cache
def _borrowed_digest(module_name: str) -> int:
    """A checksum of the source of the other modules whose compiled functions this one imports; 0 if there are none."""
    from numba.extending import is_jitted

    imported = vars(sys.modules[module_name]).values()
    digest = 0
    for name in sorted({value.py_func.__module__ for value in imported if is_jitted(value)} - {module_name}):
        digest = zlib.crc32(f"{digest} {_borrowed_digest(name)} {inspect.getsource(sys.modules[name])}".encode())
    return digest
