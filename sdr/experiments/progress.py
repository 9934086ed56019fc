"""How far a long job is, and how long it has left, on standard error."""

import sys
import time
from collections.abc import Callable
from typing import Self


class Progress:
    """One line that rewrites itself on a terminal; elsewhere, a new line at most every few seconds."""

    def __init__(self, noun: str, total: int, done: int = 0, clock: Callable[[], float] = time.monotonic) -> None:
        self._noun, self._total, self._done, self._done_before = noun, total, done, done
        self._clock = clock
        self._started = self._shown = clock()
        self._in_place = sys.stderr is not None and sys.stderr.isatty()  # pythonw has none
        self._show(f" ({done} kept from an earlier run)" if done else "")

    def advance(self) -> None:
        self._done += 1
        now = self._clock()
        if self._done == self._total:
            self._show(f", in {duration(now - self._started)}")
        elif self._in_place or now - self._shown > 3 or self._done == self._done_before + 1:
            pace_s = (now - self._started) / (self._done - self._done_before)
            self._show(f", about {duration(pace_s * (self._total - self._done))} left")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.end_line()

    def end_line(self) -> None:
        if self._in_place:
            print(file=sys.stderr)

    def _show(self, remark: str) -> None:
        line = f"{self._done} of {self._total} {self._noun} done{remark}"
        print(f"\r\x1b[K{line}" if self._in_place else f"{line}\n", end="", file=sys.stderr, flush=True)
        self._shown = self._clock()


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
