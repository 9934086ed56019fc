"""A tag that is a real program on an emulated microcontroller. All that is known of it comes from its pins."""

from dataclasses import replace

import numpy as np

from bd_firmware_model.emulator.console import Console
from bd_firmware_model.emulator.device import Device
from bd_firmware_model.emulator.render import Renderer
from bd_firmware_model.emulator.tag import NEVER, ReadingQueue, TagSpec
from bd_firmware_model.firmware.program import MARKS_TO_SEND
from bd_firmware_model.hardware.envelope import EnvelopeDetectors, EnvelopeSpec, Incident
from bd_firmware_model.hardware.oscillator import Oscillators, OscillatorSpec
from bd_firmware_model.hardware.parts import DEFAULT_TICKS_PER_CYCLE
from bd_firmware_model.protocol.schedule import Schedule
from dsp.channel.paths import Propagation
from dsp.compiled.kernel import Doubles, Indices
from dsp.transmitter import TX_RMS
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.codec import ABSORB, REFLECT, Symbols
from dsp.waveform.tag.modulation import TagModulation

_BOOT_S = 0.08
_WAKE_FRAMES = MARKS_TO_SEND + 3  # from then until it has trimmed its clock and said so
_OTHER_FRAMES = (
    "The firmware image of tag {} hears marks, but not at the spacing that it expects. It was built for another "
    "waveform, or is too old for a link with a downlink. Build it again with `ofc firmware`."
)


