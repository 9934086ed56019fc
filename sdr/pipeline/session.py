"""One reception, whatever its source: it feeds the receiver, and hands what comes out to the figures and listeners."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import chain

from dsp.access.reports import IdRecord
from dsp.alignment.spur import SpurCanceller
from dsp.compiled.kernel import Counts, Indices, Samples
from dsp.receiver.batch import Batch
from dsp.receiver.messages.reader import TagMessage
from dsp.receiver.receiver import Receiver
from dsp.receiver.records import TagEvent
from dsp.receiver.sync.sample_buffer import to_samples
from dsp.receiver.tags.registry import Roster
from dsp.waveform.address import Address
from dsp.waveform.packets import PayloadPart
from sdr.base.changes import SetPfa
from sdr.base.control import ControlRouter
from sdr.base.errors import OfcError
from sdr.base.summary import Part, Summary, combine
from sdr.base.truth import Truth
from sdr.config import Config, build
from sdr.pipeline.clock import Clock, GapFinder
from sdr.pipeline.figures import ReceptionFigures


class Listener:
    """Is given all that a session sees: override what you need. It runs in the receiver's thread, so be quick."""

    keeps_observation = False  # it needs all of a batch's observation, whatever the detector uses
    sees_found_tags = False  # its batches have every tag that is listened to, not only the config's

    def start(self, session: Session) -> None:
        """Called before anything else."""

    def on_samples(self, samples: Samples) -> None:
        """A chunk at the waveform's rate, before the frames that it completes."""

    def on_gap(self, lost_samples: int) -> None:
        """The source knows that it lost so many samples before the next chunk."""

    def on_found_gap(self, sample: int, lost_samples: int) -> None:
        """The next frames show a loss that the source did not report. It lies before the sample of this index."""

    def on_truth(self, truth: Truth) -> None: ...

    def on_batch(self, batch: Batch) -> None:
        """Its `tag` axis is that of the config's tags. `batch.split()` gives its frames one by one."""

    def on_payload(self, parts: list[PayloadPart]) -> None:
        """What had not arrived before."""

    def on_message(self, message: TagMessage) -> None:
        """Right after the batch in which it ends. It may be a found tag's."""

    def on_id(self, record: IdRecord) -> None:
        """A tag's ID has been read for the first time. Its arrival follows."""

    def on_event(self, event: TagEvent) -> None:
        """A tag has arrived, or has been silent for so long that it must have left."""

    def on_note(self, text: str) -> None:
        """Something changed before the next chunk."""

    def on_summary(self, summary: Summary) -> None:
        """The summary so far, a few times a second in a live run."""

    def close(self, summary: Summary) -> None:
        """Called with the final summary, however the session ended."""

    def final_part(self, summary: Summary) -> Part:
        """What it adds to that summary, such as `warnings`. Asked after `close`, even if that failed."""
        return {}


