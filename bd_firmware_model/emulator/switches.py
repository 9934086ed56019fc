"""From the bursts that the firmware plans to switch edges in true time, and on to the renderer."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bd_firmware_model.emulator.device import ModelledDevice
from bd_firmware_model.emulator.render import WINDOW, Edges, Renderer, Tallies, add_edges
from bd_firmware_model.firmware.program import Bursts
from bd_firmware_model.hardware.oscillator import Oscillators, clock_line
from bd_firmware_model.protocol.schedule import FINE_BITS, ONE_FINE, TILE_CHIPS, Pattern, Words, find_edges, most_edges
from dsp.compiled.kernel import Doubles, Floats, Indices, Record, Samples, kernel, select, subroutine
from dsp.compiled.simd import WIDTH, clip, fill, floor, load, store
from dsp.waveform.address import Address
from dsp.waveform.numerology import DATA_SYMBOLS

_SLOW = -1  # a kind of tag


class _SwitchTable(NamedTuple):
    """What the kernel needs of each device. Each is [tag, ...]."""

    indices: Indices  # in the renderer
    lead_samples: Doubles
    reflections: Samples
    gains: Floats  # this and the next are its `Knots`
    windows: Record
    states: Words  # after its last edge
    transitions: Indices


class Switches:
    """Those of `devices`, whose keys are their indices in the renderer.

    A call from Python for each tag would cost more than its edges do. So one kernel finds, times and renders those of
    all. Only a slow switch, whose every edge becomes several, goes through its device.

    Attributes:
        transitions: [tag], so far.
    """

    def __init__(self, devices: Mapping[int, ModelledDevice], oscillators: Oscillators, renderer: Renderer) -> None:
        self._devices, self._oscillators, self._renderer = list(devices.items()), oscillators, renderer
        tags = list(devices.values())
        self.transitions = np.zeros(len(tags), np.int64)
        self._addresses = np.array([tag.address for tag in tags], np.int64)
        self._kinds = np.array([_kind_of(tag) for tag in tags])
        self._gains_until = np.full(len(tags), -np.inf)  # the last sample that the table's gains reach
        self._table = _SwitchTable(
            indices=np.array(list(devices)),
            lead_samples=np.array([tag.lead_samples for tag in tags]),
            reflections=np.zeros((len(tags), max(len(tag.reflections) for tag in tags)), np.complex64),
            gains=np.zeros((len(tags), len(renderer.ring), 1, WIDTH), np.float32),
            windows=np.zeros(len(tags), WINDOW),
            states=np.array([tag.schedule.steps for tag in tags], np.int32),
            transitions=self.transitions,
        )
        self.read_levels()

    def read_levels(self) -> None:
        """Call it after a device's level has changed."""
        for row, (_, device) in zip(self._table.reflections, self._devices, strict=True):
            row[: len(device.reflections)] = device.reflections

    def send(self, bursts: Bursts) -> None:
        """Their starts are by the oscillators' counts, which do not wrap."""
        for row in (bursts.addresses != self._addresses[bursts.tags]).any(axis=1).nonzero()[0].tolist():
            self._tune(bursts.tags.item(row), Address(*bursts.addresses[row].tolist()))
        kinds = self._kinds[bursts.tags] * bursts.symbols.any(axis=1)  # 0 for a silent one
        for kind in set(kinds.tolist()) - {0}:
            rows = (kinds == kind).nonzero()[0]
            if kind != _SLOW:
                self._send_alike(bursts if len(rows) == len(kinds) else select(bursts, rows))
            else:
                for row in rows.tolist():
                    self._send_slowly(select(bursts, row))

    def _send_alike(self, bursts: Bursts) -> None:
        """Of tags that share a pattern."""
        tags, renderer = bursts.tags, self._renderer
        pattern = self._devices[tags[0]][1].schedule.pattern
        lengths = DATA_SYMBOLS * pattern.symbol_units * bursts.unit_fine >> FINE_BITS
        spans = self._oscillators.times_of(tags, np.array([bursts.start, bursts.start + lengths + 2]).T.copy())
        renderer.check_times(spans)
        for row in (spans[:, 1] > self._gains_until[tags]).nonzero()[0].tolist():
            self._read_gains(tags.item(row), *spans[row].tolist())
        edges = Edges.room_for(most_edges(pattern, TILE_CHIPS) + WIDTH, self._table.reflections.shape[1])
        _send(bursts, pattern, self._table, self._oscillators.maps, edges, renderer.held, renderer.ring)

    def _send_slowly(self, burst: Bursts) -> None:
        index, device = self._devices[burst.tags]
        ticks, states = device.schedule.edges(burst.symbols, int(burst.unit_fine), int(burst.fraction_fine))
        (times,) = self._oscillators.times_of(burst.tags[None], burst.start + ticks[None])
        self.transitions[burst.tags] += len(ticks)
        device.render(self._renderer, index, times, states)

    def _tune(self, tag: int, address: Address) -> None:
        table, (_, device) = self._table, self._devices[tag]
        device.tune(address)
        self._addresses[tag], table.lead_samples[tag] = address, device.lead_samples
        self._kinds[tag] = _kind_of(device)

    def _read_gains(self, tag: int, start: float, stop: float) -> None:
        knots, table = self._devices[tag][1].links.knots(start, stop), self._table
        count = knots.lanes.shape[1]
        if (missing := count - table.gains.shape[2]) > 0:
            self._table = table = table._replace(gains=np.pad(table.gains, ((0, 0), (0, 0), (0, missing), (0, 0))))
        table.gains[tag, :, :count], table.windows[tag] = knots.lanes, knots.window
        self._gains_until[tag] = knots.last_sample


