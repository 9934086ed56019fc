"""When the switch changes state in a frame, in whole units that depend on no clock, or in a timer's ticks."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bd_firmware_model.protocol.assignment import widest_shift
from dsp.compiled.eight import WIDTH, store
from dsp.compiled.guard import guard
from dsp.compiled.kernel import Doubles, Floats, Indices, kernel, subroutine
from dsp.compiled.pool import aligned_zeros
from dsp.compiled.words import Words, load_words, store_words, to_floats
from dsp.waveform.address import Address
from dsp.waveform.numerology import DATA_SYMBOLS, Waveform
from dsp.waveform.tag.codec import ABSORB, REFLECT, Symbols

FINE_BITS = 32  # of fraction, in a time that is named `*_fine`
ONE_FINE = 1 << FINE_BITS
TILE_CHIPS = 32  # the signs of so many fill a word

# Of each edge: its place in the tile, in units, and again as whole samples and 2^-31 of one; how many edges carry their
# rounding errors to it, and the sum of their places; what moves its chip's bit to the top of the signs; its state in a
# chip of +1, and the bits that a chip of -1 flips in that.
_UNITS, _SAMPLE, _PAST_SAMPLE, _EARLIER_EDGES, _EARLIER_UNITS, _SIGN_FACTOR, _STATE, _FLIPS = range(8)


class Pattern(NamedTuple):
    """The edges of a tile of chips, which all tags with one shift and as many steps share."""

    tables: Words  # [phase, column, edge]. Each chip has as many edges; where it needs fewer, the last is repeated.
    phases: Indices  # [symbol - REFLECT, tile], which of them begins so
    signs: Words  # [code, tile], with a bit set for each chip of -1
    code_length: int
    symbol_units: int
    steps: int
    unit_samples: float
    most_edges: int  # in a tile, with a vector to spare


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

    def edges(
        self, symbols: Symbols, unit_fine: int = ONE_FINE, fraction_fine: int = 0, *, only_changes: bool = True
    ) -> tuple[Indices, Indices]:
        """(ticks, states), each [edge], for one symbol in each block. Unless the timer is given, a tick is a unit.

        Args:
            unit_fine: the length of a unit, in ticks.
            fraction_fine: how far after tick 0 the first block's CP starts.
            only_changes: leave out those that keep the state, as where a chip opens in the last one's.
        """
        return _list_edges(self.pattern, self.code, symbols, unit_fine, fraction_fine, only_changes)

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
    flips = plain ^ (plain + steps // 2) % steps
    whole, past = np.divmod(units * waveform.oversampling, steps * abs(shift))
    samples = whole, past * 2**31 // (steps * abs(shift))
    columns = np.broadcast_arrays(units, *samples, earlier_edges, earlier_units, 2**31 >> chips, plain, flips)
    count = TILE_CHIPS * edges.shape[-1]
    tables = aligned_zeros((len(firsts), len(columns), count + WIDTH), np.int32)
    tables[..., :count] = np.stack(columns, 1).reshape(len(firsts), len(columns), count)
    inverted = np.tile(waveform.chips < 0, waveform.blocks_per_frame)
    signs = np.packbits(inverted, axis=1, bitorder="little").copy().view("<i4")
    sizes = waveform.code_length, symbol_units, steps, waveform.symbol_samples / symbol_units
    return Pattern(tables, phases.reshape(starts.shape), signs, *sizes, count + TILE_CHIPS + WIDTH)


@subroutine
def find_edges(
    pattern: Pattern,
    code: int,
    symbols: Symbols,
    unit_fine: int,
    start_fine: int,
    tile: int,
    count: int,
    samples: Floats,
    rests: Floats,
    states: Words,
) -> int:
    """The edges in a tile of a frame, which begins at `start_fine`. Some leave the state as it is.

    From place `count` on, it fills in each one's state, and its time from that beginning if the trim is exact: as whole
    `samples` and a small rest, which 32 bits hold precisely. That includes the rounding to a tick. Returns the count.

    Within a chip, an edge takes up the rounding error of the one before. The echo's phase follows the mean of a chip's
    edges, and rounded one by one they can all err the same way, in a pattern that turns one code into another.
    So what is left over before an edge is the fraction of the sum of the earlier ones' exact times.
    """
    tables, phases, signs, code_length, symbol_units, steps, unit_samples, _ = pattern
    column, run = tables.shape[2], code_length if code_length < TILE_CHIPS else TILE_CHIPS
    per_chip, sign_bits, fine_samples = column // TILE_CHIPS, signs[code, tile], unit_samples / unit_fine
    chip, block = 0, tile * TILE_CHIPS // code_length
    while chip < TILE_CHIPS and block < len(symbols):
        if symbols[block] != ABSORB:
            first = phases[symbols[block] - REFLECT & 3, tile] * tables.shape[1] * column + chip * per_chip
            for edge in range(0, run * per_chip, WIDTH):
                at = first + edge
                # In 32 bits, a time keeps only its fraction of a tick, from -1/2 to 1/2.
                carried = load_words(tables, at + _EARLIER_EDGES * column) * start_fine
                carried = carried + load_words(tables, at + _EARLIER_UNITS * column) * unit_fine
                left = carried + load_words(tables, at + _UNITS * column) * unit_fine + start_fine
                rest = to_floats(load_words(tables, at + _PAST_SAMPLE * column)) * 2.0**-31
                store(samples, count + edge, to_floats(load_words(tables, at + _SAMPLE * column)))
                store(rests, count + edge, rest + (to_floats(carried) - to_floats(left)) * fine_samples)
                inverted = load_words(tables, at + _SIGN_FACTOR * column) * sign_bits >> 31
                flips = load_words(tables, at + _FLIPS * column) & inverted
                store_words(states, count + edge, load_words(tables, at + _STATE * column) ^ flips)
            count += run * per_chip
            ends_block = tile * TILE_CHIPS + chip + run == (block + 1) * code_length
            if ends_block and (block + 1 == len(symbols) or symbols[block + 1] == ABSORB):
                units = (chip + run) * symbol_units
                samples[count], states[count] = units * unit_samples, steps
                rests[count] = -np.int32(start_fine + units * unit_fine) * fine_samples
                count += 1
        chip, block = chip + run, block + 1
    return count


@kernel
def _list_edges(
    pattern: Pattern, code: int, symbols: Symbols, unit_fine: int, fraction_fine: int, only_changes: bool
) -> tuple[Indices, Indices]:
    tiles = (len(symbols) * pattern.code_length + TILE_CHIPS - 1) // TILE_CHIPS
    guard(tiles * TILE_CHIPS <= DATA_SYMBOLS)
    room, count, held = pattern.most_edges, 0, pattern.steps
    samples, rests, found = np.empty(room, np.float32), np.empty(room, np.float32), np.empty(room, np.int32)
    ticks, states = np.empty(tiles * room, np.int64), np.empty(tiles * room, np.int64)
    for tile in range(tiles):
        start_fine = fraction_fine + tile * TILE_CHIPS * pattern.symbol_units * unit_fine
        for edge in range(find_edges(pattern, code, symbols, unit_fine, start_fine, tile, 0, samples, rests, found)):
            units = (np.float64(samples[edge]) + rests[edge]) / pattern.unit_samples
            ticks[count] = np.rint((start_fine + units * unit_fine) / ONE_FINE)
            states[count], count, held = found[edge], count + (found[edge] != held or not only_changes), found[edge]
    return ticks[:count], states[:count]