class Session:
    """Feed it with `process`, end with `flush`, and read `summary` at any time.

    The receiver gets the config's waveform, detector and addresses, and the samples. Truth goes to the scorer alone.

    Args:
        full_scale: the size of I or Q at which the source clips.
        find_truth: gives stored truth for a frame number, where none comes through `add_truth`.
        clock: how the input's own samples are counted, if they are not the waveform's from 0.
        control: the node's router. Without one, messages for other nodes are dropped.

    Attributes:
        failed: it had an error before it was closed.
    """

    def __init__(
        self,
        config: Config,
        listeners: Iterable[Listener] = (),
        *,
        full_scale: float | None = None,
        find_truth: Callable[[int], Iterable[Truth]] | None = None,
        clock: Clock | None = None,
        control: ControlRouter | None = None,
    ) -> None:
        self.config, self.addresses, self.codes = config, config.addresses, list(config.codes)
        self.waveform = waveform = build.waveform(config)
        self.clock = clock or Clock(waveform.sample_rate_hz)
        self.codecs = build.codecs(config)
        self.detector = build.detector(config)
        self.receiver = Receiver(
            waveform,
            self.codecs,
            self.detector,
            full_scale=full_scale,
            find_tags=config.detector.find_tags,
            cancel_direct_link=config.detector.cancel_direct_link,
            cancel_harmonics=config.detector.cancel_harmonics,
        )
        self.figures = ReceptionFigures(config, self.receiver, self.clock, checks_truth=find_truth is not None)
        self.receiver.on_search = self.figures.after_search
        self.control = control or ControlRouter("rx")
        self.control.on(SetPfa, self._set_pfa)
        self.listeners: list[Listener] = []
        self.failed = False
        self._listed = self._roster = self.receiver.tags.roster
        self._spur = SpurCanceller(waveform, full_scale) if config.topology.echoes_apart else None
        self._find_truth, self._gaps = find_truth, GapFinder(waveform)
        self._block_starts: list[Indices] = []
        self._announced: set[int] = set()  # keys that arrived with their IDs, and do not again with their first packets
        for listener in listeners:
            self.add_listener(listener)

    def add_listener(self, listener: Listener) -> None:
        self.listeners.append(listener)
        self.receiver.detection.keeps_observation |= listener.keeps_observation
        listener.start(self)

    def process(self, samples: Samples | Counts, known_finite: bool = False) -> list[Indices]:
        """Take a chunk of any size. Return the first samples of the blocks that it has decided, batch by batch."""
        self.control.route_posted()
        for listener in self.listeners:
            # Integer samples are converted only for a listener that overrides the hook.
            if getattr(listener.on_samples, "__func__", None) is not Listener.on_samples:
                listener.on_samples(samples := to_samples(samples))
        self.figures.samples += len(samples)
        if self._spur:  # after the listeners, so that a recording is raw
            samples = self._spur.process(to_samples(samples))
        self._block_starts = []
        self.receiver.process(samples, known_finite, self._take)
        self.figures.after_chunk()
        self._tell_events()
        return self._block_starts

    def skip(self, lost_samples: int) -> None:
        """Count samples that the source knows it lost. The receiver finds the gap by itself."""
        self.clock.add_loss(self.figures.samples, lost_samples)
        self._gaps.report(self.figures.samples, lost_samples)
        for listener in self.listeners:
            listener.on_gap(lost_samples)

    def add_truth(self, truths: Iterable[Truth]) -> None:
        """Give the scorer the truth of frames that are still to come out."""
        for truth in truths:
            self.figures.add_truth(truth)
            for listener in self.listeners:
                listener.on_truth(truth)

    def id_of(self, key: int) -> str | None:
        """The ID of the tag that a message, an event or a roster calls by this key, if it has one."""
        return self.receiver.inventory.id_of(key)

    def address_of(self, key: int) -> Address:
        """For a tag that has only sent its ID, the address of that reply."""
        if record := self.receiver.records.get(key):
            return record.codec.address
        return self.receiver.inventory.records[self.name_of(key)].last.address

    def name_of(self, key: int) -> str:
        """Its ID, or else its address."""
        return self.id_of(key) or self.receiver.records[key].codec.address.name

    def note(self, text: str) -> None:
        for listener in self.listeners:
            listener.on_note(text)

    def flush(self) -> None:
        """End the stream."""
        if not self.figures.ended:
            self.figures.before_flush()
            try:
                self.receiver.flush(self._take)
                if self._find_truth and (number := self.figures.missed_frame()) is not None and number >= 0:
                    self.add_truth(self._find_truth(number))
            finally:
                self.figures.after_flush()
            self._tell_events()

    def summary(self) -> Summary:
        """The figures so far, ready for JSON. See docs/commands.md."""
        return self.figures.summary()

    def close(self, summary: Summary) -> Summary:
        """Close the listeners, and return the summary with their parts. A failure is its `error`, if it has none."""
        listeners, self.listeners, self.failed = self.listeners, [], bool(summary["error"])
        for listener in listeners:
            try:
                listener.close(summary)
            except OfcError as error:
                summary = combine(summary, {"error": summary["error"] or str(error)})
            summary = combine(summary, listener.final_part(summary))
        return summary

    def _set_pfa(self, message: SetPfa) -> None:
        self.detector.pfa = message.pfa  # type: ignore[attr-defined]
        self.note(str(message))

    def _take(self, whole: Batch) -> None:
        if whole.tags.roster is not self._roster:  # a listed tag may have proved to be of another kind
            self._roster, keys = whole.tags.roster, self._listed.keys
            self.codecs[:] = (self.receiver.records[key].codec for key in keys)
            self._listed = Roster(dict(zip(keys, self.codecs, strict=True)))
        batch = whole.of_tags(self._listed)
        if gap := self._gaps.push(batch, self.receiver.counters.lost_samples):
            self.clock.add_loss(*gap)
            for listener in self.listeners:
                listener.on_found_gap(*gap)
        if self._find_truth:
            self.add_truth(chain.from_iterable([self._find_truth(frame.number) for frame in batch.frames]))
        parts = self.figures.add_batch(batch)
        new_ids = self._new_ids(batch)
        for listener in self.listeners:
            listener.on_batch(whole if listener.sees_found_tags else batch)
            if parts:
                listener.on_payload(parts)
            for record in new_ids:
                listener.on_id(record)
                listener.on_event(TagEvent(record.key, record.first_heard_sample, arrived=True))
            for message in batch.messages:
                listener.on_message(message)
        self._block_starts.append(batch.block_starts)

    def _new_ids(self, batch: Batch) -> list[IdRecord]:
        new = [self.receiver.inventory.records[tag_id] for tag_id in batch.first_read_ids]
        self._announced.update(record.key for record in new)
        return new

    def _tell_events(self) -> None:
        events = self.receiver.records.events
        while events:
            event = events.popleft()
            if event.key in self._announced:
                self._announced.remove(event.key)
                continue
            for listener in self.listeners:
                listener.on_event(event)
