"""HDF5 files, which MATLAB's `save -v7.3` writes too."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from sdr.base.errors import InputError
from sdr.capture.arrays.mat import MAX_DEPTH, MAX_ELEMENTS, MAX_VARIABLES
from sdr.capture.arrays.variable import Fetch, Values, Variable, part_types, split
from sdr.capture.core.capture import quoted
from sdr.capture.core.source import Source, check_swell

MAX_CHUNK_BYTES = 2**28  # the library unpacks a chunk whole

_CACHE_BYTES = 2**24


def hdf5_variables(source: Source, warnings: list[str]) -> list[Variable]:
    if source.compressed:
        raise InputError(f"{source} is HDF5, which cannot be read while it is compressed. Unpack it.")
    with _opened(source) as file:
        variables = list(islice(_walk(source, file, "", 0), MAX_VARIABLES + 1))
    if len(variables) > MAX_VARIABLES:
        raise InputError(f"{source} holds over {MAX_VARIABLES:,} variables. Save the samples by themselves.")
    return variables


@contextmanager
def _opened(source: Source, cache_bytes: int = _CACHE_BYTES) -> Iterator[Any]:
    import h5py

    try:
        with source.open() as stream, h5py.File(stream, "r", rdcc_nbytes=cache_bytes) as file:
            yield file
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError) as error:
        raise InputError(f"{source} cannot be read as HDF5: {quoted(str(error))}. Copy or save it again.") from error


def _walk(source: Source, item: Any, name: str, depth: int) -> Iterator[Variable]:
    """The numeric arrays and attributes in a group or a dataset. Links and data in other files are not followed."""
    import h5py

    for key in item.attrs:
        attribute = item.attrs.get_id(key)
        if attribute.shape in ((), (1,)) and attribute.dtype.kind in "iuf" and not key.startswith("MATLAB_"):
            yield Variable(key, (), False, partial(_load, source, item.ref), float(np.ravel(item.attrs[key])[0]))
    if depth > MAX_DEPTH:
        return
    if isinstance(item, h5py.Group):
        for key in item:
            # MATLAB keeps the contents of cells in #refs#.
            if not key.startswith("#") and isinstance(item.get(key, getlink=True), h5py.HardLink):
                yield from _walk(source, item[key], f"{name}.{key}" if name else key, depth + 1)
    elif not isinstance(item, h5py.Dataset) or item.shape is None or item.external or item.is_virtual:
        return
    elif h5py.check_ref_dtype(item.dtype) is h5py.Reference and item.size <= MAX_ELEMENTS:
        for n, reference in enumerate(filter(None, np.ravel(item[()]))):
            yield from _walk(source, item.file[reference], name if item.size == 1 else f"{name}{{{n + 1}}}", depth + 1)
    elif (parts := part_types(item.dtype)) and item.attrs.get("MATLAB_class") not in (b"char", b"logical"):
        number = float(split(np.ravel(item[()]))[0][0]) if item.size == 1 else None
        if "MATLAB_empty" not in item.attrs:
            yield Variable(name, item.shape, len(parts) == 2, partial(_load, source, item.ref), number)


def _load(source: Source, reference: Any) -> Values:
    with _opened(source) as file:
        dataset = file[reference]
        size, dtype = dataset.size, dataset.dtype
        check_swell(source, source.size, size * dtype.itemsize)
        chunk_bytes = math.prod(dataset.chunks or [0]) * dtype.itemsize
    if chunk_bytes > MAX_CHUNK_BYTES:
        raise InputError(f"{source} is stored in chunks of over {MAX_CHUNK_BYTES >> 20} MiB. Save it in smaller ones.")

    @contextmanager
    def opened() -> Iterator[Fetch]:
        with _opened(source, max(_CACHE_BYTES, chunk_bytes)) as file:
            dataset = file[reference]
            yield lambda first, count: split(_stretch(dataset, (), first, first + count))

    return Values(opened, size, part_types(dtype))


def _stretch(dataset: Any, index: tuple[int, ...], first: int, stop: int) -> np.ndarray:
    """dataset[index].ravel()[first:stop], without reading much more than that."""
    row = math.prod(dataset.shape[len(index) + 1 :])
    rows = range(first // row, -(-stop // row))
    if len(rows) * row <= 3 * (stop - first):
        return dataset[(*index, slice(rows.start, rows.stop))].reshape(-1)[first % row :][: stop - first]
    return np.concatenate(
        [_stretch(dataset, (*index, n), max(first - n * row, 0), min(stop - n * row, row)) for n in rows]
    )
