"""MATLAB's level 5 files (`save -v6` and `-v7`), as far as numeric vectors go.

SciPy's reader holds every variable in memory and believes the sizes in the file. This one streams: I and Q lie one
after the other, so it reads the variable at two places at once.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from dsp.compiled.kernel import Samples
from sdr.base.errors import InputError
from sdr.capture.capture import Capture, file_size, quoted

MAX_VARIABLES = 10_000
MAX_INFLATED_BYTES = 2**31  # MATLAB's own limit for a variable
MAX_CELL_DEPTH = 8

_HEADER_BYTES, _BLOCK_BYTES, _MAX_FIELD_BYTES = 128, 2**16, 4096
_MATRIX, _COMPRESSED = 14, 15
_CELL_CLASS, _NUMERIC_CLASSES, _COMPLEX_FLAG = 1, range(6, 16), 0x800
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_PAIR_NAMES = (("voltage0", "voltage1"), ("i", "q"))
_REMEDY = "Save one complex vector, as in save('x.mat', 'x', '-v7')."


class _DamageError(Exception):
    """A variable ends early, or holds something impossible."""


@dataclass(frozen=True)
class _Place:
    """Where a variable lies in the file."""

    begin_byte: int
    end_byte: int
    compressed: bool
    order: str


class _Stream:
    """A variable's bytes, inflated if need be. It ends where they are cut or cannot be inflated."""

    def __init__(self, file: BinaryIO, place: _Place) -> None:
        self.place = place
        self.position = 0
        self.corrupt = False
        self._file = file
        self._next_byte = place.begin_byte
        self._inflater = zlib.decompressobj()

    def read(self, count: int) -> bytes:
        data = self._inflate(count) if self.place.compressed else self._read_file(count)
        self.position += len(data)
        return data

    def skip_to(self, position: int) -> None:
        if not self.place.compressed:
            self._next_byte = min(self.place.begin_byte + position, self.place.end_byte)
            self.position = self._next_byte - self.place.begin_byte
        while self.position < position and self.read(min(position - self.position, 16 * _BLOCK_BYTES)):
            pass

    def words(self, data: bytes) -> tuple[int, ...]:
        if not data or len(data) % 4:
            raise _DamageError
        return struct.unpack(f"{self.place.order}{len(data) // 4}I", data)

    def tag(self) -> tuple[int, int, int]:
        """Read an element's tag. Return its type, its length, and the position of the next element."""
        (kind,) = self.words(self.read(4))
        if kind >> 16:  # Up to four bytes share eight with their tag.
            return kind & 0xFFFF, kind >> 16, self.position + 4
        (length,) = self.words(self.read(4))
        return kind, length, self.position + length + -length % 8

    def field(self) -> bytes:
        _, length, following = self.tag()
        if length > _MAX_FIELD_BYTES:
            raise _DamageError
        data = self.read(length)
        self.skip_to(following)
        return data

    def _read_file(self, count: int) -> bytes:
        self._file.seek(self._next_byte)
        data = self._file.read(min(count, self.place.end_byte - self._next_byte))
        self._next_byte += len(data)
        return data

    def _inflate(self, count: int) -> bytes:
        parts = []
        while count and not self._inflater.eof and not self.corrupt:
            packed = self._inflater.unconsumed_tail or self._read_file(_BLOCK_BYTES)
            try:
                parts.append(self._inflater.decompress(packed, count))
            except zlib.error:
                self.corrupt = True
                break
            if not packed and not parts[-1]:
                break
            count -= len(parts[-1])
        return b"".join(parts)


@dataclass(frozen=True)
class _Vector:
    name: str
    place: _Place
    position: int  # of its first values' tag, in the variable's stream
    length: int
    is_complex: bool


@dataclass(frozen=True)
class _Plane:
    """The I values or the Q values."""

    place: _Place
    position: int
    dtype: np.dtype
    length: int


def open_mat(path: Path) -> Capture:
    size = file_size(path)
    warnings: list[str] = []
    with path.open("rb") as file:
        vectors = _choose(_find_vectors(file, size, path, warnings), path, warnings)
        i, q = (plane for vector in vectors for plane in _find_planes(file, vector, path))
    samples, stated = min(i.length, q.length), max(vector.length for vector in vectors)
    if samples < stated:
        warnings.append(f"{path} holds both I and Q for {samples} of {stated} samples. It is read as far as it goes.")
    # MATLAB stores whole numbers in the smallest type that holds them, so the type says nothing of full scale.
    whole = [plane.dtype.itemsize for plane in (i, q) if plane.dtype.kind != "f"]
    scale = np.float32(2.0 ** (1 - 8 * max(whole)) if len(whole) == 2 else 1)

    def read(start: int, stop: int, size: int) -> Iterator[Samples]:
        with path.open("rb") as file:
            streams = [_Stream(file, plane.place) for plane in (i, q)]
            for stream, plane in zip(streams, (i, q), strict=True):
                stream.skip_to(plane.position + start * plane.dtype.itemsize)
            for first in range(start, stop, size):
                chunk = np.empty(min(size, stop - first), np.complex64)
                for part, stream, plane in zip((chunk.real, chunk.imag), streams, (i, q), strict=True):
                    data = stream.read(len(chunk) * plane.dtype.itemsize)
                    if len(data) < len(chunk) * plane.dtype.itemsize:
                        raise InputError(f"{path} changed while it was read. Try again.")
                    with np.errstate(over="ignore", invalid="ignore"):
                        part[:] = np.frombuffer(data, plane.dtype) * scale
                yield chunk

    return Capture(path, [path], read, samples, warnings=warnings)


