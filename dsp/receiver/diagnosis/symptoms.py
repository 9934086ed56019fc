"""Keeps the symptoms of a link that is down or poor, and has them examined."""

from collections import deque
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Floats, Samples, select
from dsp.receiver.diagnosis.cause import Diagnosis
from dsp.receiver.diagnosis.dead_link import NO_SIGNAL, diagnose_dead_link, find_skew, other_settings, wrong_level
from dsp.receiver.diagnosis.input_faults import missing_q
from dsp.receiver.diagnosis.poor_link import GAIN_FRAMES, Evidence, diagnose_poor_link, faded_away
from dsp.receiver.primary.equalised import Equalised
from dsp.receiver.sync import acquisition
from dsp.receiver.sync.link import FrameInfo
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.waveform.frame import Header
from dsp.waveform.numerology import DATA_SYMBOLS, GAP_SYMBOLS, Waveform

_STRETCH_HOPS = 12  # about three frames
_RECENT_FRAMES = 25  # half a second by default


class BatchEvidence(NamedTuple):
    """What is kept of one batch."""

    frames: list[FrameInfo]
    equalised: Equalised
    block_bounds: list[int]
    poor: list[bool]  # each frame lost something
    broken_samples: int
    symbol_powers: tuple[Floats | None, ...] = ()  # of the last few frames, for those that lost something

    def evidence(self, frame: int) -> Evidence:
        own, decided = select(self.equalised, frame), self.block_bounds[frame : frame + 2]
        from_end = frame - len(self.frames)
        powers = self.symbol_powers[from_end] if -from_end <= len(self.symbol_powers) else None
        return Evidence(self.frames[frame], own, decided[1] - decided[0], self.broken_samples, powers)


class Symptoms:
    """Keeps a little of what the receiver saw. The work of examining it is done only when someone asks."""

    def __init__(self, waveform: Waveform, full_scale: float | None) -> None:
        self._waveform, self._full_scale = waveform, full_scale
        self._hop_samples = acquisition.hop_symbols(waveform) * waveform.symbol_samples
        self._collecting: list[Samples] = []
        self._searches = 0  # since a header was last read
        # Stretches in which no frame was found. A recording may end in silence, and then its loudest says the most.
        self._latest = self._loudest = np.empty(0, np.complex64)
        self.other_header: Header | None = None
        self._recent: deque[tuple[BatchEvidence, int]] = deque(maxlen=_RECENT_FRAMES)  # (a batch, a frame in it)

    def note_search(self, window: Samples, last: bool = False) -> None:
        """Take a window that held no frame; windows come a hop apart. The `last` is all that is left of the stream."""
        self._searches += 1
        if self._recent and self._searches <= _STRETCH_HOPS // 2:
            return  # the search began inside the last good frame
        self._collecting.append((window if last else window[: self._hop_samples]).copy())
        if len(self._collecting) >= _STRETCH_HOPS or (last and not len(self._latest)):
            self._latest, self._collecting = np.concatenate(self._collecting), []
            if not len(self._loudest) or self._latest.var() > 2 * self._loudest.var():
                self._loudest = self._latest

    def note_other_header(self, header: Header) -> None:
        self.other_header, self._searches = header, 0

    def note_batch(self, kept: BatchEvidence, buffer: SampleBuffer) -> None:
        """The `buffer` still holds the batch's samples."""
        waveform = self._waveform
        if not any(kept.poor):
            # Only a frame with losses is examined point by point, and the points are most of its memory.
            nothing = np.empty((len(kept.frames), 0, 0), np.complex64)
            small = kept.equalised._replace(
                points=nothing, decided=nothing, nulls=nothing, ranks=nothing.view(np.uint8)
            )
            kept = kept._replace(equalised=small)
        else:
            latest = zip(kept.frames[-GAIN_FRAMES:], kept.poor[-GAIN_FRAMES:], strict=True)
            powers = (_symbol_powers(waveform, frame, buffer) if poor else None for frame, poor in latest)
            kept = kept._replace(symbol_powers=tuple(powers))
        self._recent += [(kept, frame) for frame in range(len(kept.frames))[-_RECENT_FRAMES:]]
        mark = int(kept.frames[-1].start) + GAP_SYMBOLS * waveform.symbol_samples
        self._preamble = buffer.view(mark, mark + waveform.preamble_symbols * waveform.symbol_samples).copy()
        self._collecting, self._searches, self.other_header = [], 0, None
        self._latest = self._latest[:0]

    def snapshot(self) -> "Symptoms":
        """A copy that later samples do not change."""
        twin = copy(self)
        twin._recent = self._recent.copy()
        return twin

    def diagnose(self, locked: bool, ended: bool) -> Diagnosis | None:
        """A stream that has `ended` is judged by its frames if it had any: every signal stops some time."""
        if self._recent and (locked or ended or not (len(self._latest) or self.other_header)):
            return wrong_level(self._preamble, self._full_scale) or missing_q(self._preamble) or self._why_poor()
        if self.other_header and (ended or self._searches < 2 * _STRETCH_HOPS):
            return other_settings(self._waveform, self.other_header)
        samples = self._loudest if ended else self._latest
        if not len(samples):
            return Diagnosis("no_signal", NO_SIGNAL.format("empty")) if ended else None
        diagnosis = diagnose_dead_link(self._waveform, samples, self._full_scale)
        if diagnosis.cause == "no_signal" and self._recent and np.any(samples != samples[0]):
            return faded_away(self._frames()) or diagnosis
        frame_samples = self._waveform.frame_samples
        if len(samples) < frame_samples and diagnosis.cause in ("no_signal", "foreign_signal"):
            rate_khz = self._waveform.sample_rate_hz / 1e3
            note = f"The input lasts {len(samples) / rate_khz:.2f} ms, and a frame {frame_samples / rate_khz:.1f} ms."
            return replace(diagnosis, message=f"{diagnosis.message} {note}")
        return diagnosis

    def _frames(self) -> list[Evidence]:
        return [kept.evidence(frame) for kept, frame in self._recent]

    def _why_poor(self) -> Diagnosis | None:
        waveform, frames = self._waveform, self._frames()
        if poor := diagnose_poor_link(waveform, frames):
            after_gap = np.pad(self._preamble, ((GAP_SYMBOLS + 1) * waveform.symbol_samples, 0))
            noise = float(np.median([frame.info.noise for frame in frames]))
            return find_skew(waveform, after_gap, min(noise, 1.0)) or poor
        return None


def _symbol_powers(waveform: Waveform, frame: FrameInfo, buffer: SampleBuffer) -> Floats:
    """[data symbol], as they came in: the equaliser of a moving channel follows a swinging gain, and hides it."""
    start = int(frame.start + waveform.block_offsets[0] * (1 + frame.sfo))
    symbols = buffer.view(start, start + DATA_SYMBOLS * waveform.symbol_samples).reshape(DATA_SYMBOLS, -1)
    half = waveform.fft_samples // 2  # our signal repeats after it, and a burst does not
    return np.abs(np.vecdot(symbols[:, half:], symbols[:, :-half]))
