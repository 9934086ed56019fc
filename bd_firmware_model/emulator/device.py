"""One emulated tag, put together: what it says, its timing, its switch and its two links."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from bd_firmware_model.emulator.links import TagLinks
from bd_firmware_model.emulator.render import Renderer
from bd_firmware_model.emulator.sender import TagSender, first_frame
from bd_firmware_model.emulator.tag import DEFAULT_LEVEL_DB, NEVER, TagSpec
from bd_firmware_model.firmware.joining import Joiner
from bd_firmware_model.firmware.program import State
from bd_firmware_model.hardware.energy import energy_budget
from bd_firmware_model.hardware.switch import make_switch
from bd_firmware_model.protocol.schedule import Schedule
from dsp.channel.paths import Propagation
from dsp.compiled.kernel import Doubles, Indices
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.codec import Symbols


class Activity(NamedTuple):
    """What a tag has done since power-on."""

    state: State  # now
    state_samples: dict[State, int]
    transitions: int  # of its switch
    listening_samples: int = 0
    trim_ppm: float | None = None


class Device(ABC):
    """A switch between two links. A subclass says what drives it."""

    steady = False  # it needs no `begin_frame`

    def __init__(self, waveform: Waveform, spec: TagSpec, propagation: Propagation, rng: np.random.Generator) -> None:
        self._waveform, self.spec = waveform, spec
        self._start, self._stop = spec.powered_samples(waveform)
        self.links = TagLinks(waveform, propagation, spec.track, rng, spec.motion)
        self.address = spec.first_address
        self._switch = make_switch(waveform, spec.switch, spec.circuit, self.address.shift)
        self.on_air = True  # while it is not, what the tag says only once must wait
        self.reflections = np.zeros(len(self._switch.states), np.complex64)
        self._held = self._switch.steps  # the state after the last edge
        self.transition_samples = self._switch.transition_turns * waveform.fft_samples / abs(self.address.shift)
        # Each sample is the mean over its own time, which weakens a fast cycle.
        droop = np.sinc(self.address.shift / waveform.fft_samples) / np.sinc(1 / waveform.fft_samples)
        self._sideband_gain = abs(droop * self._switch.harmonic(1))
        self.level_db = 20 * math.log10(spec.alpha * self._sideband_gain) if spec.alpha else None
        if spec.alpha is None:
            self.set_level_db(DEFAULT_LEVEL_DB if spec.level_db is None else spec.level_db)
        else:
            self.reflections[:] = spec.alpha * self._switch.states

    @property
    def lead_samples(self) -> float:
        return self._switch.lead_turns * (self._waveform.fft_samples / self.address.shift)

    def set_level_db(self, level_db: float) -> None:
        self.level_db = level_db
        self.reflections[:] = 10 ** (level_db / 20) / self._sideband_gain * self._switch.states

    def rest(self, renderer: Renderer, index: int) -> None:
        """A resting load that is not quite matched echoes from the first sample on."""
        if self._switch.rest or self.spec.microcontroller:  # an image's first edges come too late to load the kernel
            renderer.add(index, np.array([-0.5]), np.array([self._held]), self.reflections, self.links.knots(0, 0))

    @abstractmethod
    def begin_frame(self, number: int) -> None:
        """Called for each frame in turn, before its mark."""

    def render(self, renderer: Renderer, index: int, times: Doubles, states: Indices) -> None:
        """Add its switch's next edges, of which there is at least one."""
        gains = self.links.knots(times.item(0), times.item(-1))
        if self.lead_samples:
            times = times - self.lead_samples
        reflections = self.reflections
        if self._held != self._switch.steps:  # the renderer takes the last of these as the state to start from
            reflections = np.append(reflections, reflections[self._held])
        renderer.add(index, times, states, reflections, gains, self.transition_samples)
        self._held = states.item(-1)


class ModelledDevice(Device):
    """A tag whose symbols come from the model's sender. `FirmwareTags` times it, unless it is an `IdealDevice`."""

    def __init__(self, waveform: Waveform, spec: TagSpec, propagation: Propagation, rng: np.random.Generator) -> None:
        super().__init__(waveform, spec, propagation, rng)
        # The bits have a generator of their own, so that both timings send the same ones over the same links.
        self.sender = TagSender(waveform, spec, rng.spawn(1)[0])
        self.source, self.steady = self.sender.source, self.sender.steady
        self.rng = rng  # for the noise of its oscillator and its envelope detector
        self.joiner = Joiner(waveform, spec.id, self.source) if spec.id else None
        self.tune(self.address)

    def tune(self, address: Address) -> None:
        """Its switch follows the schedule of this address from now on."""
        self.address, self.schedule = address, Schedule(self._waveform, address, self._switch.steps)

    def begin_frame(self, number: int) -> None:
        self.sender.begin_frame(number, on_air=self.on_air)

    def powered_until(self, now: int) -> int:
        """The last sample up to `now` at which it had power, or else the first at which it will."""
        return min(max(now, self._start), self._stop)

    def describe(self, activity: Activity, now: int) -> dict[str, object]:
        spec, rate_hz = self.spec, self._waveform.sample_rate_hz
        state_s = {str(state): samples / rate_hz for state, samples in activity.state_samples.items()}
        listening_s = activity.listening_samples / rate_hz
        energy = energy_budget(spec.components, state_s, listening_s, activity.transitions)
        needed_dbm = energy["harvest_dbm"]
        energy["harvest_range_m"] = spec.site.reach_m(needed_dbm) if spec.site and needed_dbm is not None else None
        joiner = self.joiner
        address = (joiner.granted if joiner.grant_frames else None) if joiner else spec.address
        return {
            "code": address and address.code,
            "subcarrier_shift": address and address.shift,
            "state": str(activity.state) if self._start <= now <= self._stop else "off",
            "trim_ppm": activity.trim_ppm,
            "never_woke": not activity.state_samples[State.SEND] and activity.state_samples[State.SLEEP] > 0,
            **self.sender.report(now),
            "energy": energy,
            **(_access_report(joiner) if joiner else {}),
        }


def _access_report(joiner: Joiner) -> dict[str, object]:
    return {
        "joined": joiner.joined,
        "replies_sent": joiner.replies_sent,
        "commands_taken": joiner.commands_taken,
        "received": [text.decode(errors="replace") for text in joiner.received],
    }


class IdealDevice(ModelledDevice):
    """The paper's tag, which knows where each frame is and has a perfect clock."""

    def __init__(self, waveform: Waveform, spec: TagSpec, propagation: Propagation, rng: np.random.Generator) -> None:
        super().__init__(waveform, spec, propagation, rng)
        self._first_block = first_frame(waveform, spec) * waveform.frame_samples + int(waveform.block_offsets[0])
        self._transitions = 0

    @property
    def due(self) -> int:
        """It has nothing to do before this sample: a symbol before the next frame's first block."""
        due = self._first_block - self._waveform.symbol_samples
        return due if due < self._stop else NEVER

    def step(self, renderer: Renderer, index: int) -> Symbols:
        """Plan the frame that is due."""
        symbols = self.source.take(self._waveform.blocks_per_frame)
        units, states = self.schedule.edges(symbols)
        if len(units):
            self.render(renderer, index, self._first_block + self.schedule.to_samples(units), states)
        self._transitions += len(units)
        self._first_block += self._waveform.frame_samples
        return symbols

    def report(self, now: int) -> dict[str, object]:
        samples = dict.fromkeys(State, 0) | {State.SEND: self.powered_until(now) - self._start}
        return self.describe(Activity(State.SEND, samples, self._transitions), now)