def _kind_of(device: ModelledDevice) -> int:
    """Tags of one kind are sent together."""
    return _SLOW if device.transition_samples else id(device.schedule.pattern)


@kernel
def _send(
    bursts: Bursts, pattern: Pattern, table: _SwitchTable, clocks: Record, edges: Edges, held: Floats, ring: Tallies
) -> None:
    """All tags go through a tile before the next, so that its rows of the ring stay in the cache."""
    ticks, errors, states, units, _ = edges  # its room serves these first
    for first in range(0, DATA_SYMBOLS, TILE_CHIPS):
        for row in range(len(bursts.tags)):
            tag, unit_fine, fraction_fine = bursts.tags[row], bursts.unit_fine[row], bursts.fraction_fine[row]
            code, symbols, stop = bursts.addresses[row, 0], bursts.symbols[row], first + TILE_CHIPS
            count = find_edges(pattern, code, symbols, unit_fine, fraction_fine, first, stop, units, errors, states)
            if not count:
                continue
            first_fine = fraction_fine + first * pattern.symbol_units * unit_fine
            unit, fraction = np.float32(unit_fine / ONE_FINE), np.float32((first_fine & ONE_FINE - 1) / ONE_FINE)
            for edge in range(count):
                ticks[edge] = np.rint(np.float32(units[edge]) * unit + (fraction + errors[edge]))
            transitions = np.int32(states[0] != table.states[tag])
            for edge in range(count - 1):
                transitions = np.int32(transitions + (states[edge] != states[edge + 1]))
            table.states[tag] = states[count - 1]
            table.transitions[tag] += transitions
            start = bursts.start[row] + (first_fine >> FINE_BITS)
            origin = _time_edges(clocks[tag], start, table.lead_samples[tag], edges.places, edges.fractions, count)
            reflections, own = table.reflections[tag], held[table.indices[tag]]
            add_edges(edges, count, origin, reflections, table.gains[tag], table.windows[tag], own, ring)


@subroutine
def _time_edges(clock: Record, start: int, lead_samples: float, places: Floats, fractions: Floats, count: int) -> int:
    """Turn `places` from ticks after `start` into samples, and fill `fractions`. Returns their origin."""
    time, per_tick, last_tick = clock_line(clock, float(start))
    origin, knot_tick = int(time), last_tick - start
    zero = time - origin + 0.5 - lead_samples
    store(places, count, fill(places[count - 1]))
    for at in range(0, count, WIDTH):
        ticks = load(places, at)
        times = ticks * per_tick + zero
        while places[np.uint64(at + WIDTH - 1)] > knot_tick:  # the line bends there
            _, rate, last_tick = clock_line(clock, last_tick + 1)
            times += clip(ticks - knot_tick, 0.0, np.inf) * (rate - per_tick)
            zero, per_tick, knot_tick = zero - (rate - per_tick) * knot_tick, rate, last_tick - start
        store(places, at, times)
        store(fractions, at, times - floor(times))
    return origin
