"""A Pico on the bench: a pulse generator plays the comparator, and the model says what the switch must do."""

from functools import cache

import numpy as np

from bd_firmware_model.firmware.source import Outbox, SymbolSource
from bd_firmware_model.protocol.schedule import Schedule
from dsp.waveform.tag.formats import codec_for
from sdr.config import build, load_config
from sdr.firmware.build import build_image
from sdr.firmware.pico import Harness, Pico
from sdr.firmware.settings import settings_header, wiring_of

FAST = {"subcarrier_spacing": 45e3, "code_length": 4}  # short frames, with many blocks
harness = cache(Harness)  # one for all, as a warm one is much faster


@cache
def image_for(header, in_ram=False):
    image, warnings = build_image(header, in_ram=in_ram)
    assert not warnings
    return image


class Bench:
    """Its clock is off by `ppm`, and its first mark comes when the chip has booted."""

    def __init__(self, waveform=FAST, ppm=3000, **tag):
        config = load_config({"waveform": waveform, "tags": [{"code": 3, "wake_up": {"delay_correction_us": 0}} | tag]})
        self.waveform, self.tag = build.waveform(config), config.tags[0]
        self.header, self.wiring = settings_header(self.waveform, self.tag), wiring_of(self.waveform, self.tag)
        self.sample_s = (1 + 1e-6 * ppm) / self.waveform.sample_rate_hz
        self.rest = len(self.wiring.control_codes) - 1

    def mark_s(self, frame):
        return self.first_mark_s + frame * self.waveform.frame_samples * self.sample_s

    def data_s(self, frame):
        return self.mark_s(frame) + (self.waveform.preamble_symbols - 2) * self.waveform.symbol_samples * self.sample_s

    def run(self, frames, missed=(), typed=b"", image=None, temperature_c=21.5, lows=None):
        """The pins' outputs. Mid-frame come a dip, and a peak after a silence: neither is a mark.

        `lows` has more dips for some frames, [dip, (from, until)] in samples from the mark.
        """
        symbols = np.array([0, 50, 50.2, 100, 102, 102.2, 102.9, self.waveform.frame_symbols - 2])
        offsets_s = symbols * self.waveform.symbol_samples * self.sample_s
        pico = Pico("on the bench", image or image_for(self.header), self.wiring, temperature_c, harness())
        booting = [pico.run(0.0, np.zeros(0), typed)]
        while not booting[-1].printed and len(booting) < 35:
            booting.append(pico.run(3e-3 * len(booting), np.zeros(0), b""))
        self.first_mark_s = 3e-3 * (len(booting) - 1) + 1e-3
        toggles = [self.mark_s(frame) + offsets_s for frame in range(frames) if frame not in missed]
        for frame, dips in (lows or {}).items():
            toggles.append(self.mark_s(frame) + dips.ravel() * self.sample_s)
            if frame in missed:  # it is high before the mark, too, so that there is no rise
                toggles.append([self.mark_s(frame) - 1.9 * offsets_s[1] / 50, self.mark_s(frame) + offsets_s[-1]])
        toggles = np.sort(np.concatenate([[], *toggles]))
        last = pico.run(self.mark_s(frames) - 1e-6, toggles, b"")
        times_s, states, printed, *_ = zip(*booting, last, strict=True)
        return last._replace(times_s=np.concatenate(times_s), states=np.concatenate(states), printed=b"".join(printed))

    def errors_s(self, outputs, frames, messages=()):
        """[edge], against the ideal edges of these frames. A wrong state fails. `messages` may be by frame."""
        waveform, tag = self.waveform, self.tag
        outbox = Outbox([tag.message.encode()] if tag.message else ())
        timed = messages if isinstance(messages, dict) else {}
        outbox.waiting.extend(() if timed else messages)
        codec = codec_for(tag.address, tag.modulation, tag.fec)
        source = SymbolSource(codec, None if tag.pattern else outbox, tag.pattern, None)
        schedule, times_s, states = Schedule(waveform, tag.address, self.rest), [], []
        for frame in frames:
            outbox.waiting.extend([timed[frame]] if frame in timed else ())
            if frame - 1 not in frames:
                source.rewind()
            units, own = schedule.edges(source.take(waveform.blocks_per_frame))
            times_s.append(self.data_s(frame) + schedule.to_samples(units) * self.sample_s)
            states.append(own)
        assert np.array_equal(outputs.states, np.concatenate([[self.rest], *states]))
        return outputs.times_s[1:] - np.concatenate(times_s)
