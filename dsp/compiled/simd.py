"""A vector of values at a time, for the kernels that set the receiver's speed.

Numba vectorises a plain loop by itself, but over 32 subcarriers its checks for overlapping arrays cost as much as the
work, and it cannot transpose. Here `Lanes` holds `WIDTH` floats and `Pairs` as many complex values, in registers: 16 on
a processor with AVX-512, and 8 on any other. They take + - * with each other and with scalars; `Lanes` takes / too.

Everything here works only inside a kernel. An index counts elements from the start of a C-contiguous array of any
shape, and nothing checks it.
"""

from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.types.containers import UniTuple
from numba.extending import intrinsic

from dsp.compiled import lanes
from dsp.compiled.kernel import Floats, allocating, inlined
from dsp.compiled.lanes import LanesType, PairsType, Split, join, lanewise, shuffle, width_of
from dsp.compiled.pool import LINE_BYTES
from dsp.compiled.trig import HALF_TURN_COS, HALF_TURN_SIN

Lanes: TypeAlias = Any
Pairs: TypeAlias = Any

# Those that Numba compiles for, and by which it keeps its cache apart.
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
WIDTH = 16 if "+avx512f" in _FEATURES.split(",") else 8
MIXED = lanes.mixed_order(WIDTH)
_AHEAD = 512  # elements; empirical, for arrays that are gone through in order and outgrow the processor's near caches

# `Lanes` go with a float32 array, or into a uint8 one. `Pairs` go with a complex64 one, or come from `Counts`.
load, store = lanes.loader(range(WIDTH)), lanes.storer(range(WIDTH))
# The same with the lanes in the order MIXED, which can halve the work of parting I from Q and of joining them.
load_mixed, store_mixed = lanes.loader(MIXED), lanes.storer(MIXED)
fill = lanes.filler(WIDTH)  # a real scalar in every lane
fetch, keep = lanes.slot_access(WIDTH)


@intrinsic
def load_eights(_: Any, array: Any, index: Any, apart: Any) -> Any:
    """`load` for work on rows of eight side by side: a second eight lanes come from so far `apart`."""
    return lanes.typed_load(range(WIDTH), array, index, apart)


@intrinsic
def store_eights(_: Any, array: Any, index: Any, apart: Any, value: Any) -> Any:
    return lanes.typed_store(range(WIDTH), array, value, index, apart)


@intrinsic
def store_mixed_eights(_: Any, array: Any, index: Any, apart: Any, value: Any) -> Any:
    return lanes.typed_store(MIXED, array, value, index, apart)


