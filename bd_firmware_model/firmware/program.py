"""The tag's program. It knows the waveform and its own timer, and learns the rest from the marks that it hears.

    SEARCH --mark--> TRIM --two more marks, evenly spaced--> SEND
    SEARCH --no mark for a frame--> SLEEP --> SEARCH
    TRIM --a mark missed--> SEARCH <--two marks missed in a row-- SEND

Once it is built it uses only integers, of the sizes that firmware/core has in C. Times are ticks of a 32-bit timer
that wraps. Those named `*_fine` have 32 more bits, of fraction.
"""

from collections.abc import Sequence
from enum import StrEnum
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from bd_firmware_model.firmware.joining import Joiner
from bd_firmware_model.firmware.source import SymbolSource
from bd_firmware_model.protocol.schedule import FINE_BITS
from dsp.compiled.kernel import Flags, Indices, Record, expect_shape, kernel, subroutine
from dsp.waveform.access import chips, downlink
from dsp.waveform.numerology import GAP_SYMBOLS, Waveform
from dsp.waveform.tag.codec import Symbols

TICK_BITS = 32
TICK_MASK = 2**TICK_BITS - 1
FINE_MASK = 2 ** (TICK_BITS + FINE_BITS) - 1
NO_MARK = -1  # in place of a tick
MARKS_TO_SEND = 3  # two give the clock's rate, and the third shows that they were marks
MEMORY_MARKS = 16  # the trim is a straight line through about this many
COASTED_FRAMES = 1  # sent by the clock alone, where a mark is missed
SLEEP_FRAMES = 8
CLOCK_TOLERANCE_PERCENT = 12
_SHARE_BITS = 20  # of a place in the frame

Ticks = TypeVar("Ticks", int, Indices)


class State(StrEnum):
    SLEEP = "sleep"
    SEARCH = "search"
    TRIM = "trim"
    SEND = "send"


STATES = tuple(State)  # by the numbers that `_MEMORY` holds
_SLEEP, _SEARCH, _TRIM, _SEND = range(len(STATES))
_SETTINGS = ("symbol_ticks", "nominal_period_fine", "delay_fine")
_VARIABLES = (
    *("state", "listen_from", "deadline", "period_fine"),
    "marks",  # heard since the search, up to MEMORY_MARKS
    "missed",  # in a row
)
# `mark_fine` is where the next mark is expected. It is unsigned, so that it wraps with the timer.
_MEMORY = np.dtype([(name, "i8") for name in (*_SETTINGS, *_VARIABLES)] + [("mark_fine", "u8")])


class Program(NamedTuple):
    """What one tag's firmware is built with."""

    source: SymbolSource | Joiner
    symbol_units: int  # of its `Schedule`, on the address that its source starts with
    ticks_per_cycle: float  # nominal
    delay_ticks: float  # how late the hardware reports a mark
    now: int = 0  # the timer at power-on


class Bursts(NamedTuple):
    """A frame's work for the timer that drives the switch, for each tag that has planned one."""

    tags: Indices
    symbols: Symbols  # [tag, block]
    addresses: Indices  # [tag, (code, shift)]
    start: Indices  # [tag], a tick
    fraction_fine: Indices  # [tag], of a tick, after that
    unit_fine: Indices  # [tag], the length of one of the schedule's units


def unwrap(word: Ticks, near: Ticks) -> Ticks:
    """The number nearest to `near` whose low bits are `word`.

    >>> unwrap(5, 2**32 - 1) - 2**32, unwrap(2**32 - 1, 0)
    (5, -1)
    """
    half = TICK_MASK // 2 + 1
    return near + ((word - near + half) & TICK_MASK) - half


def frame_period_fine(waveform: Waveform, ticks_per_cycle: float) -> int:
    return round(ticks_per_symbol(waveform, ticks_per_cycle) * waveform.frame_symbols * 2**FINE_BITS)


