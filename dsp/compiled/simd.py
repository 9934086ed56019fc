"""Eight values at a time, for the kernels that set the receiver's speed.

Numba vectorises a plain loop by itself, but over 32 subcarriers its checks for overlapping arrays cost as much as the
work, and it cannot transpose. Here `Lanes` holds eight floats and `Pairs` eight complex values, in registers. They
take + - * with each other and with scalars; `Lanes` takes / too. LLVM maps them to whatever the processor has.

Everything here works only inside a kernel. An index counts elements from the start of a C-contiguous array of any
shape, and nothing checks it.
"""

import operator
from collections.abc import Callable
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.types.containers import UniTuple
from numba.extending import intrinsic, lower_builtin, make_attribute_wrapper, models, register_model, type_callable

from dsp.compiled.kernel import inlined
from dsp.compiled.trig import HALF_TURN_COS, HALF_TURN_SIN

WIDTH = 8
MIXED = 0, 1, 4, 5, 2, 3, 6, 7  # its own inverse
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_MATH = ("contract", "arcp", "nsz")

Lanes: TypeAlias = Any
Pairs: TypeAlias = Any


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


class _PairsType(types.Type):
    def __init__(self) -> None:
        super().__init__("Pairs")


_LANES, _PAIRS = _LanesType(), _PairsType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(_PairsType)(
    lambda manager, kind: models.StructModel(manager, kind, [("real", _LANES), ("imag", _LANES)])
)
make_attribute_wrapper(_PairsType, "real", "real")
make_attribute_wrapper(_PairsType, "imag", "imag")


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks))


def _split(context: Any, builder: Any, value: Any, kind: Any) -> tuple[Any, Any]:
    """Any operand as (real lanes, imaginary lanes or None)."""
    if kind == _LANES:
        return value, None
    if kind == _PAIRS:
        return builder.extract_value(value, 0), builder.extract_value(value, 1)

    def spread(scalar: Any) -> Any:
        one = builder.insert_element(ir.Constant(_VECTOR, None), scalar, ir.IntType(32)(0))
        return _shuffle(builder, one, one, [0] * WIDTH)

    if isinstance(kind, types.Complex):
        value = context.cast(builder, value, kind, types.complex64)
        return spread(builder.extract_value(value, 0)), spread(builder.extract_value(value, 1))
    return spread(context.cast(builder, value, kind, types.float32)), None


def _join(builder: Any, real: Any, imag: Any) -> Any:
    return real if imag is None else cgutils.make_anonymous_struct(builder, [real, imag])


