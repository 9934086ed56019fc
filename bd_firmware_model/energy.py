"""A tag's energy budget, from what it did and the figures of its parts."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Components:
    """docs/tags.md says where each figure comes from."""

    sleep_uw: float = 1.0  # always: leakage, the switch's supply and a slow timer
    clock_uw: float = 8.0  # unless asleep: the oscillator and its counter
    listen_uw: float = 9.0  # while it listens: the comparator
    logic_uw: float = 2.0  # while it sends
    transition_pj: float = 13.0  # for each change of the switch


def energy_budget(
    parts: Components, state_s: Mapping[str, float], listening_s: float, transitions: int, useful_bits: int
) -> dict[str, object]:
    """JSON-ready. `useful_bits` are those of whole messages, or all that were sent if the tag has no message.

    >>> budget = energy_budget(Components(), {"sleep": 1.0, "send": 1.0}, 0.0, 0, 1000)
    >>> round(budget["microwatts"], 6), round(budget["joules_per_sent_bit"], 15)
    (6.0, 1.2e-08)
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
    return {
        "state_s": {str(state): time_s for state, time_s in state_s.items()},
        "listening_s": listening_s,
        "transitions": transitions,
        "microjoules": microjoules,
        "joules": joules,
        "microwatts": 1e6 * joules / seconds if seconds else None,
        "joules_per_sent_bit": joules / useful_bits if useful_bits else None,
    }
