"""When the switch changes state in a frame, in whole units that do not depend on any clock."""

import numpy as np

from bd_firmware_model.protocol.codec import ABSORB, REFLECT, Symbols
from dsp.compiled.kernel import Doubles, Flags, Indices, kernel
from dsp.waveform.address import Address
from dsp.waveform.codes import hadamard
from dsp.waveform.numerology import Waveform


class Schedule:
    """One tag's switch edges. A cycle of the shift is `fft_size * steps` units, so every edge falls on a whole unit.

    State 0 begins at the end of the CP: of each symbol (`restart`), or of the frame's first (`free`).
    A chip of -1 adds half a cycle. A symbol adds its quarter turns.
    While the tag absorbs, the switch is in state `steps`, the resting load.

    >>> units, states = Schedule(Waveform(), Address(1), steps=4).edges(np.uint8([REFLECT]))
    >>> units[:7].tolist(), states[:7].tolist()
    ([0, 32, 96, 160, 224, 288, 320], [3, 0, 1, 2, 3, 1, 2])
    """

    def __init__(self, waveform: Waveform, address: Address, steps: int) -> None:
        if not 0 <= address.code < waveform.code_length or address.shift != 1:
            raise ValueError(
                f"code must be from 0 to {waveform.code_length - 1}, with a shift of 1, not {address.name}"
            )
        self.steps = steps
        self.symbol_units = (waveform.fft_size + waveform.cp_length) * steps
        self._waveform = waveform
        self._inverted = hadamard(waveform.code_length)[address.code] < 0

    def edges(self, symbols: Symbols) -> tuple[Indices, Indices]:
        """(units, states), each [edge], for one symbol in each block. Unit 0 is the start of the first block's CP."""
        waveform = self._waveform
        return _edges(
            symbols, self._inverted, self.steps, waveform.fft_size, waveform.cp_length, waveform.shift == "free"
        )

    def to_samples(self, units: Indices) -> Doubles:
        """The times of `units` by a perfect clock."""
        return units * self._waveform.oversampling / self.steps


@kernel
def _edges(
    symbols: Symbols, inverted: Flags, steps: int, fft_size: int, cp_length: int, free: bool
) -> tuple[Indices, Indices]:
    chips, symbol_units = len(inverted), (fft_size + cp_length) * steps
    most = len(symbols) * (chips * (symbol_units // fft_size + 2) + 1)
    units, states = np.empty(most, np.int64), np.empty(most, np.int64)
    count, held = 0, steps
    for block in range(len(symbols)):
        if symbols[block] == ABSORB:
            continue
        lead = (int(symbols[block]) - REFLECT) * fft_size * steps // 4
        for chip in range(chips):
            start = (block * chips + chip) * symbol_units
            step, into_step = divmod((start if free else 0) + lead - cp_length * steps, fft_size)
            state = (step + (steps // 2 if inverted[chip] else 0)) % steps
            time = start - into_step
            while time < start + symbol_units:
                if state != held:
                    units[count], states[count], held = max(time, start), state, state
                    count += 1
                time += fft_size
                state = state + 1 if state + 1 < steps else 0
        if block + 1 == len(symbols) or symbols[block + 1] == ABSORB:
            units[count], states[count], held = (block + 1) * chips * symbol_units, steps, steps
            count += 1
    return units[:count], states[:count]
