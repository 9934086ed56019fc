"""From the bursts that the firmware plans to switch edges in true time, and on to the renderer."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from bd_firmware_model.emulator.device import ModelledDevice
from bd_firmware_model.emulator.render import Knots, Renderer, Ring, add_edges
from bd_firmware_model.firmware.program import Bursts
from bd_firmware_model.hardware.oscillator import Oscillators, tick_times
from bd_firmware_model.protocol.schedule import find_edges
from dsp.compiled.kernel import Doubles, Flags, Floats, Indices, Record, Samples, kernel
from dsp.waveform.address import Address

_TABLE_KNOTS = 64  # of a moving link's gains
_TAGS_FOR_TWO_THREADS = 400  # that send at once. Fewer take under half of one core.
_WINDOW = np.dtype([("first_sample", "f8"), ("per_sample", "f8"), ("last_sample", "f8")])


class _SwitchTable(NamedTuple):
    """What the kernel needs of each device. Each is [tag, ...]."""

    indices: Indices  # in the renderer
    layouts: Record  # this and the next are its `Schedule`'s
    inverted: Flags
    lead_samples: Doubles
    reflections: Samples
    gains: Floats  # this and the next are the start of its `Knots`
    windows: Record
    transitions: Indices


class Switches:
    """Those of `devices`, whose keys are their indices in the renderer.

    A call from Python for each tag would cost more than its edges do. So the kernel that finds them also renders
    them. It hands back only those of a slow switch, and those that reach past the gains which it has.

    Attributes:
        transitions: [tag], so far.
    """

    def __init__(self, devices: Mapping[int, ModelledDevice], oscillators: Oscillators, renderer: Renderer) -> None:
        self._devices, self._oscillators, self._renderer = list(devices.items()), oscillators, renderer
        tags = list(devices.values())
        self.transitions = np.zeros(len(tags), np.int64)
        self._addresses = np.array([tag.address for tag in tags], np.int64)
        knots = 1 if all(tag.links.still for tag in tags) else _TABLE_KNOTS
        self._table = _SwitchTable(
            indices=np.array(list(devices)),
            layouts=np.array([tag.schedule.layout for tag in tags]),
            inverted=np.array([tag.schedule.inverted for tag in tags]),
            lead_samples=np.array([tag.lead_samples for tag in tags]),
            reflections=np.zeros((len(tags), max(len(tag.reflections) for tag in tags)), np.complex64),
            gains=np.zeros((len(tags), knots, renderer.held.shape[1]), np.float32),
            windows=np.zeros(len(tags), _WINDOW),
            transitions=self.transitions,
        )
        self.read_levels()
        for tag, device in enumerate(tags):
            self._read_gains(tag, device.links.knots(0, 0))

    def read_levels(self) -> None:
        """Call it after a device's level has changed."""
        for row, (_, device) in zip(self._table.reflections, self._devices, strict=True):
            row[: len(device.reflections)] = device.reflections

    def send(self, bursts: Bursts) -> None:
        """Their starts are by the oscillators' counts, which do not wrap. The oscillators must reach their ends."""
        for row in np.flatnonzero((bursts.addresses != self._addresses[bursts.tags]).any(axis=1)).tolist():
            self._tune(bursts.tags.item(row), Address(*bursts.addresses[row].tolist()))
        renderer, rows = self._renderer, np.flatnonzero(bursts.symbols.any(axis=1))
        if len(rows) < _TAGS_FOR_TWO_THREADS:
            handed_back = self._send_rows(bursts, rows, renderer.ring)
        else:
            with ThreadPoolExecutor(1) as thread:
                odd = thread.submit(self._send_rows, bursts, rows[1::2].copy(), renderer.second_ring)
                handed_back = self._send_rows(bursts, rows[::2].copy(), renderer.ring) + odd.result()
        for tag, times, states in handed_back:
            index, device = self._devices[tag]
            self._read_gains(
                tag, device.links.knots(times.item(0), times.item(-1), afresh=not device.transition_samples)
            )
            device.render(renderer, index, times, states)

    def _send_rows(self, bursts: Bursts, rows: Indices, ring: Ring) -> list[tuple[int, Doubles, Indices]]:
        """Returns (tag, times, states) of each that the kernel left."""
        handed_back = []
        while len(rows):
            done, times, states = _send(bursts, rows, self._table, self._oscillators.maps, self._renderer.held, ring)
            if done < len(rows):
                handed_back.append((bursts.tags.item(rows[done]), times, states))
            rows = rows[done + 1 :]
        return handed_back

    def _tune(self, tag: int, address: Address) -> None:
        table, (_, device) = self._table, self._devices[tag]
        device.tune(address)
        self._addresses[tag], table.lead_samples[tag] = address, device.lead_samples
        table.layouts[tag], table.inverted[tag] = device.schedule.layout, device.schedule.inverted

    def _read_gains(self, tag: int, knots: Knots) -> None:
        table, (_, device) = self._table, self._devices[tag]
        count = min(len(knots.lanes), _TABLE_KNOTS)
        table.gains[tag, :count] = knots.lanes[:count]
        last_sample = knots.first_sample + (count - 1) / knots.per_sample if knots.per_sample else np.inf
        table.windows[tag] = knots.first_sample, knots.per_sample, -np.inf if device.transition_samples else last_sample


@kernel
def _send(
    bursts: Bursts, rows: Indices, table: _SwitchTable, clocks: Record, held: Floats, ring: Ring
) -> tuple[int, Doubles, Indices]:
    """Render these bursts, of which none is silent, until one needs Python. Return how many, and that one's edges."""
    for done in range(len(rows)):
        row = rows[done]
        tag, start = bursts.tags[row], bursts.start[row]
        layout, clock, window = table.layouts[tag], clocks[tag], table.windows[tag]
        unit_fine, fraction_fine = bursts.unit_fine[row], bursts.fraction_fine[row]
        ticks, states = find_edges(bursts.symbols[row], table.inverted[tag], layout, unit_fine, fraction_fine)
        table.transitions[tag] += len(ticks)
        times = np.empty(len(ticks))
        tick_times(clock, start, ticks, times)
        if times[-1] > window.last_sample:
            return done, times, states
        lead_samples = table.lead_samples[tag]
        if lead_samples:
            for edge in range(len(times)):
                times[edge] -= lead_samples
        gains, own = table.gains[tag], held[table.indices[tag]]
        add_edges(times, states, table.reflections[tag], gains, window.first_sample, window.per_sample, own, ring)
    return len(rows), np.empty(0), np.empty(0, np.int64)
