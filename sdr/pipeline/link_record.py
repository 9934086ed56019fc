"""The direct link over a whole reception: its mean figures and its outages."""

import math
from collections import deque
from collections.abc import Collection
from itertools import chain
from operator import attrgetter
from typing import cast

import numpy as np

from dsp.compiled.kernel import Doubles
from dsp.receiver.batch import Batch
from dsp.receiver.sync.link import FrameInfo
from dsp.waveform.numerology import Waveform
from sdr.base.summary import LinkFigures, Outage
from sdr.pipeline.clock import Clock
from sdr.pipeline.groups import Groups

MAX_LISTED_OUTAGES = 1000
_RECENT_FRAMES = 16
_WAITING_FRAMES = 3  # a frame comes out up to two frames after its end, and a search takes one more
_POOR_SHARE = 0.1  # of packets or blocks lost
_NAMES = "snr_db", "cfo_hz", "clock_ppm", "leak_dbc", "doppler_spread_hz"
_FIELDS = attrgetter("noise", "cfo_hz", "sfo", "leak_dbc", "doppler_spread_hz")  # from which those come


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
        self._clock, self._frame_samples = clock, waveform.frame_samples
        self._frame_s = waveform.frame_samples / waveform.sample_rate_hz
        self._slack = waveform.cp_samples / 4 + waveform.frame_samples * 1e-3  # a change of paths, and any clock error
        self._next_number = self._poor_frames = 0
        self._followed = False  # the preamble after the last frame was in its place
        self._recent: deque[FrameInfo] = deque(maxlen=_RECENT_FRAMES)
        self._groups, self._measured = Groups[FrameInfo](), _measured([])
        self._outages: list[Outage] = []
        self._unlisted_outages, self._unlisted_s = 0, 0.0

    def push(self, batch: Batch) -> None:
        first, last = batch.frames[0], batch.frames[-1]
        self.frames += len(batch.frames)
        self.payload_frames += sum([not frame.filler for frame in batch.frames])
        self._poor_frames += sum(batch.poor)
        self._recent += batch.frames
        for group in self._groups.push(batch.frames):
            self._measured += _measured(group)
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
        return _means(self._measured + _measured(self._groups.waiting), self.frames)

    def recent(self, samples: int) -> LinkFigures:
        frames = () if self.is_down(samples) else self._recent
        return _means(_measured(frames), len(frames))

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


def _measured(frames: Collection[FrameInfo]) -> Doubles:
    """[figure]: the sums of what the frames could measure, and then how many could."""
    values = np.fromiter(chain.from_iterable(map(_FIELDS, frames)), float).reshape(-1, len(_NAMES)).T
    values[0], values[2] = -10 * np.log10(values[0]), 1e6 * values[2]  # the SNR is against the mean power in any fade
    return np.array([np.nansum(values, axis=1), np.count_nonzero(~np.isnan(values), axis=1)])


def _means(measured: Doubles, frames: int) -> LinkFigures:
    """A figure that most frames could not measure is None: the few that could are its outliers."""
    means = [total / count if 2 * count > frames else None for total, count in measured.T.tolist()]
    return cast(LinkFigures, dict(zip(_NAMES, means, strict=True)))
