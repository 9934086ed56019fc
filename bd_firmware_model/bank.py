"""All emulated tags together: the transmitted stream in, the sum of their echoes out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bd_firmware_model.render import Renderer
from bd_firmware_model.schedule import Schedule
from bd_firmware_model.source import BitSource
from bd_firmware_model.switch import make_switch
from bd_firmware_model.tag import DEFAULT_LEVEL_DB, TagSpec
from dsp.channel import Propagation, draw_paths, draw_return_path
from dsp.kernel import Flags, Samples
from dsp.waveform import Waveform


@dataclass(frozen=True, slots=True)
class TagTruth:
    """What the tags did in one frame. It is for the scorer alone."""

    frame_number: int
    bits: Flags  # [block, tag], what was reflected: False while a tag is asleep or untrimmed
    sending: Flags  # [tag], it took part in this frame


class TagBank:
    """The stream must start with the first sample of frame 0."""

    def __init__(
        self, waveform: Waveform, specs: Sequence[TagSpec], propagation: Propagation, rng: np.random.Generator
    ) -> None:
        self._waveform, self._specs = waveform, specs
        self._switches = [make_switch(waveform, spec.switch, spec.circuit) for spec in specs]
        self._schedules = [Schedule(waveform, s.code, w.steps) for s, w in zip(specs, self._switches, strict=True)]
        self._links = [
            (draw_paths(waveform, propagation, rng), draw_return_path(waveform, propagation, rng)) for _ in specs
        ]
        self._sources = [
            BitSource(s.code, s.message, s.pattern, r) for s, r in zip(specs, rng.spawn(len(specs)), strict=True)
        ]
        self._scales = [spec.alpha or 0.0 for spec in specs]
        for index, spec in enumerate(specs):
            if spec.alpha is None:
                self.set_level_db(index, DEFAULT_LEVEL_DB if spec.level_db is None else spec.level_db)
        delays = propagation.delay_samples(waveform)
        self._renderer = Renderer(delays, len(specs), waveform.frame_samples + waveform.symbol_samples)
        self._history = np.zeros(int(delays.max()), np.complex64)
        self._truth: list[TagTruth] = []

    def process(self, chunk: Samples) -> Samples:
        held = np.concatenate([self._history, chunk], dtype=np.complex64)
        out = np.empty(len(chunk), np.complex64)
        done = 0
        while done < len(chunk):
            number, into = divmod(self._renderer.sample, self._waveform.frame_samples)
            if into == 0:
                self._plan(number)
            stop = min(len(chunk), done + self._waveform.frame_samples - into)
            self._renderer.render(held[done : stop + len(self._history)], out[done:stop])
            done = stop
        self._history = held[len(chunk) :]
        return out

    def take_truth(self) -> list[TagTruth]:
        truth, self._truth = self._truth, []
        return truth

    def set_level_db(self, tag_index: int, level_db: float) -> None:
        self._scales[tag_index] = 10 ** (level_db / 20) / abs(self._switches[tag_index].harmonic(1))

    def reports(self) -> list[dict[str, object]]:
        return [
            {"code": spec.code, "state": "send", "packets_sent": source.packets_sent}
            for spec, source in zip(self._specs, self._sources, strict=True)
        ]

    def _plan(self, number: int) -> None:
        waveform = self._waveform
        bits = np.zeros((waveform.blocks_per_frame, len(self._specs)), np.bool_)
        start = number * waveform.frame_samples + int(waveform.block_offsets[0])
        for index, (switch, schedule) in enumerate(zip(self._switches, self._schedules, strict=True)):
            bits[:, index] = sent = self._sources[index].take(waveform.blocks_per_frame)
            units, states = schedule.edges(sent)
            times = start + schedule.to_samples(units) - switch.lead_turns * waveform.fft_samples
            forward, back = self._links[index]
            at = np.array([start])
            gains = forward.gains(at) * back.gains(at) * np.float32(self._scales[index])
            self._renderer.add(index, times, states, switch.states, gains)
        self._truth.append(TagTruth(number, bits, np.ones(len(self._specs), np.bool_)))
