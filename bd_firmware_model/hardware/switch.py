"""What a tag reflects: an antenna, and the loads that a switch puts on it."""

import cmath
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dsp.waveform.numerology import Waveform

SWITCHES = ("ideal", "ssb4", "onoff")
OPEN = complex(math.inf)
MAX_LOADS = 64

_TWO_SIDED_RATIO = 0.7  # 3 dB
_PRESET_REFLECTIONS = {"ssb4": (1, 1j, -1, -1j), "onoff": (1, 0)}


def reflection(load_ohm: complex, antenna_ohm: complex) -> complex:
    """(Zl - Za*) / (Zl + Za): 0 on the matched load, 1 on an open circuit.

    >>> reflection(50j, 50), reflection(20 - 30j, 20 + 30j), reflection(OPEN, 50)
    (1j, 0j, (1+0j))
    """
    if cmath.isinf(load_ohm):
        return 1 + 0j
    return complex(load_ohm - antenna_ohm.conjugate()) / (load_ohm + antenna_ohm)


def load_for(wanted: complex, antenna_ohm: complex) -> complex:
    """The load whose reflection is `wanted`."""
    return OPEN if wanted == 1 else (antenna_ohm.conjugate() + wanted * antenna_ohm) / (1 - wanted)


@dataclass(frozen=True)
class Circuit:
    """A tag's radio front end. Loads that are not given are the preset's, for this antenna."""

    antenna_ohm: complex = 50
    loads_ohm: tuple[complex, ...] | None = None  # in the order of one cycle of the shift
    rest_ohm: complex | None = None  # while it absorbs; the matched load unless given
    loss_db: float = 0.0  # of one pass through the switch; an echo makes two
    transition_us: float = 0.0

    def __post_init__(self) -> None:
        if not (cmath.isfinite(self.antenna_ohm) and self.antenna_ohm.real > 0):
            raise ValueError(f"antenna_ohm needs a resistance above 0, not {self.antenna_ohm}")
        for load in (*(self.loads_ohm or ()), self.rest_ohm or 0):
            if cmath.isnan(load) or load.real < 0:
                raise ValueError(f"a passive load has a resistance of 0 or more, which {load} has not")
        if self.loads_ohm is None:
            return
        if len(self.loads_ohm) % 2 or not 2 <= len(self.loads_ohm) <= MAX_LOADS:
            raise ValueError(f"loads_ohm needs an even number of loads, 2 to {MAX_LOADS}: a chip of -1 is half a cycle")
        if abs(Switch(tuple(reflection(load, self.antenna_ohm) for load in self.loads_ohm)).harmonic(1)) < 1e-3:
            raise ValueError("loads_ohm shifts nothing upwards: order the loads by the rising phase of their echo")


@dataclass(frozen=True)
class Switch:
    """Reflection coefficients. The states are those of `cycle`, each held for an equal time, and then `rest`."""

    cycle: tuple[complex, ...]
    rest: complex = 0
    transition_turns: float = 0.0  # the time that one change takes, in cycles of the shift
    lead_turns: float = 0.0  # how far the cycle is ahead of its nominal phase

    @cached_property
    def steps(self) -> int:
        return len(self.cycle)

    @cached_property
    def states(self) -> NDArray[np.complex128]:
        return np.array([*self.cycle, self.rest], np.complex128)

    def harmonic(self, order: int) -> complex:
        """The part of the incident signal that is moved up by `order` times the shift."""
        middles = (np.arange(self.steps) + 0.5) / self.steps - self.lead_turns + self.transition_turns / 2
        held = np.mean(self.states[:-1] * np.exp(-2j * np.pi * order * middles))
        return complex(held * np.sinc(order / self.steps) * np.sinc(order * self.transition_turns))


def is_two_sided(kind: str, circuit: Circuit) -> bool:
    """Whether it shifts down nearly as much as up. Such a switch takes two addresses, and has no quarter turns.

    >>> [kind for kind in SWITCHES if is_two_sided(kind, Circuit())]
    ['onoff']
    """
    if circuit.loads_ohm is None:
        return kind == "onoff"
    switch = Switch(tuple(reflection(load, circuit.antenna_ohm) for load in circuit.loads_ohm))
    return abs(switch.harmonic(-1)) > _TWO_SIDED_RATIO * abs(switch.harmonic(1))


def make_switch(waveform: Waveform, kind: str, circuit: Circuit | None = None, shift: int = 1) -> Switch:
    """A preset, or the circuit's own loads. `ideal` has a state for each sample, which makes it an exact shift.

    >>> [round(20 * math.log10(abs(make_switch(Waveform(), kind).harmonic(1))), 1) for kind in ("ssb4", "onoff")]
    [-0.9, -9.9]
    """
    circuit = circuit or Circuit()
    antenna, passed = circuit.antenna_ohm, 10 ** (-2 * circuit.loss_db / 20)
    rest = 0 if circuit.rest_ohm is None else passed * reflection(circuit.rest_ohm, antenna)
    transition_turns = circuit.transition_us * 1e-6 * waveform.subcarrier_spacing_hz * abs(shift)
    if kind == "ideal" and circuit.loads_ohm is None:
        steps = waveform.fft_samples
        cycle = passed * np.exp(2j * np.pi * np.arange(steps) / steps)
        return Switch(tuple(cycle.tolist()), rest, transition_turns, lead_turns=0.5 / steps)
    loads = circuit.loads_ohm or [load_for(wanted, antenna) for wanted in _PRESET_REFLECTIONS[kind]]
    return Switch(tuple(passed * reflection(load, antenna) for load in loads), rest, transition_turns)
