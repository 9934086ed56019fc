"""The tag's program. It knows the waveform and its own timer, and learns the rest from the marks that it hears.

    SEARCH --mark--> TRIM --two more marks, evenly spaced--> SEND
    SEARCH --no mark for a frame--> SLEEP --> SEARCH
    TRIM --a mark missed--> SEARCH <--two marks missed in a row-- SEND

Once it is built it uses only integers, of the sizes that firmware/core has in C. Times are ticks of a 32-bit timer
that wraps. Those named `*_fine` have 32 more bits, of fraction.
"""

from enum import StrEnum
from typing import NamedTuple, TypeVar

import numpy as np

from bd_firmware_model.firmware.source import SymbolSource
from bd_firmware_model.protocol.codec import Symbols
from bd_firmware_model.protocol.schedule import Schedule
from dsp.compiled.kernel import Indices, kernel
from dsp.waveform.numerology import GAP_SYMBOLS, Waveform

TICK_BITS = FINE_BITS = 32
TICK_MASK = 2**TICK_BITS - 1
FINE_MASK = 2 ** (TICK_BITS + FINE_BITS) - 1
MARKS_TO_SEND = 3  # two give the clock's rate, and the third shows that they were marks
MEMORY_MARKS = 16  # the trim is a straight line through about this many
COASTED_FRAMES = 1  # sent by the clock alone, where a mark is missed
SLEEP_FRAMES = 8
CLOCK_TOLERANCE_PERCENT = 7

Ticks = TypeVar("Ticks", int, Indices)


class State(StrEnum):
    SLEEP = "sleep"
    SEARCH = "search"
    TRIM = "trim"
    SEND = "send"


class Burst(NamedTuple):
    """One frame's work for the timer that drives the switch."""

    symbols: Symbols  # [block]
    start: int  # a tick
    fraction_fine: int  # of a tick, after that
    unit_fine: int  # the length of one of the schedule's units
    schedule: Schedule

    def edges(self) -> tuple[Indices, Indices]:
        """(ticks from `start`, states), each [edge]."""
        units, states = self.schedule.edges(self.symbols)
        return round_to_ticks(units, self.schedule.symbol_units, self.unit_fine, self.fraction_fine), states

    @property
    def ticks(self) -> Indices:
        return (self.start + self.edges()[0]) & TICK_MASK

    @property
    def states(self) -> Indices:
        return self.edges()[1]


def unwrap(word: Ticks, near: Ticks, mask: int = TICK_MASK) -> Ticks:
    """The number nearest to `near` whose low bits are `word`.

    >>> unwrap(5, 2**32 - 1) - 2**32, unwrap(2**32 - 1, 0)
    (5, -1)
    """
    half = mask // 2 + 1
    return near + ((word - near + half) & mask) - half


def frame_period_fine(waveform: Waveform, ticks_per_cycle: float) -> int:
    return round(ticks_per_symbol(waveform, ticks_per_cycle) * waveform.frame_symbols * 2**FINE_BITS)


def ticks_per_symbol(waveform: Waveform, ticks_per_cycle: float) -> float:
    return ticks_per_cycle * waveform.symbol_samples / waveform.fft_samples


