"""Ctrl-C, SIGTERM and a closed terminal, as a request to stop in good order."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_PATIENCE_S = 2.0


@contextmanager
def on_stop_signals(handler: Callable[[], None]) -> Iterator[None]:
    """Call `handler` for each. Only the main thread gets signals, so in another this does nothing."""
    in_main = threading.current_thread() is threading.main_thread()
    numbers = [number for number in STOP_SIGNALS if number != signal.SIGHUP or not _ignored(number)]  # for nohup
    before = {number: signal.signal(number, lambda *_: handler()) for number in numbers if in_main}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


@contextmanager
def interruptible() -> Iterator[threading.Event]:
    """Yield an event that a signal sets. A body that does not end soon after, as while it compiles, is broken off."""
    asked = threading.Event()

    def ask() -> None:
        if not asked.is_set():
            asked.set()
            signal.signal(signal.SIGALRM, signal.default_int_handler)
            signal.setitimer(signal.ITIMER_REAL, _PATIENCE_S)

    with on_stop_signals(ask), suppress(KeyboardInterrupt):
        try:
            yield asked
        finally:
            if asked.is_set():
                signal.setitimer(signal.ITIMER_REAL, 0)


def _ignored(number: int) -> bool:
    return signal.getsignal(number) == signal.SIG_IGN
