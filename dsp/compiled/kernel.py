"""Array types, and the one way in which hot loops are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex64]
Counts = NDArray[np.int32]  # samples as a converter gives them: 16 bits of I, then 16 of Q, with 2^15 for 1
Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Indices = NDArray[np.int64]
Bytes = NDArray[np.uint8]
Flags = NDArray[np.bool_]
Record: TypeAlias = Any  # from `record`

# For one kernel to pass to another. Given a literal, Numba would compile the other anew for that one value.
TRUE: Any = np.True_
FALSE: Any = np.False_

Arrays = TypeVar("Arrays", bound=tuple[np.ndarray, ...])
Function = TypeVar("Function", bound=Callable[..., Any])

# Everything in fast-math that lets loops vectorise, without the promise that no value is NaN or infinite.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_OPTIONS: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": True}


def kernel(function: Function, **options: Any) -> Function:
    """Compile `function` with Numba on first use, and cache it on disk.

    A kernel checks no index. So check its arrays' shapes first, with `expect_shape` or `guard`.
    """
    import numba  # here, so that a config's validation can use the types above without loading Numba

    from dsp.compiled.cache import SealedCache

    compiled = numba.njit(function, nogil=True, **_OPTIONS | options)
    with suppress(RuntimeError):  # there is nowhere to write
        compiled._cache = SealedCache(function)  # as `cache=True` does with Numba's own
    return cast(Function, compiled)


def subroutine(function: Function, **options: Any) -> Function:
    """A kernel that only other kernels call. It needs no wrapper for Python, and becomes part of its caller.

    So loops around it can be vectorised. And no two copies of it are left to choose from: fast-math may round each
    differently, and a process that has just compiled would choose another than one that loads the cache.

    It may neither make an array, nor return one, nor be returned one. Numba then counts no references in it, which on
    some processors would take half of a loop's time. `_nrt` is the option that `register_jitable` shows for that.
    """
    from numba.extending import register_jitable

    return cast(Function, register_jitable(**_OPTIONS | {"forceinline": True, "_nrt": False} | options)(function))


def allocating(function: Function) -> Function:
    """A subroutine that may make arrays and return them, at the cost of counting references."""
    return subroutine(function, _nrt=True)


def lean_kernel(function: Function) -> Function:
    """A kernel that, like a subroutine, makes and returns no array, and so counts no references."""
    return kernel(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A subroutine whose calls mypy does not check: Numba mixes Python's and NumPy's scalars, and mypy will not."""
    return subroutine(function)


def record(fields: np.dtype, **values: Any) -> Record:
    """State that a kernel can update in place. Fields are 0 unless given.

    A kernel reads them as `state.name`, and Python as `state["name"]`.

    >>> record(np.dtype([("value", "f8"), ("rate", "f8")]), rate=2).item()
    (0.0, 2.0)
    """
    state = np.zeros(1, fields)[0]
    for name, value in values.items():
        state[name] = value
    return state


def select(arrays: Arrays, index: Any) -> Arrays:
    """Index each array of a named tuple along its first axis."""
    return type(arrays)(*(array[index] for array in arrays))


def expect_shape(shape: tuple[int, ...], **arrays: np.ndarray) -> None:
    """Refuse an array that would let a kernel read or write outside it."""
    for name, array in arrays.items():
        if array.shape != shape:
            raise ValueError(f"{name} must have the shape {shape}, not {array.shape}")