def ticks_per_symbol(waveform: Waveform, ticks_per_cycle: float) -> float:
    return ticks_per_cycle * waveform.symbol_samples / waveform.fft_samples


class Firmwares:
    """Runs the programs of any number of tags.

    After each event, a tag listens from its tick in `listen_from` to a mark, or else to its tick in `deadlines`.
    In SLEEP it does not listen, and only waits for its deadline.

    Attributes:
        states, listen_from, deadlines: [tag]. A state is an index into STATES.
    """

    def __init__(self, waveform: Waveform, programs: Sequence[Program]) -> None:
        self._sources, self._blocks = [program.source for program in programs], waveform.blocks_per_frame
        self._frame_symbols, self._lead_symbols = waveform.frame_symbols, waveform.preamble_symbols - GAP_SYMBOLS
        self._joiners = {tag: source for tag, source in enumerate(self._sources) if isinstance(source, Joiner)}
        self._joins = np.array([tag in self._joiners for tag in range(len(programs))])
        self._addresses = np.array([source.address for source in self._sources], np.int64)
        self._units_per_shift = np.array([program.symbol_units for program in programs]) // abs(self._addresses[:, 1])
        to_next_mark = waveform.frame_samples + GAP_SYMBOLS * waveform.symbol_samples - chips.bit_centres(waveform)
        self._chip_shares = np.rint(to_next_mark / waveform.frame_samples * 2**_SHARE_BITS).astype(np.int64)
        self._memory = memory = np.zeros(len(programs), _MEMORY)
        for tag, program in zip(memory, programs, strict=True):
            tag["symbol_ticks"] = round(ticks_per_symbol(waveform, program.ticks_per_cycle))
            tag["nominal_period_fine"] = tag["period_fine"] = frame_period_fine(waveform, program.ticks_per_cycle)
            tag["delay_fine"] = round(program.delay_ticks * 2**FINE_BITS)
            tag["state"], tag["deadline"] = _SLEEP, program.now
        self.states, self.listen_from, self.deadlines = memory["state"], memory["listen_from"], memory["deadline"]
        self.on_events(np.arange(len(programs)), np.full(len(programs), NO_MARK))  # each starts as if it woke up

    def on_events(self, tags: Indices, ticks: Indices) -> Bursts:
        """Each of these tags has heard a mark during its tick, or with NO_MARK has reached its deadline."""
        expect_shape(self.states[tags].shape, ticks=ticks)
        memory, sources, blocks = self._memory, self._sources, self._blocks
        _run(memory, tags, ticks)
        states = self.states[tags]
        for tag in tags[states == _SEARCH].tolist():
            sources[tag].rewind()
        sending = tags[states == _SEND]
        taken = bytearray().join([sources[tag].take_bytes(blocks) for tag in sending.tolist()])
        symbols = np.frombuffer(taken, np.uint8).reshape(-1, blocks)
        if self._joiners:
            for tag in sending[symbols.any(axis=1)].tolist():
                self._addresses[tag] = sources[tag].address
        return self._plan(sending, symbols)

    def readers(self, tags: Indices) -> Indices:
        """Those of `tags` that read the downlink of the frame which they are in."""
        return tags[self._joins[tags] & (self.states[tags] == _SEND)]

    def chip_ticks(self, tags: Indices, near: Indices) -> Indices:
        """[tag, bit], when each looks at its comparator for that downlink, unwrapped to be `near` these ticks."""
        next_marks = unwrap((self._memory["mark_fine"][tags] >> FINE_BITS).astype(np.int64), near)
        ticks = np.multiply.outer(self._memory["period_fine"][tags] >> _SHARE_BITS, self._chip_shares)
        ticks >>= FINE_BITS
        return np.subtract(next_marks[:, None], ticks, out=ticks)

    def on_downlink(self, tags: Indices, bits: Flags) -> None:
        """What they saw, [tag, bit]. Give it after the next event, since a frame's orders hold from two frames on."""
        still_sending = self.states[tags] == _SEND
        airs = np.packbits(bits[still_sending], axis=1)
        for tag, air in zip(tags[still_sending].tolist(), airs.view(f"V{airs.shape[1]}").ravel().tolist(), strict=True):
            if heard := _decode(air):
                self._joiners[tag].hear(heard)

    def _plan(self, tags: Indices, symbols: Symbols) -> Bursts:
        delay_fine, period_fine, mark_fine = (
            self._memory[f"{name}_fine"][tags] for name in ("delay", "period", "mark")
        )
        addresses = self._addresses[tags]
        symbol_units = self._units_per_shift[tags] * abs(addresses[:, 1])
        unit_fine = period_fine // (self._frame_symbols * symbol_units)
        start_fine = mark_fine.view(np.int64) - period_fine + self._lead_symbols * symbol_units * unit_fine - delay_fine
        return Bursts(tags, symbols, addresses, start_fine >> FINE_BITS & TICK_MASK, start_fine & TICK_MASK, unit_fine)

    def trim_ppm(self, tag: int) -> float | None:
        """The error that a tag finds in its own clock."""
        if self.states[tag] != _SEND:
            return None
        return 1e6 * (self._memory["period_fine"].item(tag) / self._memory["nominal_period_fine"].item(tag) - 1)


