"""NumPy's .npy files. Only the header goes through NumPy, so nothing is unpickled and the samples stream."""

import io
import math
import warnings
from pathlib import Path

import numpy as np
from numpy.lib import format as npy_format

from sdr.base.errors import InputError
from sdr.capture.capture import Capture, file_size, quoted
from sdr.capture.interleaved import Encoding, interleaved_capture

_HEAD_BYTES = 2**14
_REMEDY = "Save one complex vector with numpy.save."


def open_npy(path: Path) -> Capture:
    size = file_size(path)
    with path.open("rb") as file:
        head = io.BytesIO(file.read(_HEAD_BYTES))
        shape, dtype = _read_header(head, path)
        stated = math.prod(shape)
        if dtype.kind != "c" or dtype.itemsize > 16 or sum(length != 1 for length in shape) > 1 or stated < 0:
            raise InputError(f"{path} holds {quoted(dtype.name)} values in the shape {quoted(shape)}. {_REMEDY}")
        stated_end = head.tell() + stated * dtype.itemsize
        file.seek(min(stated_end, size))
        more_arrays = file.read(len(npy_format.MAGIC_PREFIX)) == npy_format.MAGIC_PREFIX
    encoding = Encoding.of(f"{dtype.str[0]}f{dtype.itemsize // 2}")
    capture = interleaved_capture(path, encoding, head.tell(), stated_end if more_arrays else size)
    if more_arrays:
        capture.warnings.append(f"{path} holds several arrays, one after another. Only the first is read.")
    elif capture.samples != stated:
        capture.warnings.append(
            f"{path} states {quoted(stated)} samples but holds {capture.samples}. It is read as far as it goes."
        )
    return capture


def _read_header(head: io.BytesIO, path: Path) -> tuple[tuple[int, ...], np.dtype]:
    try:
        with warnings.catch_warnings(action="ignore"):
            major, _ = npy_format.read_magic(head)
            read = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
            shape, _, dtype = read(head)
    except Exception as error:  # The header is a Python literal, and its parser raises errors of many kinds.
        raise InputError(f"{path} is not a .npy file, or its header is damaged. {_REMEDY}") from error
    return shape, dtype
