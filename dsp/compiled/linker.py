"""Compiles a kernel in two steps, so that machine code is made only for what Python calls.

Numba optimises each function and makes its machine code, and does both again in each caller, at every depth. Here a
function is first only lowered, to a part. When Python calls it, its parts are linked and optimised as one whole.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import llvmlite.binding as llvm
from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import CPUDispatcher
from numba.core.typing.templates import AbstractTemplate


class Kernel(CPUDispatcher):
    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        super().__init__(function, locals={}, targetoptions=options | {"nopython": True})
        self._parts: dict[tuple[Any, ...], Any] = {}
        self._compiler._compile_core = self._link

    @cached_property
    def _numba_type_(self) -> Any:
        """What another kernel sees when it names this one."""
        kernel = self

        class Call(AbstractTemplate):
            key = kernel

            def generic(self, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
                parameters, args = kernel.fold_argument_types(args, keywords)
                return kernel._part(tuple(args)).signature.replace(pysig=parameters)

        return types.Function(Call)

    def _part(self, args: tuple[Any, ...]) -> Any:
        if args not in self._parts:
            flags = compiler.Flags()
            self.targetdescr.options.parse_as_flags(flags, self.targetoptions)
            flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
            library = _Part(self.targetctx.codegen(), self.py_func.__qualname__)
            part = compiler.compile_extra(self.typingctx, self.targetctx, self.py_func, args, None, flags, {}, library)
            self.targetctx.insert_user_function(self, part.fndesc, [library])
            # Or the whole, if it later came from the cache under this name, would get it in place of its own.
            part.environment._memo.pop(part.environment.env_name, None)
            self._parts[args] = part._replace(type_annotation=None)
        return self._parts[args]

    def _link(self, args: tuple[Any, ...], _return_type: Any) -> Any:
        part = self._part(tuple(args))
        context, function = part.target_context, part.fndesc
        library = _Whole(context.codegen(), function.llvm_cpython_wrapper_name)
        library.environment = context.get_env_name(function)
        library.enable_object_caching()
        library.add_linking_library(part.library)
        with context.push_code_library(library):
            context.create_cpython_wrapper(library, function, part.environment, part.call_helper, release_gil=True)
        entry = context.get_executable(library, function, part.environment)
        return part._replace(library=library, entry_point=entry)


class _Part(JITCodeLibrary):
    """One function's intermediate code. The whole fetches what that calls."""

    def finalize(self) -> None:
        self._finalized = True


class _Whole(JITCodeLibrary):
    """It exports only the function that Python calls, whose name it has, and that one's environment."""

    environment: str

    def finalize(self) -> None:
        # Callers first: the linker leaves out a function that nothing has asked for yet.
        self._linking_libraries = list(reversed(_callees_first(self, {})))
        super().finalize()

    def _optimize_final_module(self) -> None:
        self._hide(self._final_module.global_variables)
        super()._optimize_final_module()
        # Not sooner: a large part would be merged into its one caller, and round otherwise than when it runs alone.
        self._hide(self._final_module.functions)

    def _hide(self, symbols: Iterable[Any]) -> None:
        for symbol in symbols:
            if not symbol.is_declaration and symbol.name not in (self.name, self.environment):
                symbol.linkage = llvm.Linkage.internal

    def _get_module_for_linking(self) -> Any:
        """Nothing links to a whole, so the cache needs only the name."""
        return llvm.parse_assembly(f'define void @"{self.name}"() {{ ret void }}')


def _callees_first(caller: Any, found: dict[Any, None]) -> dict[Any, None]:
    for library in caller._linking_libraries:
        if library not in found:
            if isinstance(library, _Part):
                _callees_first(library, found)
            found[library] = None
    return found