_decode = lru_cache(maxsize=8)(downlink.decode)  # most tags hear the same bytes


@kernel
def _run(memories: Record, tags: Indices, ticks: Indices) -> None:
    """One event for each. One that ends in SEND has begun a frame, and one that ends in SEARCH has begun the search."""
    for row in range(len(tags)):
        tag = memories[tags[row]]
        nominal_period = tag.nominal_period_fine >> FINE_BITS
        tolerance = nominal_period * CLOCK_TOLERANCE_PERCENT // 100
        if ticks[row] != NO_MARK:
            _follow_mark(tag, ticks[row])
        elif tag.state == _SEND and tag.missed < COASTED_FRAMES:
            tag.missed += 1
        elif tag.state == _SEARCH:
            tag.state = _SLEEP
            tag.listen_from = tag.deadline = (tag.deadline + SLEEP_FRAMES * nominal_period) & TICK_MASK
        else:
            tag.state, tag.marks, tag.missed, tag.listen_from = _SEARCH, 0, 0, tag.deadline
            search_ticks = nominal_period + tolerance + (GAP_SYMBOLS + 1) * tag.symbol_ticks
            tag.deadline = (tag.deadline + search_ticks) & TICK_MASK
        if tag.state in (_TRIM, _SEND):
            _begin_frame(tag, tolerance if tag.marks == 1 else 0)


@subroutine
def _follow_mark(tag: Record, tick: int) -> None:
    heard_fine = np.uint64(2 * tick + 1) << np.uint64(FINE_BITS - 1)
    tag.marks = count = tag.marks + (tag.marks < MEMORY_MARKS)
    tag.missed = 0
    if count == 1:
        tag.mark_fine, tag.period_fine = heard_fine, tag.nominal_period_fine
    else:
        # An alpha-beta filter. With these gains it gives the least-squares line through `count` marks.
        error_fine = np.int64(heard_fine - tag.mark_fine)
        tag.mark_fine += np.uint64(error_fine * (4 * count - 2) // (count * (count + 1)))
        tag.period_fine += error_fine * 6 // (count * (count + 1))
    tag.state = _SEND if count >= MARKS_TO_SEND else _TRIM


@subroutine
def _begin_frame(tag: Record, margin_ticks: int) -> None:
    tag.mark_fine += np.uint64(tag.period_fine)
    # The mark needs 1.25 symbols of quiet before it and 0.5 after, so this takes it a quarter symbol either way.
    expected = np.int64(tag.mark_fine >> np.uint64(FINE_BITS))
    tag.listen_from = (expected - margin_ticks - tag.symbol_ticks * 3 // 2) & TICK_MASK
    tag.deadline = (expected + margin_ticks + tag.symbol_ticks * 3 // 4) & TICK_MASK
