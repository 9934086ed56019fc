"""Numba does not notice an array that passes into or out of code in which it counts no references."""

import ast
import importlib
import re
import typing
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[3]
UNCOUNTED = re.compile("subroutine|inlined|lean_kernel")


def holds_array(kind):
    if (typing.get_origin(kind) or kind) in (np.ndarray, list):
        return True
    fields = typing.get_type_hints(kind).values() if hasattr(kind, "_fields") else ()
    return any(map(holds_array, (*typing.get_args(kind), *fields)))


def returns_array(function):
    function = getattr(function, "py_func", function)
    return hasattr(function, "__code__") and holds_array(typing.get_type_hints(function).get("return"))


def uncounted():
    for path in (path for package in ("dsp", "bd_firmware_model", "sdr") for path in (ROOT / package).rglob("*.py")):
        for node in ast.parse(path.read_text("utf-8")).body:
            if any(UNCOUNTED.search(ast.unparse(each)) for each in getattr(node, "decorator_list", ())):
                module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
                yield module, node


def test_no_subroutine_returns_an_array_or_is_returned_one():
    found, wrong = [*uncounted()], []
    for module, node in found:
        names = {node.name} | {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        wrong += [(module.__name__, node.name, name) for name in names if returns_array(vars(module).get(name))]
    assert len(found) > 100
    assert wrong == []


def test_an_array_is_seen_inside_what_is_returned():
    from dsp.receiver.sync.preamble import align, estimate_channel
    from dsp.receiver.sync.stretch import after

    assert [*map(returns_array, (after, estimate_channel, align))] == [True, True, False]
