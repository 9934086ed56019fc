"""How late the receiver's decisions come, in constant memory."""

import numpy as np

from dsp.compiled.kernel import Doubles
from sdr.base.summary import Latency, Part, RealTime

MAX_LAG_S = 0.25  # about what a radio's buffers ride out
_EDGES_MS = np.geomspace(0.1, 1e7, 2000)  # each under 1% above the one before


class Pace:
    def __init__(self) -> None:
        self._counts = np.zeros(len(_EDGES_MS), np.int64)
        self._worst_lag_s: float | None = None
        self.lag_s = 0.0

    def add_latencies(self, latencies_s: Doubles) -> None:
        np.add.at(self._counts, np.searchsorted(_EDGES_MS[:-1], 1e3 * latencies_s), 1)

    def add_lag(self, lag_s: float) -> None:
        """A chunk was dealt with this long after its last sample was due."""
        self.lag_s, self._worst_lag_s = lag_s, max(lag_s, self._worst_lag_s or 0.0)

    def part(self) -> Part:
        return {"latency_ms": self.latency_ms(), "real_time": self.real_time()}

    def final_warnings(self) -> list[str]:
        if (self._worst_lag_s or 0.0) <= MAX_LAG_S:
            return []
        return [
            f"Real time was not kept: rx fell up to {self._worst_lag_s:.2f} s behind. "
            "Close other programs, or choose a lower sample rate or fewer tags."
        ]

    def latency_ms(self) -> Latency | None:
        """Percentiles, rounded up to a bin's edge."""
        totals = self._counts.cumsum()
        if not totals[-1]:
            return None
        edges = _EDGES_MS[np.searchsorted(totals, totals[-1] * np.array([0.5, 0.99, 1.0]))]
        p50, p99, worst = edges.round(1).tolist()
        return Latency(p50=p50, p99=p99, max=worst)

    def real_time(self) -> RealTime | None:
        if self._worst_lag_s is None:
            return None
        lag_ms, worst_lag_ms = round(1e3 * self.lag_s, 1), round(1e3 * self._worst_lag_s, 1)
        return RealTime(kept=self._worst_lag_s <= MAX_LAG_S, lag_ms=lag_ms, worst_lag_ms=worst_lag_ms)
