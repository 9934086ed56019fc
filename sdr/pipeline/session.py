"""One reception from start to end, whatever its source: receiver, message reader, payload, scorer and summary."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any

from bd_firmware_model.protocol.on_off import OnOffCodec
from bd_firmware_model.protocol.reader import MessageReader, TagMessage
from dsp.compiled.kernel import Samples
from dsp.receiver.receiver import Receiver
from dsp.receiver.results import Diagnosis, ReceivedFrame
from dsp.waveform.address import Address
from dsp.waveform.packets import Packet, PacketFormat
from sdr.base.changes import Change
from sdr.base.errors import OfcError
from sdr.base.summary import Summary, finite, payload_warnings
from sdr.base.tag_summary import TagRates
from sdr.base.truth import Truth
from sdr.config import Config, build
from sdr.pipeline.link_record import LinkRecord
from sdr.pipeline.payload import PayloadTracker
from sdr.pipeline.scoring.scorer import Scorer

MAX_TEXTS = 32  # different messages that the summary lists for one tag


class Listener:
    """Is given all that a session sees: override what you need. It runs in the receiver's thread, so be quick."""

    def start(self, session: Session) -> None:
        """Called before anything else."""

    def on_samples(self, samples: Samples) -> None:
        """A chunk at the waveform's rate, before the frames that it completes."""

    def on_gap(self, lost_samples: int) -> None:
        """The source knows that it lost so many samples before the next chunk."""

    def on_truth(self, truth: Truth) -> None: ...

    def on_frame(self, frame: ReceivedFrame) -> None: ...

    def on_payload(self, packets: list[Packet]) -> None:
        """Packets of the payload that had not arrived before."""

    def on_message(self, message: TagMessage) -> None: ...

    def on_note(self, text: str) -> None:
        """Something changed before the next chunk."""

    def on_summary(self, summary: Summary) -> None:
        """The summary so far, a few times a second in a live run."""

    def close(self, summary: Summary) -> None:
        """Called last, with the final summary, however the session ended."""


