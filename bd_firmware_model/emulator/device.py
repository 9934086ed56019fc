"""One emulated tag, put together: what it says, its timing, its switch and its two links."""

from abc import ABC, abstractmethod

import numpy as np

from bd_firmware_model.emulator.links import TagLinks
from bd_firmware_model.emulator.render import Renderer
from bd_firmware_model.emulator.sender import Sender, first_frame
from bd_firmware_model.emulator.tag import DEFAULT_LEVEL_DB, NEVER, TagSpec
from bd_firmware_model.emulator.timing import FirmwareTiming, IdealTiming
from bd_firmware_model.firmware.program import Burst, State
from bd_firmware_model.hardware.energy import energy_budget
from bd_firmware_model.hardware.switch import make_switch
from bd_firmware_model.protocol.codec import Symbols
from bd_firmware_model.protocol.schedule import Schedule
from dsp.channel.paths import Propagation
from dsp.compiled.kernel import Doubles, Indices
from dsp.waveform.numerology import Waveform


class Device(ABC):
    """A switch between two links. A subclass says what drives it."""

    steady = False  # it needs no `begin_frame`

    def __init__(self, waveform: Waveform, spec: TagSpec, propagation: Propagation, rng: np.random.Generator) -> None:
        self._waveform, self._spec = waveform, spec
        self._start, self._stop = spec.powered_samples(waveform)
        self._links = TagLinks(waveform, propagation, spec.track, rng)
        self._switch = make_switch(waveform, spec.switch, spec.circuit, spec.address.shift)
        self.on_air = True  # while it is not, what the tag says only once must wait
        self._transitions = 0
        self._held = self._switch.steps  # the state after the last edge
        cycle_samples = waveform.fft_samples / spec.address.shift
        self._lead_samples = self._switch.lead_turns * cycle_samples
        self._transition_samples = self._switch.transition_turns * abs(cycle_samples)
        if spec.alpha is None:
            self.set_level_db(DEFAULT_LEVEL_DB if spec.level_db is None else spec.level_db)
        else:
            self._reflections = (spec.alpha * self._switch.states).astype(np.complex64)

    def set_level_db(self, level_db: float) -> None:
        # Each sample is the mean over its own time, which weakens a fast cycle.
        fft_samples = self._waveform.fft_samples
        droop = np.sinc(self._spec.address.shift / fft_samples) / np.sinc(1 / fft_samples)
        alpha = 10 ** (level_db / 20) / abs(droop * self._switch.harmonic(1))
        self._reflections = (alpha * self._switch.states).astype(np.complex64)

    def rest(self, renderer: Renderer, index: int) -> None:
        """A resting load that is not quite matched echoes from the first sample on."""
        renderer.add(
            index, np.array([-0.5]), np.array([self._switch.steps]), self._reflections, self._links.knots(0, 0)
        )

    @abstractmethod
    def begin_frame(self, number: int) -> None:
        """Called for each frame in turn, before its mark."""

    @abstractmethod
    def report(self, now: int) -> dict[str, object]: ...

    def _render(self, renderer: Renderer, index: int, times: Doubles, states: Indices) -> None:
        self._transitions += len(times)
        gains = self._links.knots(times.item(0), times.item(-1))
        if self._lead_samples:
            times = times - self._lead_samples
        reflections = self._reflections
        if self._held != self._switch.steps:  # a slow switch sets out from the last of them
            reflections = np.append(reflections, reflections[self._held])
        renderer.add(index, times, states, reflections, gains, self._transition_samples)
        self._held = states.item(-1)


class ModelledDevice(Device):
    """A tag whose symbols come from the model's sender."""

    timing: IdealTiming | FirmwareTiming

    def __init__(self, waveform: Waveform, spec: TagSpec, propagation: Propagation, rng: np.random.Generator) -> None:
        super().__init__(waveform, spec, propagation, rng)
        # The bits have a generator of their own, so that both timings send the same ones over the same links.
        self._sender = Sender(waveform, spec, rng.spawn(1)[0])
        self.steady = self._sender.steady
        self._schedule = Schedule(waveform, spec.address, self._switch.steps)

    def begin_frame(self, number: int) -> None:
        self._sender.begin_frame(number, on_air=self.on_air)

    def report(self, now: int) -> dict[str, object]:
        spec, rate_hz = self._spec, self._waveform.sample_rate_hz
        activity = self.timing.activity(min(max(now, self._start), self._stop))
        state_s = {str(state): samples / rate_hz for state, samples in activity.state_samples.items()}
        listening_s = activity.listening_samples / rate_hz
        return {
            "code": spec.address.code,
            "subcarrier_shift": spec.address.shift,
            "state": str(activity.state) if self._start <= now <= self._stop else "off",
            "trim_ppm": activity.trim_ppm,
            "never_woke": not activity.state_samples[State.SEND] and activity.state_samples[State.SLEEP] > 0,
            **self._sender.report(now),
            "energy": energy_budget(spec.components, state_s, listening_s, self._transitions),
        }


class IdealDevice(ModelledDevice):
    timing: IdealTiming

    def __init__(self, waveform: Waveform, spec: TagSpec, propagation: Propagation, rng: np.random.Generator) -> None:
        super().__init__(waveform, spec, propagation, rng)
        source, frame = self._sender.source, first_frame(waveform, spec)
        self.timing = IdealTiming(waveform, self._schedule, source, self._start, frame)

    @property
    def due(self) -> int:
        """It has nothing to do before this sample."""
        return self.timing.due if self.timing.due < self._stop else NEVER

    def step(self, renderer: Renderer, index: int) -> Symbols:
        """Plan the frame that is due."""
        symbols, times, states = self.timing.step()
        if len(times):
            self._render(renderer, index, times, states)
        return symbols


class FirmwareDevice(ModelledDevice):
    """It runs the model of the firmware, in a `Crowd`."""

    timing: FirmwareTiming

    def __init__(self, waveform: Waveform, spec: TagSpec, propagation: Propagation, rng: np.random.Generator) -> None:
        super().__init__(waveform, spec, propagation, rng)
        self.timing = FirmwareTiming(waveform, self._schedule, self._sender.source, spec, self._links.forward, rng)

    def send(self, renderer: Renderer, index: int, start_tick: int, burst: Burst) -> None:
        offsets, states = burst.edges()
        self._render(renderer, index, self.timing.oscillator.times_of(offsets, start_tick), states)
