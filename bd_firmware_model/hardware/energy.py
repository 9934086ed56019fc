"""A tag's energy budget, from what it did and the figures of its parts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Components:
    """docs/tags.md says where each figure comes from."""

    sleep_uw: float = 1.0  # always: leakage, the switch's supply and a slow timer
    clock_uw: float = 8.0  # unless asleep: the oscillator and its counter
    listen_uw: float = 9.0  # while it listens: the comparator
    logic_uw: float = 2.0  # while it sends
    transition_pj: float = 13.0  # for each change of the switch
    harvest_efficiency: float = 0.3  # of its rectifier, from the antenna to the supply
    harvest_sensitivity_dbm: float = -20.0  # under this, the rectifier gives nothing

    def harvest_dbm(self, microwatts: float) -> float:
        """The incident power from which the rectifier alone supplies this mean draw.

        >>> round(Components().harvest_dbm(30), 6), Components().harvest_dbm(0)
        (-10.0, -20.0)
        """
        least_mw = 10 ** (self.harvest_sensitivity_dbm / 10)
        return 10 * math.log10(max(least_mw, 1e-3 * microwatts / self.harvest_efficiency))


def energy_budget(
    parts: Components, state_s: Mapping[str, float], listening_s: float, transitions: int
) -> dict[str, Any]:
    """JSON-ready. `state_s` is the time in each of the firmware's states.

    >>> round(energy_budget(Components(), {"sleep": 1.0, "send": 1.0}, 0.0, 0)["microwatts"], 6)
    6.0
    """
    seconds = sum(state_s.values())
    microjoules = {
        "sleep": parts.sleep_uw * seconds,
        "clock": parts.clock_uw * (seconds - state_s["sleep"]),
        "listen": parts.listen_uw * listening_s,
        "logic": parts.logic_uw * state_s["send"],
        "switch": parts.transition_pj * 1e-6 * transitions,
    }
    joules = 1e-6 * sum(microjoules.values())
    microwatts = 1e6 * joules / seconds if seconds else None
    return {
        "state_s": dict(state_s),
        "listening_s": listening_s,
        "transitions": transitions,
        "microjoules": microjoules,
        "joules": joules,
        "microwatts": microwatts,
        "harvest_dbm": None if microwatts is None else parts.harvest_dbm(microwatts),
    }
