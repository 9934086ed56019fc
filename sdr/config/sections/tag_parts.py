"""The keys that a tag and a crowd share: what is sent, the circuit, the clock, the wake-up receiver and their power."""

import cmath
import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from bd_firmware_model.emulator.tag import TIMINGS
from bd_firmware_model.hardware.energy import Components
from bd_firmware_model.hardware.parts import DEFAULT_TICKS_PER_CYCLE, TICKS_PER_CYCLE_RANGE, TagClock, WakeUp
from bd_firmware_model.hardware.switch import MAX_LOADS, OPEN, SWITCHES, Circuit, is_two_sided
from bd_firmware_model.protocol.assignment import widest_shift
from bd_firmware_model.protocol.patterns import PATTERNS
from dsp.waveform.access.downlink import usable_shifts
from dsp.waveform.numerology import FECS, Waveform
from dsp.waveform.tag.modulation import TagModulation
from dsp.waveform.tag.packet import MAX_MESSAGE_BYTES
from sdr.config.sections.board import BoardSection
from sdr.config.sections.signal import WaveformSection
from sdr.config.sections.tag_files import FilePath, ReadingsSection
from sdr.config.syntax.fields import (
    OR_OFF,
    Dbm,
    Decibels,
    Flag,
    Fraction,
    Hertz,
    Integer,
    KeyProblem,
    Microseconds,
    Number,
    Seconds,
    Section,
    Text,
    one_of,
    quantity,
)
from sdr.config.syntax.words import shown

MAX_OHM = 1e12
_SLOWEST_TRANSITION_TURNS = 0.25
_PLAIN_CIRCUIT = Circuit()
# What a tag sends: one of the first group, or random bits. Only its own messages can be periodic.
CONTENTS = (("message", "messages", "readings", "follow", "pattern"), ("every_s", "readings", "follow", "pattern"))


def parse_impedance(value: object) -> complex:
    """
    >>> parse_impedance("12 - j30 ohm"), parse_impedance("short"), parse_impedance(50)
    ((12-30j), 0j, (50+0j))
    """
    ohm = complex(cmath.nan)
    if isinstance(value, str):
        text = re.sub(r"\s*(ohms?|\N{GREEK SMALL LETTER OMEGA})$", "", value.strip().lower())
        text = re.sub(r"\s*([-+])\s*", r"\1", text.replace("\N{MINUS SIGN}", "-"))
        if text in ("open", "short"):
            return OPEN if text == "open" else 0j
        try:
            ohm = complex(re.sub(r"[ij]\s*([\d.]+(?:e[-+]?\d+)?)$|([\d.])\s*[ij]$", r"\1\2j", text))
        except ValueError:
            ohm = complex(cmath.nan)
    elif isinstance(value, int | float | complex) and not isinstance(value, bool) and abs(value) < MAX_OHM:
        ohm = complex(value)
    if not (abs(ohm.real) < MAX_OHM and abs(ohm.imag) < MAX_OHM):
        raise ValueError(f"must be an impedance such as 50, 12-30j, open or short, not {shown(value)}")
    if ohm.real < 0:
        raise ValueError(f"must have a resistance of 0 or more, not {shown(value)}")
    return ohm


def _impedance_text(value: object) -> str:
    """JSON has no complex numbers, so a config holds an impedance as text."""
    ohm = parse_impedance(value)
    return "open" if ohm == OPEN else f"{ohm.real:.12g}" + (f"{ohm.imag:+.12g}j" if ohm.imag else "")


def _odd(shift: int) -> int:
    if shift % 2 == 0:
        raise ValueError(f"must be odd, such as 1, -1 or 3, not {shift}: an even shift lands on the data")
    return shift


Shift = Annotated[Integer, AfterValidator(_odd)]
Impedance = Annotated[str, BeforeValidator(_impedance_text)]
Microwatts = Annotated[float, quantity({"uW": 0, "nW": -3, "mW": 3})]


