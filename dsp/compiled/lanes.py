"""The vector types of `simd` and `eight`, and how Numba turns them into LLVM's. Kernels import from those two."""

import operator
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, make_attribute_wrapper, models, register_model, type_callable

Split = tuple[Any, Any]  # any operand as (real lanes, imaginary lanes or None)

_PARTS = "real", "imag"
_MATH = ("contract", "arcp", "nsz")


class VectorType(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(f"{type(self).__name__}({width})")
        self.width = width


class LanesType(VectorType): ...


class PairsType(VectorType): ...


def floats(width: int) -> Any:
    return ir.VectorType(ir.FloatType(), width)


def integers(width: int, bits: int = 32) -> Any:
    return ir.VectorType(ir.IntType(bits), width)


register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, floats(kind.width)))
register_model(PairsType)(
    lambda manager, kind: models.StructModel(manager, kind, [(part, LanesType(kind.width)) for part in _PARTS])
)
make_attribute_wrapper(PairsType, "real", "real")
make_attribute_wrapper(PairsType, "imag", "imag")


def shuffle(builder: Any, first: Any, second: Any, picks: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, integers(len(picks))(list(picks)))


def spread(builder: Any, scalar: Any, width: int) -> Any:
    one = builder.insert_element(ir.VectorType(scalar.type, width)(None), scalar, ir.IntType(32)(0))
    return shuffle(builder, one, one, [0] * width)


