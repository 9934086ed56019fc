"""The two ways in which an emulated tag comes by its timing. Each turns the transmitted stream into switch edges."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from bd_firmware_model.emulator.tag import TagSpec
from bd_firmware_model.firmware.program import TICK_MASK, Firmware, State, unwrap
from bd_firmware_model.firmware.source import SymbolSource
from bd_firmware_model.hardware.envelope import EnvelopeDetector
from bd_firmware_model.hardware.oscillator import Oscillator
from bd_firmware_model.protocol.codec import Symbols
from bd_firmware_model.protocol.schedule import Schedule
from dsp.channel.paths import Paths
from dsp.compiled.kernel import Doubles, Indices, Samples
from dsp.transmitter import TX_RMS
from dsp.waveform.numerology import Waveform


class Edges(NamedTuple):
    """What a tag does in one frame."""

    symbols: Symbols  # [block]
    times: Doubles  # [edge], in samples
    states: Indices  # [edge]


class Activity(NamedTuple):
    state: State
    state_samples: dict[State, int]
    listening_samples: int
    trim_ppm: float | None


class Timing(Protocol):
    due: int  # it has nothing to do before this sample

    def step(self, incident: Samples, origin: int, stop: int) -> Edges | None:
        """Go on from `due` to the next event, or to sample `stop`. `incident` starts at sample `origin`."""
        ...

    def activity(self, now: int) -> Activity: ...


class IdealTiming:
    """The paper's tag, which knows where each frame is and has a perfect clock."""

    def __init__(self, waveform: Waveform, schedule: Schedule, source: SymbolSource, start: int, frame: int) -> None:
        """It is powered from sample `start`, and sends from `frame` on."""
        self._waveform, self._schedule, self._source, self._start = waveform, schedule, source, start
        self.due = frame * waveform.frame_samples + int(waveform.block_offsets[0]) - waveform.symbol_samples

    def step(self, incident: Samples, origin: int, stop: int) -> Edges:
        start = self.due + self._waveform.symbol_samples
        self.due += self._waveform.frame_samples
        symbols = self._source.take(self._waveform.blocks_per_frame)
        units, states = self._schedule.edges(symbols)
        return Edges(symbols, start + self._schedule.to_samples(units), states)

    def activity(self, now: int) -> Activity:
        return Activity(State.SEND, dict.fromkeys(State, 0) | {State.SEND: now - self._start}, 0, None)


class FirmwareTiming:
    """The hardware around the firmware: it turns the envelope into timer captures, and ticks into true times."""

    due: int
    _deadline: int  # the firmware's, as a sample

    def __init__(
        self,
        waveform: Waveform,
        schedule: Schedule,
        source: SymbolSource,
        spec: TagSpec,
        forward: Paths,
        rng: np.random.Generator,
    ) -> None:
        wake_up, spacing_hz = spec.wake_up, waveform.subcarrier_spacing_hz
        wake_up.check_against(1e6 * waveform.symbol_samples / waveform.sample_rate_hz)
        ticks_per_cycle = spec.clock.ticks_per_cycle(spacing_hz, spec.address.shift)
        correction_ticks = wake_up.correction_us(spacing_hz) * 1e-6 * spacing_hz * ticks_per_cycle
        self._firmware = Firmware(waveform, schedule, source, ticks_per_cycle, correction_ticks)
        start, _ = spec.powered_samples(waveform)
        noise_seed = int(rng.integers(2**63))
        self._envelope = EnvelopeDetector(waveform, wake_up, forward.delays, TX_RMS, spec.clock_ppm, noise_seed)
        self._oscillator = Oscillator(waveform, spec.clock, spec.clock_ppm, rng, start)
        self._delay_samples = wake_up.comparator_delay_us * 1e-6 * waveform.sample_rate_hz
        self._forward, self._fades = forward, not forward.still
        self._gains = forward.gains(np.zeros(1, np.int64))[0]
        self._state_samples = dict.fromkeys(State, 0)
        self._listening_samples = 0
        self._deadline_tick = 0  # the oscillator's count, which unlike the firmware's does not wrap
        self._await_event(start)

    def step(self, incident: Samples, origin: int, stop: int) -> Edges | None:
        firmware, start = self._firmware, self.due
        self.due, rise = self._envelope.listen(incident, origin, start, min(stop, self._deadline), self._gains)
        self._listening_samples += self.due - start
        if rise is None and self.due < self._deadline:
            return None
        self._state_samples[firmware.state] += self.due - self._last_event
        if rise is None:
            burst = firmware.on_deadline()
        else:
            burst = firmware.on_mark(self._oscillator.count_at(rise + self._delay_samples) & TICK_MASK)
        edges = None
        if burst:
            times = self._oscillator.times_of(unwrap(burst.start, self._deadline_tick) + burst.offsets)
            edges = Edges(burst.symbols, times, burst.states)
        self._await_event(self.due)
        return edges

    def activity(self, now: int) -> Activity:
        state = self._firmware.state
        samples = self._state_samples | {state: self._state_samples[state] + now - self._last_event}
        return Activity(state, samples, self._listening_samples, self._firmware.trim_ppm)

    def _await_event(self, now: int) -> None:
        self._last_event = now
        self._deadline_tick = unwrap(self._firmware.deadline, self._deadline_tick)
        self.due = max(now, self._sample_seen_at(unwrap(self._firmware.listen_from, self._deadline_tick)))
        self._deadline = max(self.due, self._sample_seen_at(self._deadline_tick))
        self._envelope.power_up(self.due)
        if self._fades:
            self._gains = self._forward.gains(np.array([self.due]))[0]

    def _sample_seen_at(self, tick: int) -> int:
        return math.ceil(self._oscillator.time_of(tick) - self._delay_samples)
