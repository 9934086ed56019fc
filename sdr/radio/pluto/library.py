"""Loading libiio and pyadi-iio, and keeping them quiet."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from ctypes.util import find_library
from typing import Any

from sdr.base.errors import InputError

_RELEASES = "https://github.com/analogdevicesinc/libiio/releases"
_WAYS_TO_INSTALL = {
    "win32": f"run the setup program of 0.26 from {_RELEASES}, and open a new terminal",
    "darwin": f"open the .pkg of 0.26 from {_RELEASES}",
}
_ON_LINUX = "sudo apt install libiio0 libiio-utils on Debian or Ubuntu, sudo dnf install libiio libiio-utils on Fedora"


def load_driver() -> Any:
    """pyadi-iio's module. Only radios need libiio, so nothing imports it until here."""
    install = f"Install libiio 0.24 to 0.26: {_WAYS_TO_INSTALL.get(sys.platform, _ON_LINUX)}."
    try:
        import iio

        if iio.version[0] >= 1:
            raise InputError(f"libiio {iio.version[0]}.{iio.version[1]} sends half-empty buffers. {install}")
        import adi
    except (ImportError, OSError, AttributeError, TypeError) as error:
        # A library that is not found is loaded as None: a TypeError on Windows, and a missing symbol elsewhere.
        found = isinstance(error, ImportError) or find_library("libiio.dll" if sys.platform == "win32" else "iio")
        cause = error if found else "it is not installed, or not on the search path"
        raise InputError(f"libiio cannot be loaded ({cause}). {install}") from None
    return adi


@contextmanager
def muted_libiio() -> Iterator[None]:
    """libiio prints a cryptic line for every call that fails, and has no switch for it. OFC_DEBUG shows them."""
    if os.environ.get("OFC_DEBUG"):
        yield
        return
    with open(os.dup(2), "w", 1, errors="backslashreplace") as real, open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 2)
        try:
            with redirect_stderr(real if sys.stderr is sys.__stderr__ else sys.stderr):
                yield
        finally:
            os.dup2(real.fileno(), 2)
