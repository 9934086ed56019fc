"""Notices that this computer slept, or this process was suspended: the streams break, and no radio is to blame."""

import threading
import time
from collections.abc import Callable
from functools import cache

_BEAT_S = 0.5
_LEAST_SLEEP_S = 3.0
_REMEMBERED_S = 20.0  # a radio's connection takes some of this to time out


class SleepWatch:
    """It reads the wall clock, since on Linux and macOS the monotonic one sleeps too."""

    def __init__(self, clock: Callable[[], float] = time.time) -> None:
        self._clock, self._lock = clock, threading.Lock()
        self._beat_s, self._woke_s, self._slept_s = clock(), 0.0, 0.0

    def beat(self) -> float:
        """Call it more often than every 3 s. Returns how long a sleep that has just ended lasted, or 0."""
        with self._lock:
            now_s = self._clock()
            if now_s - self._beat_s > _LEAST_SLEEP_S:
                self._woke_s, self._slept_s = now_s, now_s - self._beat_s
            self._beat_s = now_s
            return self._slept_s if now_s - self._woke_s < _REMEMBERED_S else 0.0


@cache
def watch_for_sleep() -> SleepWatch:
    watch = SleepWatch()

    def keep_beating() -> None:
        while True:
            time.sleep(_BEAT_S)
            watch.beat()

    threading.Thread(target=keep_beating, name="watching for sleep", daemon=True).start()
    return watch


def unless_slept(remedy: str) -> str:
    """`remedy`, or the true cause if this computer has just slept."""
    if slept_s := watch_for_sleep().beat():
        return (
            f"This computer slept, or the run was suspended, for {slept_s:.0f} s. That is no fault of the radio's: "
            "keep the computer awake during a run."
        )
    return remedy
