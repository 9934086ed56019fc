"""Numba's disk cache, made safe against stale and damaged files.

Numba checks only the file in which a kernel is written, although the constants and kernels that it imports are
compiled into it too. And it loads whatever it finds. So a seal beside each kernel's files holds their checksums and
those of the sources. If the seal does not match, the kernel is compiled again.
"""

import re
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from llvmlite import binding
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*|.*)", re.MULTILINE)
_SHORT_LOOPS = (
    "unroll-runtime=0",
    "unroll-allow-partial=0",
    "enable-epilogue-vectorization=0",
    "force-vector-interleave=1",
)


class SealedCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._stem = f"{Path(function.__code__.co_filename).stem}.{function.__qualname__}"
        self._seal = Path(self.cache_path, f"{self._stem}.seal")
        self._writable = True
        self._sources = sorted(_source_checksums(function.__module__))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(OSError):
            if self._seal.read_bytes() == self._checksums():
                # Numba's own method would first import all that compiling needs: 0.4 s and 47 MB in every process.
                rtsys.initialize(target_context)
                return self._load_overload(sig, target_context)
        _keep_loops_short()
        try:
            self.flush()
        except OSError:
            self._writable = False  # and saving would read the index, which may be damaged
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        if self._writable:
            with suppress(OSError):  # a full disk costs the next start its time, and nothing else
                super().save_overload(sig, data)
                self._seal.write_bytes(self._checksums())

    def _checksums(self) -> bytes:
        files = sorted(self._seal.parent.glob(f"{self._stem}-*.nb[ic]"))
        return repr((self._sources, [zlib.crc32(file.read_bytes()) for file in files])).encode()


@cache
def _keep_loops_short() -> None:
    """Have LLVM take one vector in each pass of a loop, from now on in this process.

    Most loops here run over a few dozen carriers. Unrolled, they are no faster, and take a sixth longer to compile.
    """
    for option in _SHORT_LOOPS:
        binding.set_option("ofc", f"-{option}")


@cache
def _source_checksums(module: str) -> frozenset[int]:
    """Of a module's source, and of all that it reaches by `from ... import` in this package or in its own."""
    source = Path(str(sys.modules[module].__file__)).read_text("utf-8")
    packages = __name__.partition(".")[0], module.partition(".")[0]
    imported = {
        name
        for parent, members in _IMPORT.findall(source)
        for name in (parent, *(f"{parent}.{member}" for member in re.findall(r"\w+", members)))
        if name.partition(".")[0] in packages and name in sys.modules
    }
    return frozenset([zlib.crc32(source.encode())]).union(*map(_source_checksums, imported))