def _find_vectors(file: BinaryIO, size: int, path: Path, warnings: list[str]) -> list[_Vector]:
    """Every numeric vector of two values or more. Only the head of each variable is read."""
    order = _byte_order(file.read(_HEADER_BYTES), path)
    vectors: list[_Vector] = []
    position = _HEADER_BYTES
    for _ in range(MAX_VARIABLES + 1):
        file.seek(position)
        tag = file.read(8)
        if len(tag) < 8:
            return vectors
        kind, length = struct.unpack(f"{order}II", tag)
        if kind not in (_MATRIX, _COMPRESSED):
            warnings.append(f"{path} is damaged from byte {position} on. Only the variables before are read.")
            return vectors
        compressed = kind == _COMPRESSED
        place = _Place(position + 8 * compressed, min(position + 8 + length, size), compressed, order)
        try:
            if vector := _read_head(_Stream(file, place)):
                vectors.append(vector)
        except _DamageError:
            warnings.append(f"The variable at byte {position} of {path} cannot be read, and is left out.")
        position += 8 + length
    raise InputError(f"{path} holds over {MAX_VARIABLES:,} variables. {_REMEDY}")


def _byte_order(header: bytes, path: Path) -> str:
    if header.startswith((b"MATLAB 7.3", b"\x89HDF")) or header[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
        raise InputError(f"{path} is a v7.3 (HDF5) file, which cannot be read. Save it again with save -v7.")
    if header[126:] not in (b"IM", b"MI"):
        raise InputError(f"{path} is not a MATLAB file of version 5 to 7. {_REMEDY}")
    return "<" if header[126:] == b"IM" else ">"


def _read_head(stream: _Stream, depth: int = 0) -> _Vector | None:
    kind, length, _ = stream.tag()
    if kind != _MATRIX:
        raise _DamageError
    if not length:
        return None
    flags = stream.words(stream.field())[0]
    array_class = flags & 0xFF
    if array_class != _CELL_CLASS and array_class not in _NUMERIC_CLASSES:
        return None
    shape = stream.words(stream.field())
    name = stream.field().decode("latin-1")
    count = math.prod(shape)
    if array_class == _CELL_CLASS:
        inner = _read_head(stream, depth + 1) if count == 1 and depth < MAX_CELL_DEPTH else None
        return inner and replace(inner, name=name)
    if count < 2 or count != max(shape):
        return None
    return _Vector(name, stream.place, stream.position, count, bool(flags & _COMPLEX_FLAG))


def _choose(vectors: list[_Vector], path: Path, warnings: list[str]) -> list[_Vector]:
    """The one complex vector, or else the real vectors that are named as I and Q."""
    found = [vector for vector in vectors if vector.is_complex]
    if len(found) > 1:
        raise InputError(f"{path} holds several complex vectors: {quoted([each.name for each in found])}. {_REMEDY}")
    if found:
        return found
    for names in _PAIR_NAMES:
        i, q = ([each for each in vectors if each.name.lower().rpartition("_")[2] == name] for name in names)
        if len(i) == len(q) == 1:
            if len(vectors) > 2:
                warnings.append(f"Of the vectors in {path}, only {quoted(i[0].name)} and {quoted(q[0].name)} are read.")
            return i + q
    real = f" Its real vectors are {quoted([each.name for each in vectors])}." if vectors else ""
    raise InputError(" ".join([*warnings[:1], f"{path} holds no complex row or column.{real} {_REMEDY}"]))


def _find_planes(file: BinaryIO, vector: _Vector, path: Path) -> list[_Plane]:
    """The vector's real plane, and its imaginary one if it has it, each with as many values as are really there."""
    stream = _Stream(file, vector.place)
    planes, following = [], vector.position
    for remaining in (2, 1) if vector.is_complex else (1,):
        stream.skip_to(following)
        try:
            kind, length, following = stream.tag()
            dtype = np.dtype(vector.place.order + _NUMBER_TYPES[kind])
        except (_DamageError, KeyError):
            raise InputError(
                f"{path} is cut or damaged before the Q values of {quoted(vector.name)}. Copy or save it again."
            ) from None
        position = stream.position
        if vector.place.compressed and position + remaining * length > MAX_INFLATED_BYTES:
            raise InputError(
                f"{quoted(vector.name)} in {path} unpacks to over {MAX_INFLATED_BYTES >> 30} GiB. "
                "Write it with fwrite as float32 pairs, to a .cf32 file."
            )
        stream.skip_to(position + length)
        present = (stream.position - position) // dtype.itemsize
        planes.append(_Plane(vector.place, position, dtype, min(present, vector.length)))
    stream.read(_BLOCK_BYTES)  # zlib's checksum follows the last value.
    if stream.corrupt:
        raise InputError(f"{quoted(vector.name)} in {path} is damaged, and cannot be unpacked. Copy or save it again.")
    return planes
