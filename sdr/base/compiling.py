"""Notices when Numba compiles a kernel instead of loading it from its cache."""

from collections.abc import Callable

NOTICE = "Compiling the signal processing for this machine. It takes up to a minute, and is kept for later runs."


def on_first_compile(callback: Callable[[], None]) -> Callable[[], None]:
    """Return what calls it off."""
    from numba.core import event

    pending = [callback]

    class Watcher(event.Listener):
        def on_start(self, _: object) -> None:
            if pending:
                pending.pop()()

        def on_end(self, _: object) -> None: ...

    event.register("numba:compile", Watcher())
    return pending.clear