class ImageDevice(Device):
    """Of the spec's contents, only `feed` and the timed ones reach it: as lines on its UART."""

    def __init__(self, waveform: Waveform, spec: TagSpec, propagation: Propagation, rng: np.random.Generator) -> None:
        super().__init__(waveform, spec, propagation, rng)
        assert spec.microcontroller
        self._chip = spec.microcontroller()
        envelope = EnvelopeSpec(spec.wake_up, spec.clock_ppm, int(rng.integers(2**63)))
        self._envelope = EnvelopeDetectors(waveform, [envelope], self.links.forward.delays, TX_RMS)
        oscillator = OscillatorSpec(replace(spec.clock, tick_hz=None), spec.clock_ppm, rng, self._start)
        self._oscillator = Oscillators(waveform, [oscillator])
        self._delay_samples = spec.wake_up.comparator_delay_us * 1e-6 * waveform.sample_rate_hz
        self._reader = _PinReader(waveform, Schedule(waveform, self.address, self._switch.steps), spec.modulation)
        self._readings = ReadingQueue(spec.timed_readings(rng), spec.on_s[0])
        self._sample = self._start
        self._typed = b""
        self._console, self._woke = Console(), False
        self._blocks_sent, self._busy_s, self._watchdog = 0, 0.0, False
        self._warnings: tuple[str, ...] = ()

    @property
    def due(self) -> int:
        """It has nothing to do before this sample."""
        return self._sample if self._sample < self._stop else NEVER

    def begin_frame(self, number: int) -> None:
        """One line of the feed is enough: no frame holds two packets."""
        waveform, spec = self._waveform, self.spec
        if spec.poll_feed:
            spec.poll_feed()
        if not self.on_air or not self._start < (number + 1) * waveform.frame_samples <= self._stop:
            return
        if spec.feed and (line := spec.feed()):
            self._typed += line + b"\n"
        self._readings.release(number * waveform.frame_samples / waveform.sample_rate_hz)
        self._typed += b"".join(message + b"\n" for _, message in iter(self._readings.take, None))

    def step(self, renderer: Renderer, index: int, incident: Incident, stop: int) -> None:
        start, stop = self._sample, min(stop, self._stop)
        gains = self.links.forward.gains(np.array([start]))[0]
        toggles = self._envelope.crossings(0, incident, start, stop, gains) + self._delay_samples
        samples, seconds = self._clock(start, stop + self._delay_samples)
        done = self._chip.run(
            float(np.interp(stop, samples, seconds)), np.interp(toggles, samples, seconds), self._typed
        )
        times, states = np.clip(np.interp(done.times_s, seconds, samples), start, stop), done.states
        if stop == self._stop:
            times, states = np.append(times, stop), np.append(states, self._switch.steps)
        if len(times):
            self.render(renderer, index, times, states)
        self._reader.add(times, states)
        self._console.read(done.printed)
        self._sample, self._typed, self._busy_s, self._watchdog = stop, b"", done.busy_s, done.watchdog
        self._warnings = done.warnings

    def known_at(self, frame: int) -> int:
        """The sample from which `read_frame` can tell: a symbol early, so that the truth is there before the frame."""
        return (frame + 1) * self._waveform.frame_samples - self._waveform.symbol_samples

    def read_frame(self, frame: int) -> tuple[Symbols, bool]:
        """(what it sent on the spec's address, whether it took part). Ask for each frame in turn."""
        symbols = self._reader.read(frame)
        powered = self._start <= frame * self._waveform.frame_samples < self._stop
        sending = bool(symbols.any()) or (powered and self._console.state == "send")
        self._woke |= sending
        self._blocks_sent += len(symbols) * sending
        return symbols, sending

    def report(self, now: int) -> dict[str, object]:
        """Its state, its trim and how it joined are the last that it printed. What only the model knows is None."""
        spec, console, powered_samples = self.spec, self._console, self._sample - self._start
        wake_samples = _BOOT_S * self._waveform.sample_rate_hz + _WAKE_FRAMES * self._waveform.frame_samples
        unknown = ("message_bytes", "packets_sent", "message_bits_sent", "packets_due", "messages_waiting", "energy")
        address, never_woke = spec.address or console.address, not self._woke and powered_samples > wake_samples
        hears_other_frames = never_woke and console.status.get("marks", 0) >= MARKS_TO_SEND
        return dict.fromkeys(unknown) | {
            "code": address and address.code,
            "subcarrier_shift": address and address.shift,
            "state": console.state if self._start <= now <= self._stop else "off",
            "trim_ppm": float(console.status["trim_ppm"]) if "trim_ppm" in console.status else None,
            "never_woke": never_woke,
            "bits_sent": spec.address and self._blocks_sent * spec.modulation.bits_per_symbol,
            "console": console.lines,
            "processor_load": self._busy_s * self._waveform.sample_rate_hz / powered_samples
            if powered_samples
            else None,
            "watchdog": self._watchdog,
            "warnings": [*self._warnings, *[_OTHER_FRAMES.format(spec.id or self.address.name)] * hears_other_frames],
            **({} if spec.address else console.access_report()),
        }

    def _clock(self, start: float, stop: float) -> tuple[Doubles, Doubles]:
        """The same moments, around this span, in samples and by the chip's clock. Between them its rate is steady."""
        only = np.zeros(1, np.int64)
        first, last = (self._oscillator.counts_at(only, np.array([time], float)).item() for time in (start, stop))
        cycles = np.arange(first // DEFAULT_TICKS_PER_CYCLE, last // DEFAULT_TICKS_PER_CYCLE + 2)
        (samples,) = self._oscillator.times_of(only, cycles[None] * DEFAULT_TICKS_PER_CYCLE)
        return samples, cycles / self._waveform.subcarrier_spacing_hz


class _PinReader:
    """Finds the symbols in a switch's edges, by correlating each block with the cycle that one address makes."""

    def __init__(self, waveform: Waveform, schedule: Schedule, modulation: TagModulation) -> None:
        self._times, self._states = np.full(1, -1.0), np.full(1, schedule.steps)  # [edge]
        self._waveform, self._turns = waveform, modulation.phases
        self._phasors = np.append(np.exp(2j * np.pi * np.arange(schedule.steps) / schedule.steps), 0)  # [state]
        units, states = schedule.edges(np.full(waveform.blocks_per_frame, REFLECT, np.uint8))
        # It looks in the middle of each state, by a perfect clock, and leaves out the frame's last symbol.
        looks = (units[:-1] + units[1:]) // 2
        looks = looks[looks < units[-1] - schedule.symbol_units]
        self._looks = waveform.block_offsets[0] + schedule.to_samples(looks)
        self._blocks = looks // (waveform.code_length * schedule.symbol_units)
        self._weights = self._phasors[states[: len(looks)]].conj()
        self._weights /= np.bincount(self._blocks)[self._blocks]

    def add(self, times: Doubles, states: Indices) -> None:
        self._times, self._states = np.append(self._times, times), np.append(self._states, states)

    def read(self, frame: int) -> Symbols:
        edges = self._times.searchsorted(frame * self._waveform.frame_samples + self._looks) - 1
        products = self._phasors[self._states[edges]] * self._weights
        sums = np.bincount(self._blocks, products.real) + 1j * np.bincount(self._blocks, products.imag)
        self._times, self._states = self._times[edges[-1] :], self._states[edges[-1] :]
        turns = np.round(np.angle(sums) / (2 * np.pi) * self._turns) % self._turns * 4 / self._turns
        return np.where(np.abs(sums) > 0.3, REFLECT + turns, ABSORB).astype(np.uint8)  # `onoff` gives 0.5