class Firmware:
    """After each event, the tag listens from tick `listen_from` to a mark, or else to `deadline`.

    In SLEEP it does not listen, and only waits for `deadline`.
    """

    state: State
    listen_from: int
    deadline: int
    _marks: int  # heard since the search, up to MEMORY_MARKS
    _missed: int  # in a row

    def __init__(
        self,
        waveform: Waveform,
        schedule: Schedule,
        source: SymbolSource,
        ticks_per_cycle: float,
        delay_ticks: float,
        now: int = 0,
    ) -> None:
        """`ticks_per_cycle` is nominal. `delay_ticks` is how late the hardware reports a mark."""
        self._schedule, self._source, self._blocks = schedule, source, waveform.blocks_per_frame
        self._frame_units = waveform.frame_symbols * schedule.symbol_units
        self._lead_units = (waveform.preamble_symbols - GAP_SYMBOLS) * schedule.symbol_units
        self._symbol_ticks = round(ticks_per_symbol(waveform, ticks_per_cycle))
        self._nominal_period_fine = frame_period_fine(waveform, ticks_per_cycle)
        self._nominal_period = self._nominal_period_fine >> FINE_BITS
        self._tolerance = self._nominal_period * CLOCK_TOLERANCE_PERCENT // 100
        self._delay_fine = round(delay_ticks * 2**FINE_BITS)
        self._mark_fine = 0  # where the next mark is expected
        self._period_fine = self._nominal_period_fine
        self._search(now)

    @property
    def trim_ppm(self) -> float | None:
        """The error that it finds in its own clock."""
        return 1e6 * (self._period_fine / self._nominal_period_fine - 1) if self.state is State.SEND else None

    def on_mark(self, tick: int) -> Burst | None:
        """The comparator rose during this tick."""
        heard_fine = (2 * tick + 1) << (FINE_BITS - 1)
        self._marks = count = min(self._marks + 1, MEMORY_MARKS)
        self._missed = 0
        if count == 1:
            self._mark_fine, self._period_fine = heard_fine, self._nominal_period_fine
        else:
            # With these gains the two updates are the least-squares line through the last `count` marks.
            error_fine = unwrap(heard_fine - self._mark_fine, 0, FINE_MASK)
            self._mark_fine = (self._mark_fine + error_fine * (4 * count - 2) // (count * (count + 1))) & FINE_MASK
            self._period_fine += error_fine * 6 // (count * (count + 1))
        self.state = State.SEND if count >= MARKS_TO_SEND else State.TRIM
        return self._begin_frame()

    def on_deadline(self) -> Burst | None:
        if self.state is State.SEND and self._missed < COASTED_FRAMES:
            self._missed += 1
            return self._begin_frame()
        if self.state is State.SEARCH:
            self.state = State.SLEEP
            self.listen_from = self.deadline = (self.deadline + SLEEP_FRAMES * self._nominal_period) & TICK_MASK
        else:
            self._search(self.deadline)
        return None

    def _search(self, now: int) -> None:
        self.state = State.SEARCH
        self._marks = self._missed = 0
        self._source.rewind()
        window = self._nominal_period + self._tolerance + (GAP_SYMBOLS + 1) * self._symbol_ticks
        self.listen_from, self.deadline = now, (now + window) & TICK_MASK

    def _begin_frame(self) -> Burst | None:
        burst = self._plan_burst() if self.state is State.SEND else None
        self._mark_fine = (self._mark_fine + self._period_fine) & FINE_MASK
        # The mark needs 1.25 symbols of quiet before it and 0.5 after, so this takes it a quarter symbol either way.
        expected, doubt = self._mark_fine >> FINE_BITS, self._tolerance if self._marks == 1 else 0
        self.listen_from = (expected - doubt - self._symbol_ticks * 3 // 2) & TICK_MASK
        self.deadline = (expected + doubt + self._symbol_ticks * 3 // 4) & TICK_MASK
        return burst

    def _plan_burst(self) -> Burst:
        unit_fine = self._period_fine // self._frame_units
        start_fine = (self._mark_fine - self._delay_fine + self._lead_units * unit_fine) & FINE_MASK
        start, fraction_fine = start_fine >> FINE_BITS, start_fine & (1 << FINE_BITS) - 1
        return Burst(self._source.take(self._blocks), start, fraction_fine, unit_fine, self._schedule)


@kernel
def round_to_ticks(units: Indices, symbol_units: int, unit_fine: int, fraction_fine: int) -> Indices:
    """Each edge's tick, from the start. Within a symbol, an edge takes up the rounding error of the one before.

    The echo's phase follows the mean of a symbol's edges. Rounded one by one they can all err the same way, in a
    pattern from symbol to symbol that turns one code into another.
    """
    ticks = np.empty(len(units), np.int64)
    symbol_start, carried_fine = 0, 0
    for edge in range(len(units)):
        while units[edge] >= symbol_start + symbol_units:
            symbol_start, carried_fine = symbol_start + symbol_units, 0
        wanted_fine = fraction_fine + units[edge] * unit_fine + carried_fine
        whole = (wanted_fine + (1 << (FINE_BITS - 1))) >> FINE_BITS
        ticks[edge] = whole
        # The edge that opens a symbol lies in the CP, which the receiver drops.
        carried_fine = 0 if units[edge] == symbol_start else wanted_fine - (whole << FINE_BITS)
    return ticks