class CircuitSection(Section):
    antenna_ohm: Impedance = Field(default="50", description="The antenna's impedance, such as 50 or 12+140j.")
    loads_ohm: tuple[Impedance, ...] | None = Field(
        default=None,
        min_length=2,
        max_length=MAX_LOADS,
        description="Your own loads in place of the preset, in the order of one cycle: [open, 50j, short, -50j].",
    )
    rest_ohm: Impedance | None = Field(default=None, description="The load while it absorbs. null: a perfect match.")
    loss_db: Decibels = Field(
        default=0.0, ge=0, le=20, description="Of one pass through the switch; an echo makes two."
    )
    transition_us: Microseconds = Field(default=0.0, ge=0, description="The time that the switch takes to change.")

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if not 1e-3 <= parse_impedance(self.antenna_ohm).real < MAX_OHM:
            raise KeyProblem("antenna_ohm", f"needs a resistance of at least 0.001, not {self.antenna_ohm}")
        try:
            self.circuit()
        except ValueError as error:
            raise KeyProblem("loads_ohm", str(error).removeprefix("loads_ohm ")) from None
        return self

    def circuit(self) -> Circuit:
        loads = None if self.loads_ohm is None else tuple(map(parse_impedance, self.loads_ohm))
        rest = None if self.rest_ohm is None else parse_impedance(self.rest_ohm)
        return Circuit(parse_impedance(self.antenna_ohm), loads, rest, self.loss_db, self.transition_us)

    def check_against(self, waveform: WaveformSection, key: str, shift: int) -> None:
        slowest_us = 1e6 * _SLOWEST_TRANSITION_TURNS / (waveform.subcarrier_spacing * abs(shift))
        if self.transition_us > slowest_us:
            raise KeyProblem(
                f"{key}.transition_us", f"must be at most a quarter of the shift's cycle, {slowest_us:.4g} us"
            )


class ClockSection(Section):
    tick_hz: Hertz | None = Field(
        default=None, gt=0, description="The timer's nominal rate. null: 512 x subcarrier_spacing, or 7.68 MHz."
    )
    drift_ppm_s: Annotated[float, quantity({"ppm/s": 0})] = Field(
        default=TagClock.drift_ppm_s,
        ge=-1000,
        le=1000,
        description="The steepest drift of the error, which swings once a minute.",
    )
    jitter_ns: Annotated[float, quantity({"ns": 0, "ps": -3, "us": 3})] = Field(
        default=TagClock.jitter_ns,
        ge=0,
        le=10_000,
        description="Rms, gathered in 1 ms. It grows with the root of time.",
    )

    def check_against(self, waveform: WaveformSection, key: str) -> None:
        lowest_hz, highest_hz = (ticks * waveform.subcarrier_spacing for ticks in TICKS_PER_CYCLE_RANGE)
        if self.tick_hz is not None and not lowest_hz <= self.tick_hz <= highest_hz:
            raise KeyProblem(f"{key}.tick_hz", f"must be {lowest_hz:g} to {highest_hz:g} Hz at this subcarrier spacing")


class WakeUpSection(Section):
    incident_dbm: Dbm = Field(
        default=WakeUp.incident_dbm,
        ge=-300,
        le=100,
        description="The transmitter's mean power at the tag. A crowd's positions set it.",
    )
    sensitivity_dbm: Dbm = Field(
        default=WakeUp.sensitivity_dbm, ge=-120, le=30, description="The comparator's lowest threshold."
    )
    threshold_db: Annotated[Annotated[Decibels, Field(ge=-40, le=-3)] | None, OR_OFF] = Field(
        default=WakeUp.threshold_db,
        description="Above that, the threshold against the mean power, so that it clears a carrier leak. off: fixed.",
    )
    noise_dbm: Dbm = Field(
        default=WakeUp.noise_dbm,
        ge=-200,
        le=30,
        description="The input that would equal the rms noise at the comparator.",
    )
    filter_us: Microseconds | None = Field(
        default=None, gt=0, le=1e4, description="The envelope's RC time. null: 1/64 of the shift's cycle, or 1.04 us."
    )
    comparator_delay_us: Microseconds = Field(
        default=WakeUp.comparator_delay_us, ge=0, le=100, description="From its input to its output."
    )
    delay_correction_us: Microseconds | None = Field(
        default=None,
        description="What the firmware takes off each mark's time. null: the comparator's and filter's delay.",
    )

    def check_against(self, waveform: WaveformSection, key: str) -> None:
        symbol_us = 1e6 * (1 + waveform.cp / waveform.fft_size) / waveform.subcarrier_spacing
        if (
            self.delay_correction_us is not None
            and abs(self.delay_correction_us - self.comparator_delay_us) > symbol_us
        ):
            raise KeyProblem(f"{key}.delay_correction_us", f"must be within {symbol_us:.4g} us of comparator_delay_us")


