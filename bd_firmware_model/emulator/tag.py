"""The description of one emulated tag."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from bd_firmware_model.emulator.link_budget import PathMotion, RadioSite, Track
from bd_firmware_model.hardware.energy import Components
from bd_firmware_model.hardware.parts import TagClock, WakeUp
from bd_firmware_model.hardware.switch import SWITCHES, Circuit, is_two_sided
from bd_firmware_model.protocol.patterns import PATTERNS
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.modulation import TagModulation
from dsp.waveform.tag.packet import MAX_MESSAGE_BYTES

TIMINGS = ("firmware", "ideal")
DEFAULT_LEVEL_DB = -25.0
NEVER = 2**62  # a sample that no run reaches


class SensorReading(NamedTuple):
    time_s: float  # from the stream's first sample
    message: bytes


@dataclass(frozen=True)
class PeriodicReadings(Sequence[SensorReading]):
    """One of `messages` after another, without end. With none, each is the period's number, in four digits.

    >>> PeriodicReadings(0.5, 2.0, ())[3]
    SensorReading(time_s=6.5, message=b'0003')
    """

    first_s: float
    period_s: float
    messages: Sequence[bytes]

    def __len__(self) -> int:
        return 2**40

    def __getitem__(self, index: Any) -> Any:
        message = self.messages[index % len(self.messages)] if self.messages else b"%04d" % (index % 10_000)
        return SensorReading(self.first_s + index * self.period_s, message)


class ReadingQueue:
    """The readings whose time has come, as a range of `readings`: a long log is not copied."""

    def __init__(self, readings: Sequence[SensorReading] | None, from_s: float) -> None:
        self._readings = readings or ()
        self._next = self._stop = bisect_left(self._readings, from_s, key=attrgetter("time_s"))

    @property
    def waiting(self) -> int:
        return self._stop - self._next

    def release(self, until_s: float) -> None:
        if self._stop < len(self._readings) and self._readings[self._stop].time_s <= until_s:
            self._stop = bisect_right(self._readings, until_s, self._stop, key=attrgetter("time_s"))

    def take(self) -> SensorReading | None:
        if not self.waiting:
            return None
        self._next += 1
        return self._readings[self._next - 1]


class Outputs(NamedTuple):
    """What a microcontroller has done since it was last asked."""

    times_s: NDArray[np.float64]  # [edge]
    states: NDArray[np.int64]  # [edge], of the switch
    printed: bytes
    busy_s: float  # for how long its processor has been awake, in all
    watchdog: bool  # it has one running
    warnings: tuple[str, ...] = ()  # of what a real chip may not bear, since power-on


class Microcontroller(Protocol):
    """Its times are seconds from power-on, by its own clock."""

    def run(self, until_s: float, comparator_s: NDArray[np.float64], typed: bytes) -> Outputs:
        """`comparator_s` is [edge]: when the comparator next toggles, from low. `typed` goes to the UART."""


@dataclass(frozen=True)
class TagSpec:
    address: Address | None  # None: it joins by its `id`
    id: str | None = field(default=None, kw_only=True)  # lower-case hex digits
    level_db: float | None = None  # the wanted sideband against the direct link; DEFAULT_LEVEL_DB without `alpha`
    alpha: float | None = None  # or the factor on the reflection coefficient, as in the paper
    switch: str = "ssb4"
    modulation: TagModulation = TagModulation.OOK
    fec: str = "none"
    message: bytes | None = None  # sent again and again
    messages: tuple[bytes, ...] = ()  # or these, one after another and then again
    every_s: float | None = None  # one of those, or else a counter, in each such period
    readings: Sequence[SensorReading] | None = None  # or each of these once, from its time on; the earliest first
    feed: Callable[[], bytes | None] | None = None  # or each that this gives. It returns at once, with None for none
    poll_feed: Callable[[], None] | None = None  # called in every frame, also when the tag can take no more
    pattern: str | None = None  # with none of these, random bits
    on_s: tuple[float, float] = (0.0, math.inf)  # powered from, until
    clock_ppm: float = 0.0
    timing: str = "firmware"  # ideal: the tag is told where the frames are, and its clock is perfect
    circuit: Circuit = field(default_factory=Circuit)
    clock: TagClock = field(default_factory=TagClock)
    wake_up: WakeUp = field(default_factory=WakeUp)
    components: Components = field(default_factory=Components)
    track: Track | None = None  # where it moves; its alpha and wake-up are those at the start
    motion: PathMotion | None = None
    site: RadioSite | None = field(default=None, compare=False)  # for the distance at which harvesting could power it
    microcontroller: Callable[[], Microcontroller] | None = None  # starts a real program, in place of the model

    def __post_init__(self) -> None:
        object.__setattr__(self, "modulation", TagModulation(self.modulation))  # its name will do as well
        contents = (self.message, self.messages or None, self.readings, self.feed, self.pattern)
        texts = (self.message or b"", *self.messages)
        for holds, problem in (
            ((self.address is None) != (self.id is None), "give an address or an id"),
            (self.id is None or (self.timing, self.pattern) == ("firmware", None), "an id needs firmware and packets"),
            (self.level_db is None or self.alpha is None, "give level_db or alpha, not both"),
            (
                sum(each is not None for each in contents) <= 1,
                "give one of message, messages, readings, feed or pattern",
            ),
            (
                self.every_s is None or (self.every_s > 0 and all(each is None for each in contents[2:])),
                "every_s must be above 0, and goes with message or messages",
            ),
            (max(map(len, texts)) <= MAX_MESSAGE_BYTES, f"message must be at most {MAX_MESSAGE_BYTES} bytes"),
            (self.pattern is None or self.pattern in PATTERNS, "pattern must be " + " or ".join(PATTERNS)),
            (self.switch in SWITCHES, "switch must be one of " + ", ".join(SWITCHES)),
            (
                not (self.modulation.needs_single_sideband and is_two_sided(self.switch, self.circuit)),
                "qpsk needs one sideband",
            ),
            (0 <= self.on_s[0] < self.on_s[1], "on_s must start at 0 or later, and end after that"),
            (self.timing in TIMINGS, "timing must be " + " or ".join(TIMINGS)),
        ):
            if not holds:
                raise ValueError(problem)

    @property
    def first_address(self) -> Address:
        """A tag that joins is tuned to this until it has drawn one. It sends nothing there."""
        return self.address or Address(1)

    @property
    def repeated(self) -> tuple[bytes, ...]:
        """The messages that it sends without a pause."""
        return () if self.every_s else self._texts

    def timed_readings(self, rng: np.random.Generator) -> Sequence[SensorReading] | None:
        """The messages that have a time. `rng` draws the phase of periodic ones."""
        if self.every_s is None:
            return self.readings
        return PeriodicReadings(self.on_s[0] + self.every_s * rng.random(), self.every_s, self._texts)

    @property
    def _texts(self) -> tuple[bytes, ...]:
        return self.messages if self.message is None else (self.message,)

    def powered_samples(self, waveform: Waveform) -> tuple[int, int]:
        """`on_s`, in samples."""
        start, stop = (math.ceil(min(seconds * waveform.sample_rate_hz, NEVER)) for seconds in self.on_s)
        return start, stop


def stand_ins(specs: Sequence[TagSpec]) -> list[TagSpec]:
    """A few tags that wake and send at once, and so call every kernel that these ever will."""
    kinds = {(s.timing, s.fec, not s.id, not s.microcontroller, not s.circuit.transition_us): s for s in specs}
    eager = [
        TagSpec(
            spec.address,
            id=spec.id,
            modulation=spec.modulation,
            fec=spec.fec,
            message=b"warm-up",
            timing=spec.timing,
            circuit=Circuit(transition_us=spec.circuit.transition_us),
            clock=spec.clock,
            wake_up=WakeUp(incident_dbm=0),
            microcontroller=spec.microcontroller,
        )
        for spec in kinds.values()
    ]
    return eager + [replace(spec, address=Address(1), id=None, microcontroller=None) for spec in eager if spec.id]
