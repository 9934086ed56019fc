"""The views' only presence in the receiver's process: a listener that takes snapshots."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any

import numpy as np

from dsp.compiled.kernel import Doubles, Flags, Floats, Samples
from dsp.receiver.batch import Batch
from dsp.receiver.messages.reader import TagMessage
from dsp.receiver.records import TagEvent
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.receiver.tags.registry import Roster, Rows
from sdr.base.summary import Summary, finite
from sdr.pipeline.records import message_text
from sdr.pipeline.session import Listener, Session
from sdr.views.feed import Sender
from sdr.views.snapshot import ROW_SEGMENTS, SPECTRUM_BINS, TAG_SUMS, LogEntry, LogKind, Snapshot, TagNews, row_samples

_SNAPSHOT_S, _LATE_SNAPSHOT_S = 0.15, 0.6
_LATE_S = 0.03  # a lag from which the views must leave the processor to the link
_SUMMARY_S, _SUMMARY_TAGS = 0.5, 200  # more tags get theirs more seldom, in proportion
_NEWS_S, _NEWS_TAGS = 1.0, 500  # likewise
_MOST_SAMPLES = 1 << 21  # in one snapshot, to bound the memory at any sample rate
_CLOSE_UP_SAMPLES = 1 << 13
_POINTS = 512
_RATIO_LIMITS = 1e-2, 1e9
_WINDOW = np.hanning(SPECTRUM_BINS).astype(np.float32)
_WINDOW /= np.sqrt(SPECTRUM_BINS * np.sum(_WINDOW**2))
_BULKY_TAG_KEYS = {"messages", "pmd_interval", "pfa_interval", "ber_interval"}


class Probe(Listener):
    """Takes a snapshot for about every sixth of a second of signal.

    Args:
        feeds: the addresses of views in other processes. What they ask for is posted to the session's `control`.
        take: is given every snapshot, in this process.
        summarises: ask the session for summaries, where nobody calls `on_summary`.
        lag_s: how far the link is behind real time.
    """

    sees_found_tags = True

    def __init__(
        self,
        feeds: Sequence[str] = (),
        take: Callable[[Snapshot], None] | None = None,
        *,
        summarises: bool = False,
        lag_s: Callable[[], float] = lambda: 0.0,
    ) -> None:
        self._feeds, self._take, self._summarises, self._lag_s = feeds, take, summarises, lag_s
        self._frames: list[Batch] = []  # of one frame each
        self._losses_at: list[float] = []
        self._events: list[LogEntry] = []
        self._logged = Counter[str]()
        self._messages: dict[str, bytes] = {}
        self._phases_deg = Rows(np.zeros(()))  # each tag's last, unwrapped
        self._summary: Summary | None = None
        self._start = self._lost_samples = self._summary_at = self._figures_at = 0

    def start(self, session: Session) -> None:
        self._session, self._waveform = session, session.waveform
        self._row_samples = row_samples(session.waveform)
        self._buffer = SampleBuffer(0)
        self._names = lru_cache(1)(lambda roster: [*map(session.name_of, roster.keys)])
        session.receiver.sensor.start(messages=False)
        self._senders = [Sender(address, session.control.post) for address in self._feeds]

    def on_samples(self, samples: Samples) -> None:
        # Before the new samples, since the frames of the last chunk have come out by now.
        period = (_LATE_SNAPSHOT_S if self._lag_s() > _LATE_S else _SNAPSHOT_S) * self._waveform.sample_rate_hz
        if self._buffer.end - self._start >= max(min(period, _MOST_SAMPLES), self._row_samples):
            self._hand_over()
        self._buffer.append(np.ascontiguousarray(samples, np.complex64))

    def on_gap(self, lost_samples: int) -> None:
        self._losses_at.append(self._buffer.end)

    def on_batch(self, batch: Batch) -> None:
        self._frames += batch.split()
        if (lost_samples := self._session.receiver.counters.lost_samples) > self._lost_samples:
            self._lost_samples = lost_samples
            self._losses_at.append(batch.frames[0].start)

    def on_message(self, message: TagMessage) -> None:
        if self._messages.get(name := self._session.name_of(message.key)) != message.data:
            self._messages[name] = message.data
            self._log(message.sample, "message", name, message_text(message.data))

    def on_event(self, event: TagEvent) -> None:
        self._log(event.sample, "arrived" if event.arrived else "left", self._session.name_of(event.key))

    def on_note(self, text: str) -> None:
        self._log(self._buffer.end, "change", None, text)

    def on_summary(self, summary: Summary) -> None:
        self._summary = summary

    def close(self, summary: Summary) -> None:
        self._summary = summary
        self._hand_over()
        for sender in self._senders:
            sender.close()

    def _log(self, sample: float, kind: LogKind, tag: str | None, text: str = "") -> None:
        self._events.append(LogEntry(int(sample), float(self._session.clock.time_s(sample)), kind, tag, text))
        self._logged[kind] += 1

    def _hand_over(self) -> None:
        if self._summarises and self._summary is None and self._buffer.end >= self._summary_at:
            self._summary = self._session.summary()
            period_s = _SUMMARY_S * max(1, len(self._summary["tags"]) / _SUMMARY_TAGS)
            self._summary_at = self._buffer.end + round(period_s * self._waveform.sample_rate_hz)
        with np.errstate(all="ignore"):
            snapshot = self._snapshot()
        if self._summary:
            self._figures_at = self._buffer.end
        elif self._news_is_due():
            self._figures_at = self._buffer.end
            snapshot.link_news, snapshot.tag_news = finite(self._session.figures.link_part()), self._tag_news()
        for sender in self._senders:
            sender.send(snapshot)
        if self._take:
            self._take(snapshot)
        self._start += len(snapshot.rows_at) * self._row_samples
        self._buffer.release(self._start - 2 * self._waveform.frame_samples)
        self._frames, self._losses_at, self._events, self._summary = [], [], [], None

    def _news_is_due(self) -> bool:
        period_s = _NEWS_S * max(1, len(self._session.receiver.records) / _NEWS_TAGS)
        return self._buffer.end - self._figures_at >= period_s * self._waveform.sample_rate_hz

    def _tag_news(self) -> dict[str, TagNews]:
        session, as_of, news = self._session, self._session.figures.tags_as_of, {}
        for key, record in session.receiver.records.items():
            if (deliveries := record.deliveries).last or not session.id_of(key):  # else its replies give its figures
                figures, text = record.figures(as_of), deliveries.last and message_text(deliveries.last.data)
                present = record.is_present(as_of)
                news[session.name_of(key)] = TagNews(present, figures.level_db, figures.snr_db, deliveries.count, text)
        return news

    def _snapshot(self) -> Snapshot:
        waveform, batches = self._waveform, self._frames
        frames = [one.frames[0] for one in batches]
        segments = self._segments()
        names, keyed, tag_sums = self._tag_sums()
        close_up = next(filter(self._holds_data_of, reversed(batches)), None)
        nothing = np.empty(0, np.float32)
        return Snapshot(
            end=self._buffer.end,
            rows_at=self._start + (np.arange(len(segments)) + 0.5) * self._row_samples,
            spectra=np.fft.fftshift(_power(np.fft.fft(segments * _WINDOW)).mean(1), axes=1),
            peaks=np.abs(segments.view(np.float32)).max((1, 2)),
            frames_at=np.array([frame.start + waveform.frame_samples / 2 for frame in frames], float),
            snrs_db=np.array([frame.snr_db for frame in frames], float),
            tag_names=names,
            keyed=keyed,
            tag_sums=tag_sums,
            losses_at=np.array(self._losses_at, float),
            events=self._events,
            logged=dict(self._logged),
            cfo_hz=float(close_up.frames[0].cfo_hz) if close_up else 0.0,
            subcarriers=self._subcarriers(close_up) if close_up else nothing,
            channel=_power(close_up.channels[0]) if close_up else nothing,
            points=self._points(close_up) if close_up else np.empty(0, np.complex64),
            summary=self._summary and _brief(self._summary),
        )

    def _segments(self) -> Samples:
        """[row, segment, sample]: a part of the input, evenly spread."""
        rows = (self._buffer.end - self._start) // self._row_samples
        if not rows and not self._start and self._buffer.end >= SPECTRUM_BINS:  # a very short recording gets one row
            starts = np.linspace(0, self._buffer.end - SPECTRUM_BINS, ROW_SEGMENTS).astype(int)
            return self._buffer.view(0, self._buffer.end)[starts[None, :, None] + np.arange(SPECTRUM_BINS)]
        samples = self._buffer.view(self._start, self._start + rows * self._row_samples)
        return samples.reshape(rows, ROW_SEGMENTS, self._row_samples // ROW_SEGMENTS)[..., :SPECTRUM_BINS].copy()

    def _tag_sums(self) -> tuple[list[str], Flags, Doubles]:
        """As in `Snapshot`. Tags may come and go from one frame to the next."""
        runs = [(roster, list(frames)) for roster, frames in groupby(self._frames, lambda one: one.tags.roster)]
        column_of: dict[str, int] = {}
        columns = [[column_of.setdefault(name, len(column_of)) for name in self._names(each)] for each, _ in runs]
        keyed, sums = np.zeros(len(column_of), bool), np.zeros((len(self._frames), TAG_SUMS, len(column_of)))
        first = 0
        for (roster, frames), own in zip(runs, columns, strict=True):
            keyed[own], sums[first : first + len(frames), :, own] = roster.keyed, self._sums(roster, frames)
            first += len(frames)
        return list(column_of), keyed, sums

    def _sums(self, roster: Roster, frames: list[Batch]) -> Doubles:
        """[frame, TAG_SUMS, tag]"""
        sums, last_deg = np.zeros((len(frames), TAG_SUMS, len(roster))), self._phases_deg.of(roster.keys)
        keyed, (low, high) = roster.keyed, _RATIO_LIMITS
        least_one = np.where(keyed, 0, 1.001).astype(np.float32)
        for frame_sums, one in zip(sums, frames, strict=True):
            if not len((tags := one.tags).blocks):
                continue
            # A user's detector may have a threshold of any sign, so the bit decides the side.
            ratios, ones = np.where(keyed, tags.statistic, tags.statistic / tags.threshold), tags.bits | keyed
            ratios = np.fmin(np.fmax(ratios, np.where(ones, least_one, low)), np.where(ones, high, 1))
            frame_sums[:4] = (ratios * ones).sum(0), ones.sum(0), (ratios * ~ones).sum(0), (~ones).sum(0)
            if tags.phasors is not None:
                known, wrapped_deg = tags.phasors[-1] != 0, np.angle(tags.phasors[-1], deg=True)
                np.copyto(last_deg, wrapped_deg + 360 * np.rint((last_deg - wrapped_deg) / 360), where=known)
                frame_sums[4:] = last_deg * known, known
        return sums

    def _holds_data_of(self, one: Batch) -> bool:
        if not len(one.tags.blocks):
            return False
        last = one.block_starts[-1] + self._waveform.block_samples + self._waveform.symbol_samples
        return bool(self._buffer.first <= one.block_starts[0] and last <= self._buffer.end)

    def _subcarriers(self, one: Batch) -> Floats:
        """Only a transform in step with the symbols, without the carrier offset, shows the nulls as empty."""
        waveform, (frame,) = self._waveform, one.frames
        period = waveform.symbol_samples * (1 + frame.clock_ppm * 1e-6)
        starts = (one.block_starts[:, None] + np.arange(waveform.code_length) * period).ravel()
        starts = starts[:: max(1, len(starts) * waveform.fft_samples // _CLOSE_UP_SAMPLES)]
        times = np.arange(waveform.fft_samples)
        places = (starts + waveform.cp_samples / 2 + 0.5).astype(np.int64) - self._buffer.first
        symbols = self._buffer.view(self._buffer.first, self._buffer.end)[places[:, None] + times]
        symbols *= np.exp(-2j * np.pi * frame.cfo_hz / waveform.sample_rate_hz * times).astype(np.complex64)
        powers = _power(np.fft.fft(symbols, norm="forward")).mean(0)
        return powers[waveform.carriers[0] + np.arange(waveform.fft_size)]

    def _points(self, one: Batch) -> Samples:
        blocks = one.equalised.points.reshape(self._waveform.blocks_per_frame, -1)[one.tags.blocks]
        # An odd step visits every carrier.
        return blocks.ravel()[:: blocks.size // _POINTS | 1][:_POINTS]


def _power(values: np.ndarray) -> Floats:
    return (values.real**2 + values.imag**2).astype(np.float32, copy=False)


def _brief(summary: Summary) -> Summary:
    tags = [
        _brief_tag(tag) | {"recent": _brief_tag(tag["recent"]), "emulator": _level_of(tag["emulator"])}
        for tag in summary["tags"]
    ]
    return finite(summary | {"tags": []}) | {"tags": tags}


def _level_of(report: object) -> dict[str, Any] | None:
    """All that the sliders need of an emulated tag's report."""
    return {"level_db": report["level_db"]} if isinstance(report, dict) and "level_db" in report else None


def _brief_tag(figures: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in figures.items() if key not in _BULKY_TAG_KEYS}
