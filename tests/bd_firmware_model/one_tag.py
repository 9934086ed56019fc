"""One tag's firmware, event by event, as the C core is driven."""

from typing import NamedTuple

import numpy as np

from bd_firmware_model.firmware.program import NO_MARK, STATES, TICK_MASK, Firmwares, Program


class Burst(NamedTuple):
    ticks: np.ndarray
    states: np.ndarray


class OneFirmware:
    def __init__(self, waveform, schedule, source, *timing):
        self._schedule = schedule
        self._all = Firmwares(waveform, [Program(source, schedule.symbol_units, *timing)])

    state = property(lambda self: STATES[self._all.states[0]])
    listen_from = property(lambda self: self._all.listen_from.item())
    deadline = property(lambda self: self._all.deadlines.item())
    trim_ppm = property(lambda self: self._all.trim_ppm(0))

    def on_mark(self, tick):
        bursts = self._all.on_events(np.array([0]), np.array([tick]))
        if not len(bursts.tags):
            return None
        ticks, states = self._schedule.edges(bursts.symbols[0], bursts.unit_fine[0], bursts.fraction_fine[0])
        return Burst((bursts.start[0] + ticks) & TICK_MASK, states)

    def on_deadline(self):
        return self.on_mark(NO_MARK)
