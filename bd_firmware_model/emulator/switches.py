"""From the bursts that the firmware plans to switch edges in true time, and on to the renderer."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bd_firmware_model.emulator.device import ModelledDevice
from bd_firmware_model.emulator.render import WINDOW, Edges, Renderer, add_edges
from bd_firmware_model.firmware.program import Bursts
from bd_firmware_model.hardware.oscillator import OFFSET_KNOTS, Oscillators, clock_offsets
from bd_firmware_model.protocol.schedule import FINE_BITS, ONE_FINE, TILE_CHIPS, Pattern, find_edges
from dsp.compiled.eight import WIDTH, load, store
from dsp.compiled.kernel import Floats, Indices, Record, Samples, lean_kernel, select, subroutine
from dsp.compiled.simd import floor
from dsp.compiled.words import Words, pick, store_words, truncate
from dsp.waveform.address import Address
from dsp.waveform.numerology import DATA_SYMBOLS

_SLOW = -1  # a kind of tag
# For the cache's sake, a group of tags is timed through a tile, and then rendered a strip of edges at a time.
_GROUP_TAGS, _STRIP_EDGES = 8, 112  # empirical
_TILES = DATA_SYMBOLS // TILE_CHIPS
_KNOTS = np.arange(WIDTH, dtype=np.float32)
_SWITCH = np.dtype(
    [
        ("index", "i8"),  # in the renderer
        ("lead_samples", "f8"),
        ("window", WINDOW),  # of its `Knots`
        ("state", "i8"),  # after its last edge
        ("transitions", "i8"),
        # For each tile of its frame, what `clock_offsets` gives:
        ("origins", "i8", _TILES),
        ("first_knots", "f8", _TILES),
        ("offsets", "f4", (_TILES, OFFSET_KNOTS)),
        ("per_sample", "f8"),  # knots
        ("stop_edge", "i8"),  # in the present tile
    ]
)


class _SwitchTable(NamedTuple):
    """What the kernel needs of each device. Each is [tag, ...]."""

    switches: Record
    clocks: Record
    reflections: Samples
    gains: Floats  # of its `Knots`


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
        switches = np.zeros(len(tags), _SWITCH)
        switches["index"], switches["state"] = list(devices), [tag.schedule.steps for tag in tags]
        switches["lead_samples"], self.transitions = [tag.lead_samples for tag in tags], switches["transitions"]
        self._addresses = np.array([tag.address for tag in tags], np.int64)
        self._kinds = np.array([_kind_of(tag) for tag in tags])
        self._gains_until = np.full(len(tags), -np.inf)  # the last sample that the table's gains reach
        reflections = np.zeros((len(tags), max(len(tag.reflections) for tag in tags)), np.complex64)
        gains = np.zeros((len(tags), len(renderer.ring), 1, WIDTH), np.float32)
        self._table, self._edges = _SwitchTable(switches, oscillators.maps, reflections, gains), Edges.room_for(0, 0)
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
                rows = rows[bursts.symbols[rows, 0].argsort()]  # those with one symbol read the same table
                self._send_alike(bursts if len(rows) == len(kinds) <= _GROUP_TAGS else select(bursts, rows))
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
        if len(self._edges.places) < (room := _GROUP_TAGS * pattern.most_edges):
            self._edges = Edges.room_for(room, self._table.reflections.shape[1])
        _send(bursts, pattern, self._table, self._edges, renderer.held, renderer.ring)

    def _send_slowly(self, burst: Bursts) -> None:
        index, device = self._devices[burst.tags]
        # Like `_send`, it brings a moving gain up to date also where a chip opens and the switch stays as it is.
        timer = int(burst.unit_fine), int(burst.fraction_fine)
        ticks, states = device.schedule.edges(burst.symbols, *timer, only_changes=False)
        (times,) = self._oscillators.times_of(burst.tags[None], burst.start + ticks[None])
        self.transitions[burst.tags] += 1 + np.count_nonzero(states[1:] != states[:-1])
        device.render(self._renderer, index, times, states)

    def _tune(self, tag: int, address: Address) -> None:
        table, (_, device) = self._table, self._devices[tag]
        device.tune(address)
        self._addresses[tag], table.switches["lead_samples"][tag] = address, device.lead_samples
        self._kinds[tag] = _kind_of(device)

    def _read_gains(self, tag: int, start: float, stop: float) -> None:
        knots, table = self._devices[tag][1].links.knots(start, stop), self._table
        count = knots.lanes.shape[1]
        if (missing := count - table.gains.shape[2]) > 0:
            self._table = table = table._replace(gains=np.pad(table.gains, ((0, 0), (0, 0), (0, missing), (0, 0))))
        table.gains[tag, :, :count], table.switches["window"][tag] = knots.lanes, knots.window
        self._gains_until[tag] = knots.last_sample


def _kind_of(device: ModelledDevice) -> int:
    """Tags of one kind are sent together."""
    return _SLOW if device.transition_samples else id(device.schedule.pattern)


@lean_kernel
def _send(bursts: Bursts, pattern: Pattern, table: _SwitchTable, edges: Edges, held: Words, ring: Words) -> None:
    tags, room, tile_units = bursts.tags, pattern.most_edges, TILE_CHIPS * pattern.symbol_units
    for row in range(len(tags)):  # a loop of its own, so that each clock is fetched from memory just once
        switch, clock, unit_fine = table.switches[tags[row]], table.clocks[tags[row]], bursts.unit_fine[row]
        per_tick = pattern.unit_samples * ONE_FINE / unit_fine
        switch.per_sample = 1 / (per_tick * clock.knot_ticks)
        for tile in range(_TILES):
            tick = bursts.start[row] + (bursts.fraction_fine[row] + tile * tile_units * unit_fine) / ONE_FINE
            switch.origins[tile], switch.first_knots[tile] = clock_offsets(clock, tick, per_tick, switch.offsets[tile])
    for tile in range(_TILES):
        for group in range(0, len(tags), _GROUP_TAGS):
            for row in range(group, min(group + _GROUP_TAGS, len(tags))):
                switch, first, unit_fine = table.switches[tags[row]], (row - group) * room, bursts.unit_fine[row]
                start_fine = bursts.fraction_fine[row] + tile * tile_units * unit_fine
                burst = bursts.addresses[row, 0], bursts.symbols[row], unit_fine, start_fine
                switch.stop_edge = find_edges(pattern, *burst, tile, first, edges.places, edges.fractions, edges.states)
                _time_edges(switch, tile, edges, first, ring.shape[1] - 1)
                _count_transitions(switch, edges.states, first)
            _render_group(tags[group : group + _GROUP_TAGS], table, tile, edges, room, held, ring)


@subroutine
def _time_edges(switch: Record, tile: int, edges: Edges, first: int, ring_rows: int) -> None:
    """Add the clock's offset, which is on a line from each knot to the next."""
    places, cells, fractions, _, _ = edges
    offsets, origin = switch.offsets[tile], switch.origins[tile]
    first_knot, per_sample, slopes = switch.first_knots[tile], switch.per_sample, load(offsets, 1) - load(offsets, 0)
    starts = load(offsets, 0) - slopes * load(_KNOTS, 0) + (0.5 - switch.lead_samples)
    for at in range(first, switch.stop_edge, WIDTH):
        whole, rest = load(places, at), load(fractions, at)
        knots = rest * per_sample + (whole * per_sample + first_knot)
        rest = pick(slopes, truncate(knots)) * knots + (rest + pick(starts, truncate(knots)))
        store(places, at, whole + rest)
        store(fractions, at, rest - floor(rest))
        store_words(cells, at, (truncate(whole + floor(rest)) + origin & ring_rows - 1) * WIDTH)


@subroutine
def _count_transitions(switch: Record, states: Words, first: int) -> None:
    stop = switch.stop_edge
    if stop > first:
        transitions = np.int32(states[first] != switch.state)
        for edge in range(np.uint64(first), np.uint64(stop - 1)):
            transitions = np.int32(transitions + (states[edge] != states[edge + np.uint64(1)]))
        switch.state, switch.transitions = states[stop - 1], switch.transitions + transitions


@subroutine
def _render_group(
    tags: Indices, table: _SwitchTable, tile: int, edges: Edges, room: int, held: Words, ring: Words
) -> None:
    """Each of the `tags` has so much `room` in the `edges`."""
    for strip in range(0, room, _STRIP_EDGES):
        for member in range(len(tags)):
            tag, switch, first = tags[member], table.switches[tags[member]], member * room + strip
            stop, origin = min(first + _STRIP_EDGES, switch.stop_edge), switch.origins[tile]
            reflections, gains, own = table.reflections[tag], table.gains[tag], held[switch.index]
            add_edges(edges, first, stop, origin, reflections, gains, switch.window, own, ring)