def split(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Split:
    if isinstance(kind, LanesType):
        return value, None
    if isinstance(kind, PairsType):
        return builder.extract_value(value, 0), builder.extract_value(value, 1)
    if isinstance(kind, types.Complex):
        real, imag = cgutils.unpack_tuple(builder, context.cast(builder, value, kind, types.complex64), 2)
        return spread(builder, real, width), spread(builder, imag, width)
    return spread(builder, context.cast(builder, value, kind, types.float32), width), None


def join(builder: Any, real: Any, imag: Any) -> Any:
    return real if imag is None else cgutils.make_anonymous_struct(builder, [real, imag])


def lanewise(emit: Callable[..., Split]) -> Callable[..., Any]:
    """An intrinsic's code, from an `emit` that takes the builder and each argument."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        width, arguments = signature.return_type.width, zip(values, signature.args, strict=True)
        return join(builder, *emit(builder, *(split(context, builder, *each, width) for each in arguments)))

    return generate


def width_of(*kinds: Any) -> int | None:
    """None unless there are vectors among them, all of one width."""
    widths = {kind.width for kind in kinds if isinstance(kind, VectorType)}
    return widths.pop() if len(widths) == 1 else None


def _emit_arithmetic(name: str, builder: Any, left: Split, right: Split) -> Split:
    def do(operation: str, first: Any, second: Any) -> Any:
        return getattr(builder, operation)(first, second, flags=_MATH)

    (a, b), (c, d) = left, right
    if b is None and d is None:
        return do(name, a, c), None
    if name in ("fadd", "fsub"):
        zero = a.type(None)
        return do(name, a, c), do(name, zero if b is None else b, zero if d is None else d)
    if b is None or d is None:
        return do(name, a, c), do(name, a, d) if b is None else do(name, b, c)
    return do("fsub", do(name, a, c), do(name, b, d)), do("fadd", do(name, a, d), do(name, b, c))


def _define_operator(name: str, *symbols: Callable[..., Any]) -> None:
    """Typed and emitted in place: an overload would be compiled apart for each pair of types."""

    def result(left: Any, right: Any) -> Any:
        if (width := width_of(left, right)) is None:
            return None
        is_complex = any(isinstance(kind, (PairsType, types.Complex)) for kind in (left, right))
        return LanesType(width) if not is_complex else None if name == "fdiv" else PairsType(width)

    generate = lanewise(lambda *args: _emit_arithmetic(name, *args))
    for symbol in symbols:
        type_callable(symbol)(lambda _: result)
        for left, right in product((VectorType, types.Number), repeat=2):
            if VectorType in (left, right):
                lower_builtin(symbol, left, right)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)


def address(context: Any, builder: Any, kind: Any, values: Any, element: Any) -> Any:
    """`values` begin with an array of this `kind`, and an index."""
    array, index = values[:2]
    start = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(start, [index]), element.as_pointer())


def _pieces(context: Any, builder: Any, kind: Any, values: Any, apart: Any, whole: Any, width: int) -> list[Any]:
    """Where the vector `whole` lies: in one place, or each eight lanes so far `apart`."""
    array, index = values[:2]
    indices = [index] if apart is None or width == 8 else [index, builder.add(index, apart)]
    piece = ir.VectorType(whole.element, whole.count // len(indices))
    return [address(context, builder, kind, (array, each), piece) for each in indices]


def typed_load(order: Sequence[int], array: Any, *indices: Any) -> Any:
    """`order` says which element goes into each lane. A second index is as for `simd.load_eights`."""
    if array.layout != "C" or array.dtype not in (types.float32, types.complex64, types.int32):
        return None
    width = len(order)
    stored = integers(width) if array.dtype == types.int32 else floats(width * array.dtype.bitwidth // 32)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = _pieces(context, builder, array, values, values[2] if len(indices) > 1 else None, stored, width)
        pieces = [builder.load(place, align=1) for place in places]
        if array.dtype == types.complex64:
            return join(builder, *(shuffle(builder, pieces[0], pieces[-1], [2 * n + q for n in order]) for q in (0, 1)))
        words = shuffle(builder, pieces[0], pieces[-1], order)
        if array.dtype == types.float32:
            return words
        half, scale = stored([16] * width), floats(width)([2.0**-15] * width)
        parts = (builder.sitofp(builder.ashr(part, half), scale.type) for part in (builder.shl(words, half), words))
        return join(builder, *(builder.fmul(part, scale) for part in parts))

    result = LanesType(width) if array.dtype == types.float32 else PairsType(width)
    return result(array, *[types.intp] * len(indices)), generate


def typed_store(order: Sequence[int], array: Any, value: Any, *indices: Any) -> Any:
    """The inverse of `typed_load`, for an `order` that is its own inverse."""
    fitting = (types.complex64,) if isinstance(value, PairsType) else (types.float32, types.uint8)
    if array.layout != "C" or array.dtype not in fitting or value.width != (width := len(order)):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, imag = split(context, builder, values[-1], value, width)
        picks = order if imag is None else [lane + part * width for lane in order for part in (0, 1)]
        vector = shuffle(builder, real, imag or real, picks)
        if array.dtype == types.uint8:
            vector = builder.trunc(builder.fptosi(vector, integers(width)), integers(width, 8))
        places = _pieces(context, builder, array, values, values[2] if len(indices) > 1 else None, vector.type, width)
        size = len(picks) // len(places)
        for first, place in zip(range(0, len(picks), size), places, strict=True):
            builder.store(shuffle(builder, vector, vector, range(first, first + size)), place, align=1)

    return types.void(array, *[types.intp] * len(indices), value), generate


def mixed_order(width: int) -> tuple[int, ...]:
    """The order of lanes in which I is parted from Q with the least work. AVX-512 takes any order in one step."""
    return (0, 1, 4, 5, 2, 3, 6, 7) if width == 8 else tuple(range(width))


def loader(order: Sequence[int]) -> Any:
    return intrinsic(lambda _, array, index: typed_load(order, array, index))


def storer(order: Sequence[int]) -> Any:
    return intrinsic(lambda _, array, index, value: typed_store(order, array, value, index))


def filler(width: int) -> Any:
    return intrinsic(lambda _, value: (LanesType(width)(value), lanewise(lambda builder, value: value)))


def slot_access(width: int) -> tuple[Any, Any]:
    """To fetch and to keep `Pairs` in a float32 array that holds I's lanes and then Q's for each: with no shuffle."""

    def places(context: Any, builder: Any, kind: Any, values: Any) -> list[Any]:
        first = builder.mul(values[1], values[1].type(2 * width))
        indices = first, builder.add(first, first.type(width))
        return [address(context, builder, kind, (values[0], index), floats(width)) for index in indices]

    @intrinsic
    def fetch(_: Any, scratch: Any, slot: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return join(builder, *(builder.load(place, align=1) for place in places(context, builder, scratch, values)))

        fits = (scratch.layout, scratch.dtype) == ("C", types.float32)
        return (PairsType(width)(scratch, types.intp), generate) if fits else None

    @intrinsic
    def keep(_: Any, scratch: Any, slot: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            for part, place in enumerate(places(context, builder, scratch, values)):
                builder.store(builder.extract_value(values[2], part), place, align=1)

        fits = (scratch.layout, scratch.dtype) == ("C", types.float32)
        return (types.void(scratch, types.intp, PairsType(width)), generate) if fits else None

    return fetch, keep
