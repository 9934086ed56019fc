"""More for `dsp.compiled.eight`: `WordLanes` holds eight 32-bit integers, which wrap.

They take + - * & ^ >> with each other, and with an integer on the right. Numba's own would be widened to 64 bits.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from dsp.compiled.eight import WIDTH
from dsp.compiled.lanes import LanesType, address, floats, integers, spread

Words = NDArray[np.int32]

_INTEGERS, _VECTOR, _LANES = integers(WIDTH), floats(WIDTH), LanesType(WIDTH)


class _WordsType(types.Type):
    def __init__(self) -> None:
        super().__init__("WordLanes")


_WORDS = _WordsType()
register_model(_WordsType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _INTEGERS))


def _define_operator(name: str, instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = values
        if signature.args[1] != _WORDS:
            right = spread(builder, context.cast(builder, right, signature.args[1], types.int32), WIDTH)
        return getattr(builder, instruction)(left, right)

    type_callable(getattr(operator, name))(lambda _: lambda left, right: _WORDS if left == _WORDS else None)
    for kind in (_WordsType, types.Integer):
        lower_builtin(getattr(operator, name), _WordsType, kind)(generate)


for _name in ("add", "sub", "mul", "and_", "xor"):
    _define_operator(_name, _name)
_define_operator("rshift", "ashr")


@intrinsic
def load_words(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(address(context, builder, array, values, _INTEGERS), align=4)

    return (_WORDS(array, types.intp), generate) if (array.layout, array.dtype) == ("C", types.int32) else None


@intrinsic
def store_words(_: Any, array: Any, index: Any, words: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], address(context, builder, array, values, _INTEGERS), align=4)

    fits = (array.layout, array.dtype) == ("C", types.int32)
    return (types.void(array, types.intp, _WORDS), generate) if fits else None


@intrinsic
def to_floats(_: Any, words: Any) -> Any:
    return _LANES(_WORDS), lambda context, builder, signature, values: builder.sitofp(values[0], _VECTOR)


@intrinsic
def truncate(_: Any, lanes: Any) -> Any:
    return _WORDS(_LANES), lambda context, builder, signature, values: builder.fptosi(values[0], _INTEGERS)


@intrinsic
def pick(_: Any, lanes: Any, indices: Any) -> Any:
    """lanes[indices % 8], for `Lanes` as a table."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        picked, places = _VECTOR(None), builder.and_(values[1], _INTEGERS([WIDTH - 1] * WIDTH))
        for lane in map(ir.IntType(32), range(WIDTH)):  # LLVM makes one instruction of this
            value = builder.extract_element(values[0], builder.extract_element(places, lane))
            picked = builder.insert_element(picked, value, lane)
        return picked

    return _LANES(_LANES, _WORDS), generate