class Session:
    """Feed it with `process`, end with `flush`, and read `summary` at any time.

    The receiver gets the config's waveform, detector and addresses, and the samples. Truth goes to the scorer alone.

    Args:
        full_scale: the size of I or Q at which the source clips.
        find_truth: gives stored truth for a frame number, where none comes through `add_truth`.

    Attributes:
        requests: changes that a listener or another thread asks for. Whoever feeds the session carries them out.
        warnings: what the summary should tell the user; anyone may add to it.
    """

    def __init__(
        self,
        config: Config,
        listeners: Iterable[Listener] = (),
        *,
        full_scale: float | None = None,
        find_truth: Callable[[int], Iterable[Truth]] | None = None,
    ) -> None:
        self.config, self.addresses, self.codes = config, config.addresses, list(config.codes)
        self.waveform = waveform = build.waveform(config)
        self.detector = build.detector(config)
        self.receiver = Receiver(
            waveform,
            self.addresses,
            self.detector,
            full_scale=full_scale,
            cancel_harmonics=config.detector.cancel_harmonics,
        )
        self.payload = PayloadTracker(PacketFormat(waveform).data_bytes)
        self.requests: deque[Change] = deque(maxlen=1024)
        self.warnings: list[str] = []
        self.listeners: list[Listener] = []
        self._reader = MessageReader(waveform, [OnOffCodec(address) for address in self.addresses])
        self._scorer = Scorer(waveform, self.addresses, {tag.address for tag in config.all_tags if tag.pattern})
        self._find_truth = find_truth
        self._texts: dict[Address, Counter[str]] = {address: Counter() for address in self.addresses}
        self._last_texts: dict[Address, str] = {}
        self._link = LinkRecord(waveform)
        self._samples = self._skipped_samples = 0
        self._diagnosis: Diagnosis | None = None
        self._diagnose_at = round(waveform.sample_rate_hz / 2)
        self._flushed = self._locked_at_end = False
        for listener in listeners:
            self.add_listener(listener)

    def add_listener(self, listener: Listener) -> None:
        self.listeners.append(listener)
        listener.start(self)

    def process(self, samples: Samples, known_finite: bool = False) -> list[ReceivedFrame]:
        """Take a chunk of any size, and return the frames that it completes."""
        for listener in self.listeners:
            listener.on_samples(samples)
        self._samples += len(samples)
        return self._take(self.receiver.process(samples, known_finite))

    def skip(self, lost_samples: int) -> None:
        """Count samples that the source knows it lost. The receiver finds the gap by itself."""
        self._skipped_samples += lost_samples
        for listener in self.listeners:
            listener.on_gap(lost_samples)

    def add_truth(self, truths: Iterable[Truth]) -> None:
        """Give the scorer the truth of frames that are still to come out."""
        for truth in truths:
            self._scorer.add_truth(truth)
            for listener in self.listeners:
                listener.on_truth(truth)

    def set_pfa(self, pfa: float) -> None:
        """Change the detector's false-alarm target from the next frame on."""
        self.detector.pfa = pfa  # type: ignore[attr-defined]

    def note(self, text: str) -> None:
        for listener in self.listeners:
            listener.on_note(text)

    def flush(self) -> list[ReceivedFrame]:
        """End the stream, and return its last frames."""
        if self._flushed:
            return []
        self._flushed, self._locked_at_end, self._diagnose_at = True, self.receiver.locked, 0
        frames = self._take(self.receiver.flush())
        self._scorer.flush()
        return frames

    def close(self, summary: Summary) -> None:
        """Close every listener. The first that fails becomes the summary's `error`, unless it has one."""
        listeners, self.listeners = self.listeners, []
        for listener in listeners:
            try:
                listener.close(summary)
            except OfcError as error:
                summary["error"] = summary["error"] or str(error)

    def summary(self) -> Summary:
        """The figures so far, ready for JSON. See docs/commands.md."""
        counters, rate_hz, payload = (
            asdict(self.receiver.counters),
            self.waveform.sample_rate_hz,
            self.payload.summary(),
        )
        if self._samples >= self._diagnose_at:  # it is slow while there is no lock
            self._diagnosis, self._diagnose_at = self.receiver.diagnosis(), self._samples + round(rate_hz)
        diagnosis = self._diagnosis
        summary = counters | {
            "samples": self._samples,
            "lost_samples": max(counters["lost_samples"], self._skipped_samples),
            "sample_rate_hz": rate_hz,
            "seconds": self._samples / rate_hz,
            "locked": self._locked_at_end if self._flushed else self.receiver.locked,
            **self._link.means(),
            "recent": self._link.recent(self._samples),
            "outages": self._link.outages(self._samples),
            "unlisted_codes": [],
            "diagnosis": diagnosis and diagnosis.message,
            "diagnosis_cause": diagnosis and diagnosis.cause,
            "primary": self._scorer.primary(),
            "payload": payload,
            "tags": self._tags(counters["blocks"]),
            "latency_ms": None,
            "real_time": None,
            "processes": {},
            "warnings": self.warnings
            + (self._link.warnings(self._samples) + payload_warnings(payload) if self._flushed else []),
            "error": None,
        }
        return finite(summary)

    def _take(self, frames: list[ReceivedFrame]) -> list[ReceivedFrame]:
        for frame in frames:
            self._link.push(frame)
            if self._link.frames == 1:  # whatever was wrong before the first lock no longer is
                self._diagnosis = None
            if self._find_truth:
                self.add_truth(self._find_truth(frame.number))
            self._scorer.push(frame)
            packets, messages = self.payload.accept(frame.packets), self._reader.push(frame)
            for message in messages:
                self._count(message)
            for listener in self.listeners:
                listener.on_frame(frame)
                if packets:
                    listener.on_payload(packets)
                for message in messages:
                    listener.on_message(message)
        return frames

    def _count(self, message: TagMessage) -> None:
        text, texts = message_text(message.data), self._texts[message.address]
        self._last_texts[message.address] = text
        if text not in texts and len(texts) == MAX_TEXTS:
            del texts[min(texts, key=texts.__getitem__)]  # the oldest of the rarest
        texts[text] += 1

    def _tags(self, blocks: int) -> list[dict[str, Any]]:
        return [
            {"code": status.address.code, "subcarrier_shift": status.address.shift, "decided": blocks}
            | {name: value for name, value in asdict(status).items() if name != "address"}
            | dict(score)
            | {
                "messages": dict(self._texts[status.address]),
                "last_message": self._last_texts.get(status.address),
                "delivered_packets": self._reader.delivered[column],
                "lost_packets": self._reader.lost[column],
                "emulator": None,
                "delivery_ratio": None,
                "last_heard_s": None,
                "mean_level_db": None,
                "recent": {key: value for key, value in score.items() if key in TagRates.__annotations__},
            }
            for column, (status, score) in enumerate(zip(self.receiver.tag_status(), self._scorer.tags(), strict=True))
        ]


def message_text(data: bytes) -> str:
    r"""A tag's message as text. A byte that is not UTF-8 reads like `\xff`."""
    return data.decode("utf-8", "backslashreplace")