class ComponentsSection(Section):
    sleep_uw: Microwatts = Field(
        default=Components.sleep_uw, ge=0, le=1e9, description="Drawn always: leakage and a slow timer."
    )
    clock_uw: Microwatts = Field(
        default=Components.clock_uw, ge=0, le=1e9, description="Unless asleep: the oscillator and its counter."
    )
    listen_uw: Microwatts = Field(
        default=Components.listen_uw, ge=0, le=1e9, description="While it listens: the comparator."
    )
    logic_uw: Microwatts = Field(default=Components.logic_uw, ge=0, le=1e9, description="While it sends.")
    transition_pj: Number = Field(
        default=Components.transition_pj, ge=0, le=1e9, description="For each change of the switch, in pJ."
    )
    harvest_efficiency: Fraction = Field(
        default=Components.harvest_efficiency, ge=1e-6, le=1, description="Of a rectifier, for the harvesting range."
    )
    harvest_sensitivity_dbm: Dbm = Field(
        default=Components.harvest_sensitivity_dbm, ge=-120, le=30, description="The least power that it rectifies."
    )


class TagTraits(Section):
    switch: Annotated[str, one_of(*SWITCHES)] = Field(
        default="ssb4", description="ideal (a pure shift), ssb4 (four states, one sideband) or onoff (two states)."
    )
    modulation: Annotated[str, one_of(*map(str, TagModulation))] = Field(
        default="ook",
        description="ook (on or off, as in the paper), or bpsk or qpsk, which key the echo's phase. With an id, qpsk.",
    )
    fec: Annotated[str, one_of(*FECS)] = Field(
        default="none", description="none, or convolutional: half the bit rate and more reach, for bpsk and qpsk."
    )
    message: Text | None = Field(
        default=None,
        description="Sent again and again; up to 128 bytes of UTF-8. With nothing to send, random bits.",
    )
    messages: Annotated[tuple[Text, ...], Field(min_length=1)] | None = Field(
        default=None, description="Or a list: one after another, then again."
    )
    every_s: Annotated[Seconds, Field(ge=1e-3, le=1e7)] | None = Field(
        default=None,
        description="One message in each such period, at a phase drawn from the seed. With no message, a counter.",
    )
    readings: ReadingsSection | None = Field(
        default=None, description="Or a column of a CSV file: each value once, at its own time."
    )
    follow: FilePath | None = Field(
        default=None, description="Or a text file: each line once, also those that are added while the link runs."
    )
    follow_from: Annotated[str, one_of("start", "end")] = Field(
        default="start", description="With follow. end: leave out the lines that the file has when the run starts."
    )
    pattern: Annotated[Annotated[str, one_of(*PATTERNS)] | None, OR_OFF] = Field(
        default=None, description="prbs9: known bits, so that errors can be counted without the truth."
    )
    on_s: Annotated[tuple[Annotated[Seconds, Field(ge=0, le=1e7)], ...], Field(min_length=1, max_length=2)] | None = (
        Field(
            default=None,
            description="Powered [from, until] or [from], in seconds of the transmitter's signal. null: always.",
        )
    )
    timing: Annotated[str, one_of(*TIMINGS)] = Field(
        default="firmware",
        description="firmware: the tag finds each frame by its envelope. ideal: it is told the time.",
    )
    physical: Flag = Field(
        default=False, description="A real tag has this address: listen to it, but do not emulate it."
    )
    firmware: FilePath | None = Field(
        default=None, description="An image from `ofc firmware`. It runs on an emulated RP2040, and is the tag."
    )
    board: BoardSection | None = Field(
        default=None, description="The Raspberry Pi Pico's wiring, for `ofc firmware` and `firmware`."
    )
    circuit: CircuitSection | None = Field(
        default=None, description="Antenna, loads and switch. null: lossless, 50 ohm."
    )
    clock: ClockSection | None = Field(default=None, description="The oscillator's rate, drift and jitter.")
    wake_up: WakeUpSection | None = Field(default=None, description="The envelope detector that hears the frames.")
    components: ComponentsSection | None = Field(default=None, description="The figures of the energy budget.")

    @model_validator(mode="before")
    @classmethod
    def _an_id_means_qpsk(cls, given: Any) -> Any:
        """Granted addresses share their codes, which suits on/off keying badly."""
        return {"modulation": "qpsk", **given} if isinstance(given, Mapping) and given.get("id") else given

    @model_validator(mode="after")
    def _can_be_sent(self) -> Self:
        listed = {f"messages.{index}": text for index, text in enumerate(self.messages or ())}
        for key, text in ({"message": self.message} | listed).items():
            if text is not None and not 1 <= (size := len(text.encode())) <= MAX_MESSAGE_BYTES:
                raise KeyProblem(key, f"must be 1 to {MAX_MESSAGE_BYTES} bytes of UTF-8, not {size}")
        if self.on_s and len(self.on_s) == 2 and self.on_s[1] <= self.on_s[0]:
            raise KeyProblem("on_s", f"is [from, until], so {self.on_s[1]:g} must be above {self.on_s[0]:g}")
        if self.follow_from == "end" and not self.follow:
            raise KeyProblem("follow_from", "needs a file in follow; add one")
        if self.firmware and (self.physical or self.timing == "ideal"):
            raise KeyProblem("firmware", "is emulated and keeps its own time; remove physical and timing")
        return self

    @model_validator(mode="after")
    def _can_be_keyed(self) -> Self:
        if not self.keying.phase_keyed and self.fec != "none":
            raise KeyProblem("fec", "needs modulation bpsk or qpsk; the on/off packets have no error correction")
        if getattr(self, "id", None) and self.two_sided:
            raise KeyProblem("switch", "needs one sideband, as ssb4 has: a tag with an id replies in QPSK")
        if self.keying.needs_single_sideband and self.two_sided:
            raise KeyProblem("modulation", "qpsk needs a switch with one sideband; use bpsk, or the switch ssb4")
        return self

    def check_joining(self) -> None:
        """Refuse what a tag without a fixed address cannot do."""
        if self.timing == "ideal":
            raise KeyProblem("timing", "must be firmware for a tag that joins by its id: it has to hear the reader")
        if self.pattern:
            raise KeyProblem("pattern", "needs a fixed address; give a code in place of the id")

    @property
    def keying(self) -> TagModulation:
        return TagModulation(self.modulation)

    @property
    def two_sided(self) -> bool:
        """Whether its echo also lies on the opposite shift."""
        return is_two_sided(self.switch, self.circuit.circuit() if self.circuit else _PLAIN_CIRCUIT)

    def check_against(self, waveform: WaveformSection, key: str, shift: int | None) -> None:
        """A tag without a `shift` joins, and must be able to do any that the reader offers."""
        blamed, asked = ("clock.tick_hz", "an id") if shift is None else ("subcarrier_shift", shift)
        if shift is None:
            waveform.check_downlink(f"{key}.id")
            shift = max(usable_shifts(Waveform(waveform.fft_size, waveform.cp)))
        if abs(shift) > (widest := widest_shift(waveform.fft_size)):
            raise KeyProblem(
                f"{key}.subcarrier_shift",
                f"must be from -{widest} to {widest}, not {shift}, so that half of the echo stays in the band",
            )
        if self.circuit:
            self.circuit.check_against(waveform, f"{key}.circuit", shift)
        for name in ("clock", "wake_up"):
            if part := getattr(self, name):
                part.check_against(waveform, f"{key}.{name}")
        tick_hz = (self.clock and self.clock.tick_hz) or DEFAULT_TICKS_PER_CYCLE * waveform.subcarrier_spacing
        needed_hz = TICKS_PER_CYCLE_RANGE[0] * abs(shift) * waveform.subcarrier_spacing
        if tick_hz < needed_hz and self.timing == "firmware" and not self.physical:
            raise KeyProblem(
                f"{key}.{blamed}",
                f"{asked} needs a timer of {needed_hz / 1e6:g} MHz, and this one has {tick_hz / 1e6:g}; "
                "raise clock.tick_hz, or use a small, fixed shift",
            )
