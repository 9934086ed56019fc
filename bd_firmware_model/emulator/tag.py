"""The description of one emulated tag."""

from dataclasses import dataclass, field

import numpy as np

from bd_firmware_model.emulator.link_budget import Track
from bd_firmware_model.firmware.source import SymbolSource
from bd_firmware_model.hardware.energy import Components
from bd_firmware_model.hardware.parts import Clock, WakeUp
from bd_firmware_model.hardware.switch import SWITCHES, Circuit, is_two_sided
from bd_firmware_model.protocol.formats import codec_for
from bd_firmware_model.protocol.packet import MAX_MESSAGE_BYTES
from bd_firmware_model.protocol.patterns import PATTERNS
from dsp.waveform.address import Address

TIMINGS = ("firmware", "ideal")
DEFAULT_LEVEL_DB = -25.0


@dataclass(frozen=True)
class TagSpec:
    address: Address
    level_db: float | None = None  # the wanted sideband against the direct link; DEFAULT_LEVEL_DB without `alpha`
    alpha: float | None = None  # or the factor on the reflection coefficient, as in the paper
    switch: str = "ssb4"
    modulation: str = "ook"
    fec: str = "none"
    message: bytes | None = None  # sent again and again
    pattern: str | None = None  # with neither, random bits
    clock_ppm: float = 0.0
    timing: str = "firmware"  # ideal: the tag is told where the frames are, and its clock is perfect
    circuit: Circuit = field(default_factory=Circuit)
    clock: Clock = field(default_factory=Clock)
    wake_up: WakeUp = field(default_factory=WakeUp)
    components: Components = field(default_factory=Components)
    track: Track | None = None  # where it moves; its alpha and wake-up are those at the start

    def __post_init__(self) -> None:
        for holds, problem in (
            (self.level_db is None or self.alpha is None, "give level_db or alpha, not both"),
            (self.message is None or self.pattern is None, "give message or pattern, not both"),
            (len(self.message or b"") <= MAX_MESSAGE_BYTES, f"message must be at most {MAX_MESSAGE_BYTES} bytes"),
            (self.pattern is None or self.pattern in PATTERNS, "pattern must be " + " or ".join(PATTERNS)),
            (self.switch in SWITCHES, "switch must be one of " + ", ".join(SWITCHES)),
            (self.modulation != "qpsk" or not is_two_sided(self.switch, self.circuit), "qpsk needs one sideband"),
            (self.timing in TIMINGS, "timing must be " + " or ".join(TIMINGS)),
        ):
            if not holds:
                raise ValueError(problem)


def symbol_source(spec: TagSpec, rng: np.random.Generator) -> SymbolSource:
    return SymbolSource(codec_for(spec.address, spec.modulation, spec.fec), spec.message, spec.pattern, rng)
