"""Keeps compiled kernels on disk, under a digest of everything that went into their machine code.

Numba's own cache looks at a kernel's file alone. But it freezes into the code each constant and each function that the
kernel names, from whatever module, and so would go on running old values.
"""

import dis
import hashlib
import inspect
import os
import sys
from contextlib import suppress
from functools import cache, cached_property
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching
from numba.core.runtime import rtsys
from numba.extending import is_jitted

_PACKAGES = ("dsp", "bd_firmware_model", "sdr")


class KernelCache(caching.NullCache):
    """It is set up on the first call, when all that the kernel names exists. With nowhere to write, it is idle."""

    def __init__(self, compiled: Any) -> None:
        self._compiled = compiled

    @cached_property
    def _files(self) -> Any:
        function, name = self._compiled.py_func, digest(self._compiled)
        for folder in _folders(function):
            with suppress(OSError):
                return _files_in(folder, name)(function)
        return caching.NullCache()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if isinstance(self._files, caching.NullCache):
            return None
        # Numba's own method would first import all that compiling needs, which is a fifth of a start.
        rtsys.initialize(target_context)
        with self._files._guard_against_spurious_io_errors():
            return self._files._load_overload(sig, target_context)

    def save_overload(self, sig: Any, cres: Any) -> None:
        with suppress(OSError):  # a full disk costs the next start its time, and nothing else
            self._files.save_overload(sig, cres)


@cache
def digest(compiled: Any) -> str:
    """Of a kernel's code and options, and of the values of all the globals that it names."""
    function = compiled.py_func
    code, names = _describe_code(function.__code__)
    named = [name for name in names if name in _globals_of(function.__code__) and name in function.__globals__]
    reached = {name: _describe(value, names) for name in named if (value := function.__globals__[name]) is not compiled}
    options = {key: sorted(value) if isinstance(value, set) else value for key, value in compiled.targetoptions.items()}
    fields = [getattr(kind, "_fields", ()) for kind in function.__annotations__.values()]  # of its named tuples
    linker = _source_digest(type(compiled).__module__) if type(compiled).__module__.startswith(_PACKAGES) else ""
    parts = function.__module__, linker, code, fields, _describe(function.__defaults__, names), options, reached
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _globals_of(code: CodeType) -> set[str]:
    """Unlike `co_names`, without the attributes. `dis.get_instructions` would add a noticeable time to each start."""
    raw, load = code.co_code, dis.opmap["LOAD_GLOBAL"]
    loaded = {argument >> 1 for operation, argument in zip(raw[::2], raw[1::2], strict=True) if operation == load}
    inner = (_globals_of(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return {name for index, name in enumerate(code.co_names) if index % 128 in loaded}.union(*inner)


def _describe_code(code: CodeType) -> tuple[str, list[str]]:
    """The code without its place in its file, and the globals and attributes that it names."""
    names, constants = list(code.co_names), []
    for constant in code.co_consts:
        text, inner = _describe_code(constant) if isinstance(constant, CodeType) else (_describe(constant, []), [])
        names += inner
        constants.append(text)
    return repr((code.co_code, code.co_names, code.co_varnames, constants)), names


def _describe(value: Any, names: list[str]) -> str:
    if is_jitted(value):
        return digest(value)
    if isinstance(value, ModuleType):
        if value.__name__.partition(".")[0] in ("numpy", "math", "cmath"):
            return value.__name__
        members = {name: vars(value)[name] for name in names if name in vars(value)}
        return repr({name: _describe(member, names) for name, member in members.items() if member is not value})
    if isinstance(value, np.ndarray):
        return repr((value.dtype, value.shape, hashlib.sha256(value.tobytes()).hexdigest()))
    if isinstance(value, tuple):
        return repr((type(value).__name__, getattr(value, "_fields", ()), [_describe(item, names) for item in value]))
    if isinstance(value, frozenset):
        return repr(sorted(map(repr, value)))
    if callable(value):  # an intrinsic or a class: what it emits may depend on anything in its module
        module = getattr(value, "__module__", None) or ""
        ours = module.partition(".")[0] in _PACKAGES
        if isinstance(value, type) and hasattr(value, "_fields"):
            return repr((module, value.__name__, value._fields, vars(value).get("_field_defaults")))
        return repr((module, getattr(value, "__name__", ""), _source_digest(module) if ours else ""))
    return repr(value)


@cache
def _source_digest(module: str) -> str:
    return hashlib.sha256(inspect.getsource(sys.modules[module]).encode()).hexdigest()


def _folders(function: Any) -> list[str]:
    from numba.misc.appdirs import user_cache_dir

    chosen = [os.path.join(numba.config.CACHE_DIR, "ofc-backscatter")] if numba.config.CACHE_DIR else []
    beside = os.path.join(os.path.dirname(inspect.getfile(function)), "__pycache__")
    return [*chosen, beside, user_cache_dir("ofc-backscatter", appauthor=False)]


def _files_in(folder: str, name: str) -> type:
    """Numba's cache class, with the folder and the files' names chosen here."""

    class Locator(caching._CacheLocator):
        def get_cache_path(self) -> str:
            return folder

        def get_source_stamp(self) -> str:
            return name

        get_disambiguator = get_source_stamp

        @classmethod
        def from_function(cls, *_: object) -> "Locator":
            locator = cls()
            locator.ensure_cache_path()
            return locator

    class Implementation(caching.CompileResultCacheImpl):
        _locator_classes = (Locator,)

    class Files(caching.FunctionCache):
        _impl_class = Implementation

    return Files
