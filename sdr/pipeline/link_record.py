"""The direct link over a whole reception: its mean figures, its outages, and the times when it was poor."""

from collections import deque
from statistics import fmean

from dsp.receiver.results import ReceivedFrame
from dsp.waveform.numerology import Waveform
from sdr.base.summary import LinkFigures, Outage

MAX_LISTED_OUTAGES = 1000
_RECENT_FRAMES = 16
_BATCH_FRAMES = 256
_WAITING_FRAMES = 3  # a frame comes out up to two frames after its end, and a search takes one more
_NAMES = tuple(LinkFigures.__annotations__)

_Row = tuple[float | None, ...]


class LinkRecord:
    """Times are the receiver's samples, so a stretch that the source lost takes none of them."""

    def __init__(self, waveform: Waveform) -> None:
        self.frames = 0
        self._rate_hz, self._frame_samples = waveform.sample_rate_hz, waveform.frame_samples
        self._rows: list[_Row] = []
        self._recent: deque[_Row] = deque(maxlen=_RECENT_FRAMES)
        self._sums, self._counts = [0.0] * len(_NAMES), [0] * len(_NAMES)
        self._end = float("inf")  # of the last frame
        self._outages: list[tuple[float, float]] = []
        self._unlisted_outages, self._unlisted_samples = 0, 0.0

    def push(self, frame: ReceivedFrame) -> None:
        self.frames += 1
        self._rows.append((frame.snr_db, frame.cfo_hz, frame.clock_ppm, frame.leak_dbc, frame.doppler_spread_hz))
        if len(self._rows) == _BATCH_FRAMES:
            self._add_up()
        if (missing := frame.start - self._end) > 0.99 * self._frame_samples:
            if len(self._outages) < MAX_LISTED_OUTAGES:
                self._outages.append((self._end, frame.start))
            else:
                self._unlisted_outages += 1
                self._unlisted_samples += missing
        self._end = frame.start + self._frame_samples

    def is_down(self, samples: int) -> bool:
        """Whether the next frame is overdue, after so many samples. Before the first there is no link to lose."""
        return samples - self._end > _WAITING_FRAMES * self._frame_samples

    def means(self) -> LinkFigures:
        """A figure that most frames could not measure is None: the few that could are its outliers."""
        self._add_up()
        totals = zip(self._sums, self._counts, strict=True)
        return _figures([total / count if 2 * count > self.frames else None for total, count in totals])

    def recent(self, samples: int) -> LinkFigures:
        self._add_up()
        if not self._recent or self.is_down(samples):
            return _figures([None] * len(_NAMES))
        known = map(_known, zip(*self._recent, strict=True))
        return _figures([fmean(values) if 2 * len(values) > len(self._recent) else None for values in known])

    def outages(self, samples: int) -> list[Outage]:
        return [{"start_s": start / self._rate_hz, "end_s": end / self._rate_hz} for start, end in self._spans(samples)]

    def warnings(self, samples: int) -> list[str]:
        spans = self._spans(samples)
        if not spans:
            return []
        count = len(spans) + self._unlisted_outages
        total_s = (sum(end - start for start, end in spans) + self._unlisted_samples) / self._rate_hz
        start_s, end_s = (sample / self._rate_hz for sample in max(spans, key=lambda span: span[1] - span[0]))
        longest = f"from {start_s:.2f} s to " + ("the end" if end_s == samples / self._rate_hz else f"{end_s:.2f} s")
        when = longest if count == 1 else f"{count:,} times (the longest {longest})"
        return [
            f"The link was down {when}: an outage of {total_s:.2f} s in all, of {samples / self._rate_hz:.2f} s. "
            "The SNR and the error rates leave that time out."
        ]

    def _spans(self, samples: int) -> list[tuple[float, float]]:
        return self._outages + ([(self._end, samples)] if self.is_down(samples) else [])

    def _add_up(self) -> None:
        for place, values in enumerate(map(_known, zip(*self._rows, strict=True))):
            self._sums[place] += sum(values)
            self._counts[place] += len(values)
        self._recent += self._rows[-_RECENT_FRAMES:]
        self._rows.clear()


def _known(values: _Row) -> list[float]:
    return [value for value in values if value is not None]


def _figures(values: list[float | None]) -> LinkFigures:
    snr_db, cfo_hz, clock_ppm, leak_dbc, doppler_spread_hz = values
    return LinkFigures(
        snr_db=snr_db, cfo_hz=cfo_hz, clock_ppm=clock_ppm, leak_dbc=leak_dbc, doppler_spread_hz=doppler_spread_hz
    )
