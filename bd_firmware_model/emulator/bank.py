"""All emulated tags together: the transmitted stream in, the sum of their echoes out."""

from collections.abc import Sequence
from dataclasses import dataclass
from heapq import heapify, heapreplace

import numpy as np

from bd_firmware_model.emulator.links import TagLinks, echo_delays
from bd_firmware_model.emulator.render import Renderer
from bd_firmware_model.emulator.tag import DEFAULT_LEVEL_DB, TagSpec, symbol_source
from bd_firmware_model.emulator.timing import FirmwareTiming, IdealTiming, Timing
from bd_firmware_model.firmware.program import State
from bd_firmware_model.hardware.energy import energy_budget
from bd_firmware_model.hardware.switch import make_switch
from bd_firmware_model.protocol.codec import Symbols
from bd_firmware_model.protocol.schedule import Schedule
from dsp.channel.paths import Propagation
from dsp.compiled.kernel import Doubles, Flags, Indices, Samples
from dsp.waveform.numerology import Waveform


@dataclass(frozen=True, slots=True)
class TagTruth:
    """What the tags did in one frame. It is for the scorer alone."""

    frame_number: int
    symbols: Symbols  # [block, tag], ABSORB while a tag is asleep or untrimmed
    sending: Flags  # [tag], it took part in this frame


class _Tag:
    """One tag with its two links."""

    def __init__(self, waveform: Waveform, spec: TagSpec, propagation: Propagation, rng: np.random.Generator) -> None:
        self._waveform, self._spec = waveform, spec
        self._links = TagLinks(waveform, propagation, spec.track, rng)
        self._switch = make_switch(waveform, spec.switch, spec.circuit, spec.address.shift)
        # The bits have a generator of their own, so that both timings send the same ones over the same links.
        self._source = symbol_source(spec, rng.spawn(1)[0])
        schedule = Schedule(waveform, spec.address, self._switch.steps)
        self.timing: Timing = (
            IdealTiming(waveform, schedule, self._source)
            if spec.timing == "ideal"
            else FirmwareTiming(waveform, schedule, self._source, spec, self._links.forward, rng)
        )
        self._transitions = 0
        self._still_gains = self._links.gains(np.zeros(1))
        if spec.alpha is None:
            self.set_level_db(DEFAULT_LEVEL_DB if spec.level_db is None else spec.level_db)
        else:
            self._reflections = spec.alpha * self._switch.states

    def set_level_db(self, level_db: float) -> None:
        self._reflections = 10 ** (level_db / 20) / abs(self._switch.harmonic(1)) * self._switch.states

    def rest(self, renderer: Renderer, index: int) -> None:
        """A resting load that is not quite matched echoes from the first sample on."""
        renderer.add(index, np.array([-0.5]), np.array([self._switch.steps]), self._reflections, self._still_gains)

    def switch(self, renderer: Renderer, index: int, times: Doubles, states: Indices) -> None:
        if not len(times):
            return
        self._transitions += len(times)
        gains, cycle_samples = self._still_gains, self._waveform.fft_samples / self._spec.address.shift
        if self._links.knots_per_sample:
            knots = 2 + int((times[-1] - times[0]) * self._links.knots_per_sample)
            gains = self._links.gains(np.linspace(times[0], times[-1], knots))
        if self._switch.lead_turns:
            times = times - self._switch.lead_turns * cycle_samples
        renderer.add(index, times, states, self._reflections, gains, self._switch.transition_turns * abs(cycle_samples))

    def report(self, now: int) -> dict[str, object]:
        spec, source, rate_hz = self._spec, self._source, self._waveform.sample_rate_hz
        activity = self.timing.activity(now)
        state_s = {str(state): samples / rate_hz for state, samples in activity.state_samples.items()}
        listening_s = activity.listening_samples / rate_hz
        return {
            "code": spec.address.code,
            "subcarrier_shift": spec.address.shift,
            "state": str(activity.state),
            "trim_ppm": activity.trim_ppm,
            "never_woke": not source.symbols_sent and activity.state_samples[State.SLEEP] > 0,
            "message_bytes": None if spec.message is None else len(spec.message),
            "bits_sent": source.bits_sent,
            "packets_sent": source.packets_sent,
            "energy": energy_budget(spec.components, state_s, listening_s, self._transitions),
        }


class TagBank:
    """The stream must start with the first sample of frame 0: the truth and ideal timing count frames from there."""

    def __init__(
        self, waveform: Waveform, specs: Sequence[TagSpec], propagation: Propagation, rng: np.random.Generator
    ) -> None:
        self._waveform = waveform
        rngs = rng.spawn(len(specs))
        self._tags = [_Tag(waveform, spec, propagation, own) for spec, own in zip(specs, rngs, strict=True)]
        self._queue = [(tag.timing.due, index) for index, tag in enumerate(self._tags)]
        heapify(self._queue)
        delays = echo_delays(waveform, propagation)
        # A stretch is at most a frame, and a tag that wakes at its end plans one more, by a clock that may be slow.
        self._renderer = Renderer(delays, len(specs), waveform.frame_samples * 9 // 4)
        self._history = np.zeros(int(delays.max()), np.complex64)
        self._truths: list[TagTruth] = []
        self._begin_truth(0)
        for index, tag in enumerate(self._tags):
            tag.rest(self._renderer, index)

    def process(self, chunk: Samples) -> Samples:
        """The echoes of these transmitted samples, to be added to the direct path's output."""
        out = np.empty(len(chunk), np.complex64)
        done = 0
        while done < len(chunk):
            stop = min(len(chunk), done + self._truth_due - self._renderer.sample)
            self._process_stretch(chunk[done:stop], out[done:stop])
            if self._renderer.sample == self._truth_due:
                self._truths.append(self._truth)
                self._begin_truth(self._truth.frame_number + 1)
            done = stop
        return out

    def take_truth(self) -> list[TagTruth]:
        """The frames whose preamble has ended since the last call."""
        truths, self._truths = self._truths, []
        return truths

    def set_level_db(self, tag_index: int, level_db: float) -> None:
        """It holds from the tag's next frame on."""
        self._tags[tag_index].set_level_db(level_db)

    def reports(self) -> list[dict[str, object]]:
        """[tag], JSON-ready. A frame's bits, packets and transitions count from when the tag plans it."""
        return [tag.report(self._renderer.sample) for tag in self._tags]

    def _begin_truth(self, number: int) -> None:
        waveform, tags = self._waveform, len(self._tags)
        self._truth = TagTruth(number, np.zeros((waveform.blocks_per_frame, tags), np.uint8), np.zeros(tags, np.bool_))
        self._truth_due = number * waveform.frame_samples + int(waveform.block_offsets[0])

    def _process_stretch(self, stretch: Samples, out: Samples) -> None:
        incident = np.concatenate([self._history, stretch], dtype=np.complex64)
        origin, stop = self._renderer.sample - len(self._history), self._renderer.sample + len(stretch)
        while self._queue and self._queue[0][0] < stop:
            index = self._queue[0][1]
            tag = self._tags[index]
            if edges := tag.timing.step(incident, origin, stop):
                tag.switch(self._renderer, index, edges.times, edges.states)
                self._truth.symbols[:, index], self._truth.sending[index] = edges.symbols, True
            heapreplace(self._queue, (tag.timing.due, index))
        self._renderer.render(incident, out)
        self._history = incident[len(stretch) :]
