"""When the switch changes state in a frame, in whole units that depend on no clock, or in a timer's ticks."""

import numpy as np

from bd_firmware_model.protocol.assignment import widest_shift
from dsp.compiled.kernel import Doubles, Flags, Indices, Record, kernel, record
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.codec import ABSORB, REFLECT, Symbols

FINE_BITS = 32  # of fraction, in a time that is named `*_fine`
ONE_FINE = 1 << FINE_BITS
_HALF_FINE = ONE_FINE // 2
_LAYOUT = np.dtype([(name, "i8") for name in ("steps", "shift", "fft_size", "cp_length", "symbol_units", "free")])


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
        self.steps, self.shift = steps, address.shift
        self.symbol_units = (waveform.fft_size + waveform.cp_length) * steps * abs(address.shift)
        self._waveform = waveform
        self.inverted = waveform.chips[address.code] < 0
        self.layout = record(  # for kernels
            _LAYOUT,
            steps=steps,
            shift=self.shift,
            fft_size=waveform.fft_size,
            cp_length=waveform.cp_length,
            symbol_units=self.symbol_units,
            free=waveform.shift == "free",
        )

    def edges(self, symbols: Symbols, unit_fine: int = ONE_FINE, fraction_fine: int = 0) -> tuple[Indices, Indices]:
        """(ticks, states), each [edge], for one symbol in each block. Unless the timer is given, a tick is a unit.

        Args:
            unit_fine: the length of a unit, in ticks.
            fraction_fine: how far after tick 0 the first block's CP starts.
        """
        return find_edges(symbols, self.inverted, self.layout, unit_fine, fraction_fine)

    def to_samples(self, units: Indices) -> Doubles:
        """The times of `units` by a perfect clock."""
        return units * self._waveform.oversampling / (self.steps * abs(self.shift))


@kernel
def find_edges(
    symbols: Symbols, inverted: Flags, layout: Record, unit_fine: int, fraction_fine: int
) -> tuple[Indices, Indices]:
    """`Schedule.edges`, given a schedule's attributes of these names.

    Within a symbol, an edge takes up the rounding error of the one before. The echo's phase follows the mean of a
    symbol's edges, and rounded one by one they can all err the same way, in a pattern that turns one code into another.
    """
    steps, shift, fft_size, symbol_units = layout.steps, layout.shift, layout.fft_size, layout.symbol_units
    chips, cp_units, free = len(inverted), layout.cp_length * steps * abs(shift), layout.free != 0
    most = len(symbols) * (chips * (symbol_units // fft_size + 2) + 1)
    ticks, states = np.empty(most, np.int64), np.empty(most, np.int64)
    count, held, step_fine = np.uint64(0), steps, fft_size * unit_fine
    cycle = np.empty(2 * steps + symbol_units // fft_size + 2, np.int64)  # the state in each step
    for step in range(len(cycle)):
        cycle[step] = (step if shift > 0 else -1 - step) % steps if step < steps else cycle[step - steps]
    for block in range(len(symbols)):
        if symbols[block] == ABSORB:
            continue
        lead = (int(symbols[block]) - REFLECT) * fft_size * steps // 4
        plain = into_step = later_edges = 0
        for chip in range(chips):
            start = (block * chips + chip) * symbol_units
            if free or not chip:  # otherwise each symbol begins as the one before, and divisions are slow
                step, into_step = divmod((start if free else 0) + (lead if shift > 0 else -lead) - cp_units, fft_size)
                plain, later_edges = step % steps, (symbol_units + into_step - 1) // fft_size
            first = np.uint64(plain + inverted[chip] * (steps // 2))
            # The edge that opens a symbol lies in the CP, which the receiver drops, so its error is not carried.
            ticks[count], states[count] = (fraction_fine + start * unit_fine + _HALF_FINE) >> FINE_BITS, cycle[first]
            count += np.uint64(cycle[first] != held)  # no branch: the code's chips would defeat its prediction
            exact_fine, rest_fine = fraction_fine + (start - into_step) * unit_fine, _HALF_FINE
            for later in range(np.uint64(later_edges)):
                exact_fine += step_fine
                wanted_fine, held = exact_fine + rest_fine, cycle[first + later + np.uint64(1)]
                ticks[count + later], states[count + later] = wanted_fine >> FINE_BITS, held
                rest_fine = wanted_fine & (ONE_FINE - 1)
            count += np.uint64(later_edges)
        if block + 1 == len(symbols) or symbols[block + 1] == ABSORB:
            end_fine = fraction_fine + (block + 1) * chips * symbol_units * unit_fine
            ticks[count], states[count], held = (end_fine + _HALF_FINE) >> FINE_BITS, steps, steps
            count += np.uint64(1)
    return ticks[:count], states[:count]
