"""NumPy's .npy files. Only the header goes through NumPy, so nothing is unpickled and the samples stream."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from warnings import catch_warnings

import numpy as np
from numpy.lib import format as npy_format

from sdr.base.errors import InputError
from sdr.capture.arrays.variable import Fetch, Values, Variable, part_types, split
from sdr.capture.core.capture import quoted
from sdr.capture.core.source import Source

_HEAD_BYTES = 2**14


def npy_variables(source: Source, warnings: list[str]) -> list[Variable]:
    """The file's array, unless it holds something other than numbers."""
    head = io.BytesIO(source.read(_HEAD_BYTES))
    shape, dtype = _read_header(head, source)
    begin_byte, stated, parts = head.tell(), math.prod(shape), part_types(dtype)
    if not parts:
        if dtype.hasobject:
            warnings.append(f"{source} holds pickled objects, which are never loaded.")
        return []
    held, spare_bytes = divmod(source.size - begin_byte, dtype.itemsize)
    if held > stated and source.read(6, begin_byte + stated * dtype.itemsize) == npy_format.MAGIC_PREFIX:
        warnings.append(f"{source} holds several arrays, one after another. Only the first is read.")
    elif (held != stated or spare_bytes) and sum(length != 1 for length in shape) == 1:
        warnings.append(f"{source} states {quoted(stated)} values but holds {held}. It is read as far as it goes.")
        shape = (held,)

    @contextmanager
    def opened() -> Iterator[Fetch]:
        with source.open() as file:

            def fetch(first: int, count: int) -> list[np.ndarray]:
                file.seek(begin_byte + first * dtype.itemsize)
                data = file.read(count * dtype.itemsize)
                return split(np.frombuffer(data, dtype, len(data) // dtype.itemsize))

            yield fetch

    number = None
    if held and math.prod(shape) == 1:
        with opened() as fetch:
            number = next(map(float, fetch(0, 1)[0]), None)
    values = Values(opened, min(held, math.prod(shape)), parts)
    return [Variable(source.file_name.stem, shape, len(parts) == 2, lambda: values, number)]


def _read_header(head: io.BytesIO, source: Source) -> tuple[tuple[int, ...], np.dtype]:
    try:
        with catch_warnings(action="ignore"):
            major, _ = npy_format.read_magic(head)
            read = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
            shape, fortran_order, dtype = read(head)
        if min(shape, default=0) < 0:
            raise ValueError("a length is negative")
    except Exception as error:  # The header is a Python literal, and its parser raises errors of many kinds.
        raise InputError(f"{source} is not a .npy file, or its header is damaged. Save it with numpy.save.") from error
    return shape[::-1] if fortran_order else shape, dtype
