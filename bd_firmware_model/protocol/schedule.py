"""When the switch changes state in a frame, in whole units that depend on no clock, or in a timer's ticks."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bd_firmware_model.protocol.assignment import widest_shift
from dsp.compiled.guard import guard
from dsp.compiled.kernel import Doubles, Floats, Indices, kernel, subroutine
from dsp.waveform.address import Address
from dsp.waveform.numerology import DATA_SYMBOLS, Waveform
from dsp.waveform.tag.codec import ABSORB, REFLECT, Symbols

FINE_BITS = 32  # of fraction, in a time that is named `*_fine`
ONE_FINE = 1 << FINE_BITS
TILE_CHIPS = 32  # the signs of so many fill a word

Words = NDArray[np.int32]

# Of each edge: its place in the tile; how many edges carry their rounding errors to it, and the sum of their places;
# its chip's bit in the signs; and its state in a chip of +1 and of -1.
_UNITS, _EARLIER_EDGES, _EARLIER_UNITS, _CHIP_BIT, _PLAIN_STATE, _INVERTED_STATE = range(6)


class Pattern(NamedTuple):
    """The edges of a tile of chips, which all tags with one shift and as many steps share."""

    tables: Words  # [phase, column, edge]. Each chip has as many edges; where it needs fewer, the last is repeated.
    phases: Indices  # [symbol - REFLECT, tile], which of them begins so
    signs: Words  # [code, tile], with a bit set for each chip of -1
    code_length: int
    symbol_units: int
    steps: int


class Schedule:
    """One tag's switch edges. A cycle of the shift is `fft_size * steps` units, so every edge falls on a whole unit.

    State 0 begins at the end of the CP: of each symbol (`restart`), or of the frame's first (`free`).
    A shift of s makes |s| cycles in a symbol's body. With the phase p = s t + lead in cycles, t in bodies from that
    start, the state is floor(steps p) mod steps: so a negative shift steps down, from the last state.
    A chip of -1 adds half a cycle to the lead. A symbol adds its quarter turns.
    While the tag absorbs, the switch is in state `steps`, the resting load.

    >>> units, states = Schedule(Waveform(), Address(1), steps=4).edges(np.uint8([REFLECT]))
    >>> units[:7].tolist(), states[:7].tolist()
    ([0, 32, 96, 160, 224, 288, 320], [3, 0, 1, 2, 3, 1, 2])
    >>> Schedule(Waveform(), Address(1, -1), steps=4).edges(np.uint8([REFLECT]))[1][:7].tolist()
    [0, 3, 2, 1, 0, 2, 1]
    """

    def __init__(self, waveform: Waveform, address: Address, steps: int) -> None:
        if not 0 <= address.code < len(waveform.chips):
            raise ValueError(f"code must be from 0 to {len(waveform.chips) - 1}, not {address.code}")
        if address.shift % 2 == 0 or abs(address.shift) > (widest := widest_shift(waveform.fft_size)):
            raise ValueError(f"the shift must be odd, from -{widest} to {widest}, not {address.shift}")
        self.steps, self.code, self.shift = steps, address.code, address.shift
        self.pattern = _pattern(waveform, address.shift, steps)
        self.symbol_units, self._waveform = self.pattern.symbol_units, waveform

    def edges(self, symbols: Symbols, unit_fine: int = ONE_FINE, fraction_fine: int = 0) -> tuple[Indices, Indices]:
        """(ticks, states), each [edge], for one symbol in each block. Unless the timer is given, a tick is a unit.

        Args:
            unit_fine: the length of a unit, in ticks.
            fraction_fine: how far after tick 0 the first block's CP starts.
        """
        return _list_edges(self.pattern, self.code, symbols, unit_fine, fraction_fine)

    def to_samples(self, units: Indices) -> Doubles:
        """The times of `units` by a perfect clock."""
        return units * self._waveform.oversampling / (self.steps * abs(self.shift))


@lru_cache(maxsize=32)
def _pattern(waveform: Waveform, shift: int, steps: int) -> Pattern:
    step_units, cp_units = waveform.fft_size, waveform.cp_length * steps * abs(shift)
    symbol_units, cycle_units = step_units * steps * abs(shift) + cp_units, step_units * steps
    run_on = symbol_units * (waveform.shift == "free")
    leads = np.sign(shift) * (np.arange(4) * cycle_units // 4)
    starts = np.add.outer(leads - cp_units, run_on * np.arange(0, DATA_SYMBOLS, TILE_CHIPS)) % cycle_units
    firsts, phases = np.unique(starts, return_inverse=True)
    chips = np.arange(TILE_CHIPS)[:, None]
    first_steps, into_step = np.divmod(firsts[:, None, None] + run_on * chips, step_units)  # [phase, chip, 1]
    last_edges = (symbol_units + into_step - 1) // step_units
    edges = np.minimum(np.arange(last_edges.max() + 1), last_edges)  # [phase, chip, edge]
    units = chips * symbol_units + np.maximum(edges * step_units - into_step, 0)
    # The edge that opens a chip lies in the CP, which the receiver drops, so its error is not carried.
    earlier_edges = np.maximum(edges - 1, 0)
    earlier_units = np.take_along_axis(np.cumsum(units, -1) - units[..., :1], earlier_edges, -1)
    plain = (first_steps + edges if shift > 0 else -1 - first_steps - edges) % steps
    columns = np.broadcast_arrays(units, earlier_edges, earlier_units, 1 << chips, plain, (plain + steps // 2) % steps)
    tables = np.stack(columns, 1).astype(np.int32).reshape(len(firsts), len(columns), -1)
    inverted = np.tile(waveform.chips < 0, waveform.blocks_per_frame)
    signs = np.packbits(inverted, axis=1, bitorder="little").copy().view("<i4")
    return Pattern(tables, phases.reshape(starts.shape), signs, waveform.code_length, symbol_units, steps)


@subroutine
def most_edges(pattern: Pattern, chips: int) -> int:
    return chips * (pattern.tables.shape[2] // TILE_CHIPS + 1)


@subroutine
def find_edges(
    pattern: Pattern,
    code: int,
    symbols: Symbols,
    unit_fine: int,
    fraction_fine: int,
    first_chip: int,
    stop_chip: int,
    units: Words,
    errors: Floats,
    states: Words,
) -> int:
    """The edges in these chips of a frame, from a tile's first on. Returns how many. Some leave the state as it is.

    Fills in each one's `units` from the first chip, how many ticks later than that it falls, and its state.

    Within a chip, an edge takes up the rounding error of the one before. The echo's phase follows the mean of a chip's
    edges, and rounded one by one they can all err the same way, in a pattern that turns one code into another.
    So what is left over before an edge is the fraction of the sum of the earlier ones' exact times.
    """
    tables, phases, signs, code_length, symbol_units, steps = pattern
    u, i, per_chip, run = np.uint64, np.int32, tables.shape[2] // TILE_CHIPS, min(code_length, TILE_CHIPS)
    count = 0
    for chip in range(first_chip, stop_chip, run):
        block, tile = chip // code_length, chip // TILE_CHIPS
        if symbols[block] == ABSORB:
            continue
        table, first = tables[phases[symbols[block] - REFLECT & 3, tile]], chip % TILE_CHIPS * per_chip
        tile_units, sign_bits = tile * TILE_CHIPS * symbol_units, signs[code, tile]
        # In 32 bits, a time keeps only its fraction of a tick, from -1/2 to 1/2.
        start, unit = i(fraction_fine + tile_units * unit_fine), i(unit_fine)
        for edge in range(u(run * per_chip)):
            at, to = u(first) + edge, u(count) + edge
            rest = i(table[_EARLIER_EDGES, at] * start) + i(table[_EARLIER_UNITS, at] * unit)
            next_rest = i(rest) + i(table[_UNITS, at] * unit) + start
            units[to] = table[_UNITS, at] + (tile_units - first_chip * symbol_units)
            errors[to] = (np.float32(i(rest)) - np.float32(i(next_rest))) * np.float32(1 / ONE_FINE)
            plain, inverted = table[_PLAIN_STATE, at], table[_INVERTED_STATE, at]
            states[to] = inverted if i(table[_CHIP_BIT, at] & sign_bits) else plain
        count += run * per_chip
        if (chip + run) % code_length == 0 and (block + 1 == len(symbols) or symbols[block + 1] == ABSORB):
            units[count], states[count] = (chip + run - first_chip) * symbol_units, steps
            errors[count] = -i(fraction_fine + (chip + run) * symbol_units * unit_fine) / ONE_FINE
            count += 1
    return count


@kernel
def _list_edges(
    pattern: Pattern, code: int, symbols: Symbols, unit_fine: int, fraction_fine: int
) -> tuple[Indices, Indices]:
    chips = len(symbols) * pattern.code_length
    guard(chips <= DATA_SYMBOLS)
    room, count, held = most_edges(pattern, chips), 0, pattern.steps
    units, errors, found = np.empty(room, np.int32), np.empty(room, np.float32), np.empty(room, np.int32)
    ticks, states = np.empty(room, np.int64), np.empty(room, np.int64)
    for edge in range(find_edges(pattern, code, symbols, unit_fine, fraction_fine, 0, chips, units, errors, found)):
        ticks[count] = np.rint((fraction_fine + units[edge] * unit_fine) / ONE_FINE + errors[edge])
        states[count], count, held = found[edge], count + (found[edge] != held), found[edge]
    return ticks[:count], states[:count]
