"""The USB link of a virtual Pluto, which both of its streams share."""

import threading

_BYTES_S = 21.5 * 2**20
_TRANSFER_S = 0.001  # with it, buffers of 65,536 samples move at 20 MiB/s
_DUPLEX_SLOWING = 1.09  # and at 18.2 in both directions together


class Link:
    """It keeps the radios' time, so it slows down with them."""

    def __init__(self) -> None:
        self._before_s = self._now_s = self._free_s = 0.0
        self._ticked = threading.Condition()

    def tick(self, time_s: float) -> None:
        with self._ticked:
            self._before_s, self._now_s = self._now_s, time_s
            self._ticked.notify_all()

    def reserve(self, size_bytes: int, duplex: bool) -> float:
        """When a transfer that is asked for now will be through. Time moves in steps, so it may use the last one."""
        with self._ticked:
            duration_s = (_TRANSFER_S + size_bytes / _BYTES_S) * (_DUPLEX_SLOWING if duplex else 1)
            self._free_s = max(self._free_s, self._before_s) + duration_s
            return self._free_s

    def wait_until(self, time_s: float) -> None:
        with self._ticked:
            self._ticked.wait_for(lambda: self._now_s >= time_s)
