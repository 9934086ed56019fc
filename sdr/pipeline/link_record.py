"""The direct link over a whole reception: its mean figures and its outages."""

import math
from collections import deque
from itertools import pairwise
from statistics import fmean
from typing import cast

from dsp.receiver.batch import Batch
from dsp.receiver.sync.link import FrameInfo
from dsp.waveform.numerology import Waveform
from sdr.base.summary import LinkFigures, Outage
from sdr.pipeline.clock import Clock

MAX_LISTED_OUTAGES = 1000
_RECENT_FRAMES = 16
_WAITING_FRAMES = 3  # a frame comes out up to two frames after its end, and a search takes one more
_POOR_SHARE = 0.1  # of packets or blocks lost
_NAMES = tuple(LinkFigures.__annotations__)


class LinkRecord:
    """It counts in the receiver's samples, and reports in seconds.

    Attributes:
        piece: counts the breaks, where a frame did not follow on from the one before.
        first_start, end: of the first frame and of the last.
    """

    def __init__(self, waveform: Waveform, clock: Clock, held_frames: int) -> None:
        self._waiting_samples = (_WAITING_FRAMES + held_frames) * waveform.frame_samples
        self.frames = self.piece = self.payload_frames = 0
        self.first_start: float | None = None
        self.end = math.inf
        self._clock, self._frame_samples, self._frame_blocks = clock, waveform.frame_samples, waveform.blocks_per_frame
        self._frame_s = waveform.frame_samples / waveform.sample_rate_hz
        self._slack = waveform.cp_samples / 4 + waveform.frame_samples * 1e-3  # a change of paths, and any clock error
        self._next_number = self._poor_frames = 0
        self._followed = False  # the preamble after the last frame was in its place
        self._recent: deque[dict[str, float]] = deque(maxlen=_RECENT_FRAMES)
        self._sums, self._counts = dict.fromkeys(_NAMES, 0.0), dict.fromkeys(_NAMES, 0)
        self._outages: list[Outage] = []
        self._unlisted_outages, self._unlisted_s = 0, 0.0

    def push(self, batch: Batch) -> None:
        first, last = batch.frames[0], batch.frames[-1]
        self.frames += len(batch.frames)
        self.payload_frames += sum(not frame.filler for frame in batch.frames)
        for frame, (first_block, stop) in zip(batch.frames, pairwise(batch.block_bounds), strict=True):
            self._poor_frames += stop - first_block < self._frame_blocks or frame.good_slots < frame.slots
            self._recent.append(measured := _measured(frame))
            for name, value in measured.items():
                self._sums[name] += value
                self._counts[name] += 1
        if first.number != self._next_number or not (self._followed or abs(first.start - self.end) <= self._slack):
            self._note_break(first.start)
        self.end, self._next_number, self._followed = last.start + self._frame_samples, last.number + 1, last.follows_on

    def was_poor(self, frames: int) -> bool:
        """Whether enough was lost since the last call, so many frames ago, to be worth a diagnosis."""
        poor, self._poor_frames = self._poor_frames, 0
        return poor > _POOR_SHARE * frames

    def is_down(self, samples: int) -> bool:
        """Whether the next frame is overdue, after so many samples. Before the first there is no link to lose."""
        return samples - self.end > self._waiting_samples

    def missed_frame(self, samples: int) -> int | None:
        """The number of the last frame that was whole after so many samples, if the link is down or was never up."""
        if self.frames and not self.is_down(samples):
            return None
        since_s = self._clock.time_s(samples) - (self._clock.time_s(self.end) if self.frames else 0.0)
        return self._next_number - 1 + int(since_s / self._frame_s)

    def began_with_frame_0(self, first: FrameInfo) -> bool:
        """Whether the reception, in which this frame is the first, began no later than the transmitter."""
        waited_s = self._clock.time_s(first.start) - self._clock.time_s(0)
        return first.number <= waited_s / self._frame_s + 0.25

    def means(self) -> LinkFigures:
        """A figure that most frames could not measure is None: the few that could are its outliers."""
        known = {name: self._sums[name] / count for name, count in self._counts.items() if 2 * count > self.frames}
        return cast(LinkFigures, dict.fromkeys(_NAMES) | known)

    def recent(self, samples: int) -> LinkFigures:
        frames = [] if self.is_down(samples) else list(self._recent)
        columns = {name: [frame[name] for frame in frames if name in frame] for name in _NAMES}
        known = {name: fmean(values) for name, values in columns.items() if 2 * len(values) > len(frames)}
        return cast(LinkFigures, dict.fromkeys(_NAMES) | known)

    def outages(self, samples: int) -> list[Outage]:
        return self._outages + ([self._outage(samples)] if self.is_down(samples) else [])

    def warnings(self, samples: int) -> list[str]:
        time_s = self._clock.time_s
        spans = [(outage["start_s"], outage["end_s"]) for outage in self.outages(samples)]
        if not spans:
            return []
        count = len(spans) + self._unlisted_outages
        total_s = sum(end_s - start_s for start_s, end_s in spans) + self._unlisted_s
        start_s, end_s = max(spans, key=lambda span: span[1] - span[0])
        when = f"from {start_s:.2f} s to " + ("the end" if end_s == time_s(samples) else f"{end_s:.2f} s")
        what = f"was an outage {when}" if count == 1 else f"were {count:,} outages, the longest {when}"
        return [
            f"There {what}: the link was down for {total_s:.2f} s of {time_s(samples) - time_s(0):.2f} s. "
            "The SNR and the error rates leave that time out."
        ]

    def _note_break(self, start: float) -> None:
        self.piece += 1
        if self.first_start is None:
            self.first_start = start
        elif start - self.end > self._frame_samples - self._slack:
            outage = self._outage(start)
            if len(self._outages) < MAX_LISTED_OUTAGES:
                self._outages.append(outage)
            else:
                self._unlisted_outages += 1
                self._unlisted_s += outage["end_s"] - outage["start_s"]

    def _outage(self, until: float) -> Outage:
        """From the last frame's end. That is reckoned from its start, since a loss may lie inside it."""
        clock, start = self._clock, self.end - self._frame_samples
        length_s = (clock.sample(self.end) - clock.sample(start)) / clock.input_rate_hz
        return {"start_s": clock.time_s(start) + length_s, "end_s": clock.time_s(until)}


def _measured(frame: FrameInfo) -> dict[str, float]:
    """The link's figures that this frame could measure."""
    figures = {
        "snr_db": -10 * math.log10(frame.noise),  # against the mean power, if the link fades
        "cfo_hz": frame.cfo_hz,
        "clock_ppm": frame.clock_ppm,
        "leak_dbc": frame.leak_dbc,
        "doppler_spread_hz": frame.doppler_spread_hz,
    }
    return {name: value for name, value in figures.items() if not math.isnan(value)}