@intrinsic
def fill_eights(_: Any, first: Any, second: Any) -> Any:
    """A real or complex scalar in each eight lanes."""

    def emit(builder: Any, first: Split, second: Split) -> Split:
        picks = [lane + WIDTH * (lane // 8) for lane in range(WIDTH)]
        real, imag = (low and shuffle(builder, low, high, picks) for low, high in zip(first, second, strict=True))
        return real, imag

    return (PairsType if isinstance(first, types.Complex) else LanesType)(WIDTH)(first, first), lanewise(emit)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache lines of the vector that lies `_AHEAD` of this index, to read or write it. Any is harmless."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, word = lanes.address(context, builder, array, values, ir.IntType(8)), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        size = array.dtype.bitwidth // 8
        for byte in range(_AHEAD * size, (_AHEAD + WIDTH) * size, LINE_BYTES):
            builder.call(function, [builder.gep(address, [word(byte)]), word(0), word(3), word(1)])  # close, as data

    return types.void(array, types.intp), generate


@intrinsic
def pairs(_: Any, real: Any, imag: Any) -> Any:
    result = PairsType(width_of(real, imag) or WIDTH)
    return result(real, imag), lanewise(lambda builder, real, imag: (real[0], imag[0]))


@intrinsic
def floor(_: Any, value: Any) -> Any:
    def emit(builder: Any, given: Split) -> Split:
        kind = ir.FunctionType(given[0].type, [given[0].type])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.floor.v{value.width}f32")
        return builder.call(function, [given[0]]), None

    return value(value), lanewise(emit)


@intrinsic
def clip(_: Any, value: Any, low: Any, high: Any) -> Any:
    """NaN becomes `low`."""

    def emit(builder: Any, value: Split, low: Split, high: Split) -> Split:
        raised = builder.select(builder.fcmp_ordered(">", value[0], low[0]), value[0], low[0])
        return builder.select(builder.fcmp_ordered("<", raised, high[0]), raised, high[0]), None

    return value(value, low, high), lanewise(emit)


@intrinsic
def total(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0]
        while half := vector.type.count // 2:
            vector = builder.fadd(*(shuffle(builder, vector, vector, range(at, at + half)) for at in (0, half)))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float32(value), generate


def _from_two(builder: Any, both: tuple[Any, ...], eight_picks: list[int]) -> Any:
    """In each eight lanes, these picks of the sixteen values that the two vectors hold there."""
    picks = [eight + pick % 8 + WIDTH * (pick // 8) for eight in range(0, WIDTH, 8) for pick in eight_picks]
    return shuffle(builder, both[0], both[1], picks)


def _picker(*eight_picks: list[int]) -> Any:
    """An intrinsic that makes a tuple of `Pairs` from two, each by `_from_two`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        planes = [*zip(*(cgutils.unpack_tuple(builder, value, 2) for value in values), strict=True)]
        made = [join(builder, *(_from_two(builder, both, picks) for both in planes)) for picks in eight_picks]
        return context.make_tuple(builder, signature.return_type, made)

    kind = PairsType(WIDTH)
    return intrinsic(lambda _, first, second: (UniTuple(kind, len(eight_picks))(kind, kind), generate))


# These three take each eight lanes apart. Of sixteen values: (the even ones, the odd ones), in the order MIXED.
unzip = _picker(*([2 * lane + odd for lane in MIXED[:8]] for odd in (0, 1)))
# Of sixteen values: five runs of eight, which start at the third to the seventh. The middle one is in the middle.
slide = _picker(*([*range(first, first + 8)] for first in range(2, 7)))


@intrinsic
def transpose(_: Any, rows: Any) -> Any:
    """A tuple of eight `Pairs`, as a matrix."""

    def swap_blocks(builder: Any, vectors: list[Any]) -> list[Any]:
        for size in (1, 2, 4):
            low = [lane + (8 - size) * bool(lane & size) for lane in range(8)]
            for row in (row for row in range(8) if not row & size):
                both = vectors[row], vectors[row + size]
                vectors[row] = _from_two(builder, both, low)
                vectors[row + size] = _from_two(builder, both, [lane + size for lane in low])
        return vectors

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        split = [cgutils.unpack_tuple(builder, row, 2) for row in cgutils.unpack_tuple(builder, values[0])]
        real, imag = (swap_blocks(builder, [row[part] for row in split]) for part in (0, 1))
        return context.make_tuple(builder, rows, [join(builder, *row) for row in zip(real, imag, strict=True)])

    return UniTuple(PairsType(WIDTH), 8)(UniTuple(PairsType(WIDTH), 8)), generate


@allocating
def aligned(count: int) -> Floats:
    """Room that starts with a cache line. Numba's own arrays may start half-way, which splits each wide vector."""
    memory = np.empty(count + WIDTH, np.float32)
    first = -(memory.ctypes.data >> 2) & WIDTH - 1
    return memory[first : first + count]


@inlined
def conj(value: Pairs) -> Pairs:
    return pairs(value.real, 0.0 - value.imag)


@inlined
def add_product(sums: Pairs, a: Pairs, b: Pairs) -> Pairs:
    """sums + a b, in the order that takes four fused multiply-adds and not six steps. `b` may be a complex scalar."""
    return pairs(sums.real + a.real * b.real - a.imag * b.imag, sums.imag + a.real * b.imag + a.imag * b.real)


@inlined
def powers(value: Pairs) -> Lanes:
    return value.real * value.real + value.imag * value.imag


@inlined
def phasors(turns: Lanes) -> Pairs:
    """exp(j 2 pi turns), as `dsp.compiled.trig.phasor`."""
    half = (turns - floor(turns + 0.5)) * np.pi
    x2, s, c = half * half, HALF_TURN_SIN, HALF_TURN_COS
    sin = half * (1.0 + x2 * (s[0] + x2 * (s[1] + x2 * (s[2] + x2 * s[3]))))
    cos = 1.0 + x2 * (c[0] + x2 * (c[1] + x2 * (c[2] + x2 * c[3])))
    return pairs(cos * cos - sin * sin, (sin + sin) * cos)
