"""What the receiver's process tells the page and the report. No file keeps this format."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from dsp.compiled.kernel import Doubles, Flags, Floats, Samples
from dsp.waveform.numerology import Waveform
from sdr.base.summary import Part, Summary

SPECTRUM_BINS = 256
ROW_SEGMENTS = 8  # transforms behind one row of the waterfall
_SEGMENT_PERIOD_S = 0.5e-3  # no burst of a millisecond slips between two segments
TAG_SUMS = 6  # for each frame and tag: the ones' ratios, ones, the zeros' ratios, zeros, the phase, phases

LogKind = Literal["message", "arrived", "left", "change"]


class LogEntry(NamedTuple):
    sample: int
    time_s: float
    kind: LogKind
    tag: str | None  # its name; None for a change
    text: str = ""  # a message that differs from the tag's last, or the changed setting


class TagNews(NamedTuple):
    """The keys of a tag's summary that are cheap enough to renew between a crowd's summaries."""

    present: bool
    level_db: float | None
    snr_db: float | None
    delivered_packets: int
    last_message: str | None


def row_samples(waveform: Waveform) -> int:
    """The stretch of input that one row of the waterfall stands for."""
    return ROW_SEGMENTS * max(SPECTRUM_BINS, math.ceil(_SEGMENT_PERIOD_S * waveform.sample_rate_hz))


@dataclass
class Snapshot:
    """About a sixth of a second. Each `*_at` holds sample indices in the receiver's input."""

    end: int
    rows_at: Doubles  # [row]
    spectra: Floats  # [row, bin], lowest frequency first; a row sums to its mean power
    peaks: Floats  # [row], the largest I or Q
    frames_at: Doubles  # [frame]
    snrs_db: Doubles  # [frame]
    tag_names: list[str]  # [tag], of all that were listened to in these frames
    keyed: Flags  # [tag], phase-keyed; all its blocks are ones, and their ratios are 1 + SNR on average
    tag_sums: Doubles  # [frame, TAG_SUMS, tag]. A ratio is statistic / threshold, and a phase is in degrees.
    losses_at: Doubles  # [loss]
    events: list[LogEntry]
    logged: dict[str, int]  # entries of each kind, since the start
    # One frame, close up. The arrays are empty if there was none.
    cfo_hz: float
    subcarriers: Floats  # [subcarrier], the power of each, data and nulls, lowest first
    channel: Floats  # [active carrier], the direct link's power
    points: Samples  # [point], equalised data
    summary: Summary | None  # in some snapshots only
    # Where summaries are rare, some snapshots between them have these two.
    link_news: Part | None = None  # the summary's keys on the link
    tag_news: dict[str, TagNews] | None = None  # by name
    lap: int = 0  # counts the passes over a looped recording
