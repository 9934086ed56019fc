"""What the page and the report remember of a reception. Its size does not grow with the reception's length."""

import math
from collections import defaultdict, deque
from functools import partial
from typing import Any, cast

import numpy as np

from dsp.compiled.kernel import Doubles, Samples
from dsp.waveform.numerology import Waveform
from sdr.base.summary import Part, Summary, combine
from sdr.base.tag_summary import TagSummary, name_of
from sdr.views.log import Log
from sdr.views.snapshot import SPECTRUM_BINS, TAG_SUMS, LogEntry, Snapshot, TagNews, row_samples
from sdr.views.tag_table import BIT_ERRORS, FALSE_ALARMS, MISSES, name_order
from sdr.views.timeline import Timeline

_ROLLING_BINS, _WHOLE_BINS = 100, 256
_RATE_BINS, _RATE_BIN_S = 64, 1.0
_MOST_POINT_BATCHES = 16
_AVERAGED = ("timing_error_us", "frequency_error_hz", "snr_db")  # a summary has these of its last second only
_FRESH_S = 0.5  # a frame's close-up leaves the live page after this long


class History:
    """The last `window_s` seconds, or without that the whole reception, ever more coarsely.

    Attributes:
        first_s: the time of the receiver's sample 0, in the recording.
        planned_s: how long the reception is meant to last, if that is known.
        spectra, peaks, snrs_db, losses, keyed: as in `Snapshot`.
        tags: its `tag_sums`, [bin, TAG_SUMS, tag]. Each tag that is found adds a column.
        column_of: by a tag's name.
        errors: [bin, (primary bits, tags' ones, tags' zeros, phase-keyed bits), (errors, trials)].
    """

    def __init__(
        self, waveform: Waveform, *, window_s: float | None = None, first_s: float = 0.0, planned_s: float | None = None
    ) -> None:
        self.waveform, self.window_s, self.first_s, self.planned_s = waveform, window_s, first_s, planned_s
        self.end, self.keyed, self.log = 0, np.zeros(0, bool), Log()
        self.column_of: dict[str, int] = {}
        self.sorted_names: list[str] = []
        self.summary: Summary | None = None

        row, frame = row_samples(waveform), waveform.frame_samples
        self.spectra = self._timeline(row, (SPECTRUM_BINS,))
        self.peaks = self._timeline(row, combine=np.maximum)
        self.losses = self._timeline(row)
        self.snrs_db = self._timeline(frame)
        self.tags = self._timeline(frame, (TAG_SUMS, 0))
        self.errors = Timeline(_RATE_BINS, _RATE_BIN_S * waveform.sample_rate_hz, (4, 2), rolls=self.live)
        self._error_totals, self._errors_until = np.zeros((4, 2)), 0
        self._tag_sums = defaultdict[str, Doubles](partial(np.zeros, (len(_AVERAGED), 2)))  # (sum, count)

        self._close_ups: deque[Snapshot] = deque(maxlen=2)
        self._close_up_sums = np.zeros(1 + waveform.fft_size + waveform.active_carriers)
        self._close_up_count, self._points_step = 0, 1
        self._point_batches: list[Samples] = []

    @property
    def live(self) -> bool:
        return self.window_s is not None

    def seconds(self, samples: float | Doubles) -> Doubles:
        return self.first_s + np.asarray(samples) / self.waveform.sample_rate_hz

    def add(self, snapshot: Snapshot) -> None:
        self.end = snapshot.end
        self.spectra.add(snapshot.rows_at, snapshot.spectra)
        self.peaks.add(snapshot.rows_at, snapshot.peaks)
        self.snrs_db.add(snapshot.frames_at, snapshot.snrs_db)
        self.losses.add(snapshot.losses_at, np.ones(len(snapshot.losses_at)))
        self._add_tags(snapshot)
        for timeline in (self.spectra, self.peaks, self.snrs_db, self.tags, self.losses, self.errors):
            timeline.reach(self.end - 1)
        for entry in snapshot.events:
            self.log.add(LogEntry(*entry))
        self.log.totals = snapshot.logged
        if len(snapshot.points):
            self._add_close_up(snapshot)
        if snapshot.summary:
            self.summary = snapshot.summary
            self._add_errors(snapshot.summary)
            self._add_tag_figures(snapshot.summary)
        elif self.summary and snapshot.link_news and snapshot.tag_news is not None:
            tags = [_renewed(tag, snapshot.tag_news.get(name_of(tag))) for tag in self.summary["tags"]]
            self.summary = combine(self.summary, snapshot.link_news, {"tags": tags})

    def whole_tags(self, summary: Summary) -> list[TagSummary]:
        """The summary's tags, with their figures of the moment replaced by the means over all the time heard."""
        means = [
            {key: total / count if count else None for key, (total, count) in zip(_AVERAGED, sums, strict=True)}
            for sums in (self._tag_sums[name_of(tag)].tolist() for tag in summary["tags"])
        ]
        return [cast(TagSummary, tag | mean) for tag, mean in zip(summary["tags"], means, strict=True)]

    def close_up(self) -> tuple[float, Doubles, Doubles, Samples] | None:
        """(cfo_hz, subcarriers, channel, points) as in `Snapshot`: of the latest frames if live, else of all."""
        if not self.live:
            count, sums, batches = self._close_up_count, self._close_up_sums, self._point_batches
        else:
            stale_before = self.end - _FRESH_S * self.waveform.sample_rate_hz - 2 * self.waveform.frame_samples
            fresh = [snapshot for snapshot in self._close_ups if snapshot.end > stale_before]
            count, sums = len(fresh), np.sum([_joined(snapshot) for snapshot in fresh], axis=0)
            batches = [snapshot.points for snapshot in fresh[-1:]]
        if not count:
            return None
        cfo_hz, subcarriers, channel = np.split(sums / count, [1, 1 + self.waveform.fft_size])
        return float(cfo_hz[0]), subcarriers, channel, np.concatenate(batches)

    def _timeline(self, unit_samples: float, shape: tuple[int, ...] = (), combine: np.ufunc = np.add) -> Timeline:
        """Its bins are whole numbers of the unit in which values come, so that none stays empty by chance."""
        if self.window_s is None:
            return Timeline(_WHOLE_BINS, unit_samples, shape, rolls=False, combine=combine)
        units = math.ceil(self.window_s * self.waveform.sample_rate_hz / _ROLLING_BINS / unit_samples)
        return Timeline(_ROLLING_BINS + 2, units * unit_samples, shape, rolls=True, combine=combine)

    def _add_tags(self, snapshot: Snapshot) -> None:
        columns = [self.column_of.setdefault(name, len(self.column_of)) for name in snapshot.tag_names]
        if (count := len(self.column_of)) > len(self.keyed):
            self.sorted_names = sorted(self.column_of, key=name_order)
            self.keyed = np.pad(self.keyed, (0, count - len(self.keyed)))
            self.tags.widen(count)
        self.keyed[columns] = snapshot.keyed
        sums = np.zeros((len(snapshot.frames_at), TAG_SUMS, count))
        sums[..., columns] = snapshot.tag_sums
        self.tags.add(snapshot.frames_at, sums)

    def _add_close_up(self, snapshot: Snapshot) -> None:
        if self.live:
            self._close_ups.append(snapshot)
            return
        if self._close_up_count % self._points_step == 0:
            self._point_batches.append(snapshot.points)
        if len(self._point_batches) > _MOST_POINT_BATCHES:  # thinned evenly over the whole reception
            self._point_batches, self._points_step = self._point_batches[::2], 2 * self._points_step
        self._close_up_sums += _joined(snapshot)
        self._close_up_count += 1

    def _add_errors(self, summary: Summary) -> None:
        primary, tags = summary["primary"], summary["tags"]
        tag_counts = [kind.pooled(tags) for kind in (MISSES, FALSE_ALARMS, BIT_ERRORS)]
        totals = np.array([(primary["bit_errors"], primary["bits"]), *tag_counts], float)
        self.errors.add(np.array([(self._errors_until + self.end) / 2]), [totals - self._error_totals])
        self._error_totals, self._errors_until = totals, self.end

    def _add_tag_figures(self, summary: Summary) -> None:
        figures = np.array([[tag.get(key) for key in _AVERAGED] for tag in summary["tags"]], float)
        figures = figures.reshape(-1, len(_AVERAGED))
        for tag, sums in zip(
            summary["tags"], np.stack([np.nan_to_num(figures), np.isfinite(figures)], -1), strict=True
        ):
            self._tag_sums[name_of(tag)] += sums


def _renewed(tag: TagSummary, news: TagNews | None) -> Part:
    """The keys that change. Its lost packets stay as they were, since only a summary knows of more."""
    if news is None:
        return {}
    keys: dict[str, Any] = dict(zip(TagNews._fields, news, strict=True))
    if (due := tag["due_packets"]) and (more := keys["delivered_packets"] - tag["delivered_packets"]) > 0:
        keys |= {"due_packets": due + more, "delivery_ratio": keys["delivered_packets"] / (due + more)}
    return keys


def _joined(snapshot: Snapshot) -> Doubles:
    return np.concatenate([[snapshot.cfo_hz], snapshot.subcarriers, snapshot.channel])
