"""Decides when the receiver's diagnosis is taken, and keeps what it found."""

from collections.abc import Callable

from dsp.receiver.diagnosis.cause import Diagnosis
from dsp.receiver.receiver import BATCH_FRAMES, Receiver
from sdr.pipeline.clock import Clock
from sdr.pipeline.link_record import LinkRecord

_OUTAGE_FRAMES = 12  # by then the receiver has kept enough of an outage to diagnose it
_FIRST_S, _PERIOD_S = 0.5, 1.0  # of signal; a diagnosis can take tens of milliseconds


class FaultLog:
    """Faults are logged at points that the samples fix: after a poor stretch, inside an outage, and at the end.

    Attributes:
        current: gives the latest diagnosis, which is worked out only if someone asks.
    """

    def __init__(self, receiver: Receiver, link: LinkRecord, clock: Clock) -> None:
        self.current: Callable[[], Diagnosis | None] = lambda: None
        self._receiver, self._link, self._clock = receiver, link, clock
        self._due = _FIRST_S * receiver.waveform.sample_rate_hz
        self._diagnosed_piece = 0
        self._warnings: dict[str, tuple[float, str]] = {}  # by cause: the sample at which it first showed, its message

    def after_chunk(self, samples: int) -> None:
        if samples >= self._due:
            self.current = self._receiver.deferred_diagnosis()
            self._due = samples + _PERIOD_S * self._receiver.waveform.sample_rate_hz

    def after_batch(self, frames: int) -> None:
        link = self._link
        if link.frames == frames:  # whatever was wrong before the first lock no longer is
            self.current = lambda: None
        if not link.frames % BATCH_FRAMES and link.was_poor(BATCH_FRAMES) and self._receiver.locked:
            self._log(self._receiver.diagnosis(), link.end)

    def after_search(self, sample: float) -> None:
        link, frames = self._link, _OUTAGE_FRAMES + self._receiver.held_frames
        overdue = sample - link.end > frames * self._receiver.waveform.frame_samples
        if overdue and link.piece != self._diagnosed_piece:
            self._diagnosed_piece = link.piece
            self._log(self._receiver.diagnosis(), link.end)

    def at_end(self, sample: int) -> None:
        self.current = self._receiver.deferred_diagnosis()
        self._log(self.current(), sample)

    def warnings(self) -> list[str]:
        return [f"At {self._clock.time_s(sample):.1f} s: {message}" for sample, message in self._warnings.values()]

    def _log(self, diagnosis: Diagnosis | None, sample: float) -> None:
        if diagnosis and self._link.frames:
            self._warnings.setdefault(diagnosis.cause, (sample, diagnosis.message))