def _lanewise(result: Any, arguments: tuple[Any, ...], emit: Callable[..., tuple[Any, Any]]) -> tuple[Any, Any]:
    """An intrinsic whose `emit` takes the builder and each argument split, and returns the result split."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [_split(context, builder, value, kind) for value, kind in zip(values, signature.args, strict=True)]
        return _join(builder, *emit(builder, *parts))

    return result(*arguments), generate


def _emit_arithmetic(name: str, builder: Any, left: tuple[Any, Any], right: tuple[Any, Any]) -> tuple[Any, Any]:
    def do(operation: str, first: Any, second: Any) -> Any:
        return getattr(builder, operation)(first, second, flags=_MATH)

    (a, b), (c, d) = left, right
    if b is None and d is None:
        return do(name, a, c), None
    if name in ("fadd", "fsub"):
        zero = ir.Constant(_VECTOR, None)
        return do(name, a, c), do(name, zero if b is None else b, zero if d is None else d)
    if b is None or d is None:
        return do(name, a, c), do(name, a, d) if b is None else do(name, b, c)
    return do("fsub", do(name, a, c), do(name, b, d)), do("fadd", do(name, a, d), do(name, b, c))


def _define_operator(name: str, *symbols: Callable[..., Any]) -> None:
    """Typed and emitted in place: an overload would be compiled apart for each pair of types."""

    def result(left: Any, right: Any) -> Any:
        if not {left, right} & {_LANES, _PAIRS}:
            return None
        is_complex = any(kind == _PAIRS or isinstance(kind, types.Complex) for kind in (left, right))
        return _LANES if not is_complex else None if name == "fdiv" else _PAIRS

    _, generate = _lanewise(_LANES, (), lambda *args: _emit_arithmetic(name, *args))
    vectors = _LanesType, _PairsType
    for symbol in symbols:
        type_callable(symbol)(lambda _: result)
        for left, right in product((*vectors, types.Number), repeat=2):
            if left in vectors or right in vectors:
                lower_builtin(symbol, left, right)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)


def _address(context: Any, builder: Any, kind: Any, values: Any, element: Any) -> Any:
    array, index = values[:2]
    return builder.bitcast(
        builder.gep(context.make_array(kind)(context, builder, array).data, [index]), element.as_pointer()
    )


def _loader(samples: list[int]) -> Any:
    """`samples` says which of eight complex values goes into each lane."""

    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        if array.layout != "C" or array.dtype not in (types.float32, types.complex64, types.int32):
            return None

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if array.dtype == types.complex64:
                address = _address(context, builder, array, values, ir.VectorType(ir.FloatType(), 2 * WIDTH))
                both = builder.load(address, align=4)
                return _join(builder, *(_shuffle(builder, both, both, [2 * n + q for n in samples]) for q in (0, 1)))
            kind = _VECTOR if array.dtype == types.float32 else ir.VectorType(ir.IntType(32), WIDTH)
            words = builder.load(_address(context, builder, array, values, kind), align=1)
            words = _shuffle(builder, words, words, samples)
            if array.dtype == types.float32:
                return words
            half = kind([16] * WIDTH)
            parts = (builder.sitofp(builder.ashr(part, half), _VECTOR) for part in (builder.shl(words, half), words))
            return _join(builder, *(builder.fmul(part, _VECTOR([2.0**-15] * WIDTH)) for part in parts))

        return (_LANES if array.dtype == types.float32 else _PAIRS)(array, types.intp), generate

    return load


def _storer(lanes: list[int]) -> Any:
    """`lanes` says which lane each of eight elements comes from."""

    @intrinsic
    def store(_: Any, array: Any, index: Any, value: Any) -> Any:
        fitting = (types.complex64,) if value == _PAIRS else (types.float32, types.uint8)
        if array.layout != "C" or array.dtype not in fitting:
            return None

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            vector, imag = _split(context, builder, values[2], value)
            if imag is None:
                vector = _shuffle(builder, vector, vector, lanes)
            else:
                vector = _shuffle(builder, vector, imag, [lane + part * WIDTH for lane in lanes for part in (0, 1)])
            if array.dtype == types.uint8:
                whole = builder.fptosi(vector, ir.VectorType(ir.IntType(32), WIDTH))
                vector = builder.trunc(whole, ir.VectorType(ir.IntType(8), WIDTH))
            builder.store(vector, _address(context, builder, array, values, vector.type), align=1)

        return types.void(array, types.intp, value), generate

    return store


# `Lanes` go with a float32 array, or into a uint8 one. `Pairs` go with a complex64 one, or come from `Counts`.
load, store = _loader(list(range(WIDTH))), _storer(list(range(WIDTH)))
# The same with the lanes in the order MIXED, which halves the work of parting I from Q and of joining them.
load_mixed, store_mixed = _loader(list(MIXED)), _storer(list(MIXED))


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for an element's cache line ahead of its use. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, word = _address(context, builder, array, values, ir.IntType(8)), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])  # to read, keep close, as data

    return types.void(array, types.intp), generate


@intrinsic
def pairs(_: Any, real: Any, imag: Any) -> Any:
    return _lanewise(_PAIRS, (real, imag), lambda builder, real, imag: (real[0], imag[0]))


@intrinsic
def fill(_: Any, value: Any) -> Any:
    """A real scalar in every lane."""
    return _lanewise(_LANES, (value,), lambda builder, value: value)


@intrinsic
def floor(_: Any, value: Any) -> Any:
    def emit(builder: Any, value: tuple[Any, Any]) -> tuple[Any, Any]:
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), "llvm.floor.v8f32"
        )
        return builder.call(function, [value[0]]), None

    return _lanewise(_LANES, (value,), emit)


@intrinsic
def clip(_: Any, value: Any, low: Any, high: Any) -> Any:
    """NaN becomes `low`."""

    def emit(builder: Any, value: Any, low: Any, high: Any) -> tuple[Any, Any]:
        raised = builder.select(builder.fcmp_ordered(">", value[0], low[0]), value[0], low[0])
        return builder.select(builder.fcmp_ordered("<", raised, high[0]), raised, high[0]), None

    return _lanewise(_LANES, (value, low, high), emit)


@intrinsic
def total(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0]
        for distance in (4, 2, 1):
            vector = builder.fadd(vector, _shuffle(builder, vector, vector, [lane ^ distance for lane in range(WIDTH)]))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float32(_LANES), generate


@intrinsic
def unzip(_: Any, first: Any, second: Any) -> Any:
    """Sixteen complex values as (the even ones, the odd ones), each in the order MIXED."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        low, high = (_split(context, builder, value, _PAIRS) for value in values)
        halves = [
            _join(
                builder,
                *(_shuffle(builder, low[part], high[part], [2 * lane + odd for lane in MIXED]) for part in (0, 1)),
            )
            for odd in (0, 1)
        ]
        return context.make_tuple(builder, signature.return_type, halves)

    return UniTuple(_PAIRS, 2)(_PAIRS, _PAIRS), generate


@intrinsic
def transpose(_: Any, rows: Any) -> Any:
    """A tuple of eight `Pairs`, as a matrix."""

    def swap_blocks(builder: Any, vectors: list[Any]) -> list[Any]:
        for size in (1, 2, 4):
            low = [lane + (WIDTH - size) * bool(lane & size) for lane in range(WIDTH)]
            for row in (row for row in range(WIDTH) if not row & size):
                both = vectors[row], vectors[row + size]
                vectors[row] = _shuffle(builder, *both, low)
                vectors[row + size] = _shuffle(builder, *both, [lane + size for lane in low])
        return vectors

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        split = [_split(context, builder, row, _PAIRS) for row in cgutils.unpack_tuple(builder, values[0])]
        real, imag = (swap_blocks(builder, [row[part] for row in split]) for part in (0, 1))
        return context.make_tuple(builder, rows, [_join(builder, *row) for row in zip(real, imag, strict=True)])

    return UniTuple(_PAIRS, WIDTH)(UniTuple(_PAIRS, WIDTH)), generate


@inlined
def fetch(scratch: np.ndarray, slot: int) -> Pairs:
    """`Pairs` from a float32 array that holds sixteen floats for each: no shuffling, unlike `load`."""
    return pairs(load(scratch, 2 * WIDTH * slot), load(scratch, 2 * WIDTH * slot + WIDTH))


@inlined
def keep(scratch: np.ndarray, slot: int, value: Pairs) -> None:
    store(scratch, 2 * WIDTH * slot, value.real)
    store(scratch, 2 * WIDTH * slot + WIDTH, value.imag)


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
