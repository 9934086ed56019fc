"""Runs all the tags that have the firmware's timing, a round of events at a time.

They hear the same mark at nearly the same sample. So their hardware and their programs are run for all at once.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from bd_firmware_model.emulator.device import Activity, ModelledDevice
from bd_firmware_model.emulator.links import ForwardGains
from bd_firmware_model.emulator.render import Renderer
from bd_firmware_model.emulator.switches import Switches
from bd_firmware_model.firmware.program import NO_MARK, STATES, TICK_MASK, Bursts, Firmwares, Program, unwrap
from bd_firmware_model.hardware.envelope import EnvelopeDetectors, EnvelopeSpec, Incident
from bd_firmware_model.hardware.oscillator import Oscillators, OscillatorSpec
from dsp.compiled.kernel import Doubles, Flags, Indices
from dsp.transmitter import TX_RMS
from dsp.waveform.access.downlink import usable_shifts
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.codec import Symbols

_READERS_AT_ONCE = 128  # so that their looks stay in the CPU's cache


class FirmwareTags:
    """Envelope detector -> timer -> firmware -> switch, for `devices` by their rising indices in the renderer."""

    def __init__(self, waveform: Waveform, devices: Mapping[int, ModelledDevice], renderer: Renderer) -> None:
        self._indices, self._devices = np.array(list(devices)), list(devices.values())
        specs = [device.spec for device in self._devices]
        forward = [device.links.forward for device in self._devices]
        self._firmwares = Firmwares(waveform, [_program(waveform, device) for device in self._devices])
        envelopes = [EnvelopeSpec(d.spec.wake_up, d.spec.clock_ppm, int(d.rng.integers(2**63))) for d in self._devices]
        self._envelopes = EnvelopeDetectors(waveform, envelopes, forward[0].delays, TX_RMS)
        self._oscillators = Oscillators(
            waveform, [OscillatorSpec(d.spec.clock, d.spec.clock_ppm, d.rng, d.powered_until(0)) for d in self._devices]
        )
        self.switches = Switches(devices, self._oscillators, renderer)
        self._delay_samples = np.array([s.wake_up.comparator_delay_us * 1e-6 * waveform.sample_rate_hz for s in specs])
        # Each is [tag], in samples. A tag has nothing to do before it is due, or once it is off.
        self._due, self._off = np.array([spec.powered_samples(waveform) for spec in specs], np.int64).T.copy()
        self._deadlines = np.zeros(len(specs), np.int64)
        self._deadline_ticks = np.zeros(len(specs), np.int64)  # by the oscillator's count, which does not wrap
        self._last_event = self._due.copy()
        self._state_samples = np.zeros((len(specs), len(STATES)), np.int64)  # [tag, state], up to its last event
        self._forward = ForwardGains(waveform, forward)
        self._reads_downlink = any(spec.address is None for spec in specs)
        self._await_events(np.arange(len(specs)))

    def run(self, incident: Incident, stop: int) -> Iterator[tuple[Indices, Symbols]]:
        """Go on to sample `stop`. Yields the indices of tags that have sent a frame, and their symbols [tag, block]."""
        stops = np.minimum(stop, self._off)
        while len(tags := np.flatnonzero(self._due < stops)):
            deadlines = self._deadlines[tags]
            reached, rises = self._envelopes.listen(
                tags, incident, self._due[tags], np.minimum(stops[tags], deadlines), self._forward.now
            )
            self._due[tags] = reached
            if (has_event := ~np.isnan(rises) | (reached >= deadlines)).any():
                readers = self._firmwares.readers(tags[has_event]) if self._reads_downlink else tags[:0]
                bits = self._read_chips(readers, incident) if len(readers) else None
                bursts = self._take_events(tags[has_event], rises[has_event])
                if bits is not None:
                    self._firmwares.on_downlink(readers, bits)
                self._await_events(tags[has_event])
                self.switches.send(bursts)
                yield self._indices[bursts.tags], bursts.symbols

    def report(self, index: int, now: int) -> dict[str, object]:
        tag = int(self._indices.searchsorted(index))
        device, state = self._devices[tag], STATES[self._firmwares.states[tag]]
        samples = dict(zip(STATES, self._state_samples[tag].tolist(), strict=True))
        samples[state] += device.powered_until(now) - self._last_event.item(tag)
        transitions, listened = self.switches.transitions.item(tag), self._envelopes.listened_samples.item(tag)
        return device.describe(Activity(state, samples, transitions, listened, self._firmwares.trim_ppm(tag)), now)

    def _read_chips(self, tags: Indices, incident: Incident) -> Flags:
        """[tag, bit] of the downlink that has just ended, each as its own clock and comparator give it."""
        bits = []
        for some in np.split(tags, range(_READERS_AT_ONCE, len(tags), _READERS_AT_ONCE)):
            times = self._oscillators.times_of(some, self._firmwares.chip_ticks(some, self._deadline_ticks[some]))
            times -= self._delay_samples[some, None]
            bits.append(self._envelopes.look(some, incident, times, self._forward.now))
        return np.concatenate(bits)

    def _take_events(self, tags: Indices, rises: Doubles) -> Bursts:
        """A tag whose rise is NaN has reached its deadline."""
        heard, captures = ~np.isnan(rises), np.full(len(tags), NO_MARK)
        times = (rises + self._delay_samples[tags])[heard]
        captures[heard] = self._oscillators.counts_at(tags[heard], times) & TICK_MASK
        now = self._due[tags]
        self._state_samples[tags, self._firmwares.states[tags]] += now - self._last_event[tags]
        self._last_event[tags] = now
        bursts = self._firmwares.on_events(tags, captures)
        return bursts._replace(start=unwrap(bursts.start, self._deadline_ticks[bursts.tags]))

    def _await_events(self, tags: Indices) -> None:
        """Turn the ticks between which each firmware wants to listen into samples."""
        deadlines = unwrap(self._firmwares.deadlines[tags], self._deadline_ticks[tags])
        listen_from = unwrap(self._firmwares.listen_from[tags], deadlines)
        times = self._oscillators.times_of(tags, np.column_stack([listen_from, deadlines]))
        first, last = np.ceil(times.T - self._delay_samples[tags]).astype(np.int64)
        self._due[tags] = due = np.maximum(self._due[tags], first)
        self._deadlines[tags], self._deadline_ticks[tags] = np.maximum(due, last), deadlines
        self._envelopes.power_up(tags, due)
        self._forward.move(tags, due)


def _program(waveform: Waveform, device: ModelledDevice) -> Program:
    spec, spacing_hz = device.spec, waveform.subcarrier_spacing_hz
    spec.wake_up.check_against(1e6 * waveform.symbol_samples / waveform.sample_rate_hz)
    widest_shift = spec.address.shift if spec.address else max(usable_shifts(waveform))
    ticks_per_cycle = spec.clock.ticks_per_cycle(spacing_hz, widest_shift)
    correction_ticks = spec.wake_up.correction_us(spacing_hz) * 1e-6 * spacing_hz * ticks_per_cycle
    return Program(device.joiner or device.source, device.schedule.symbol_units, ticks_per_cycle, correction_ticks)
