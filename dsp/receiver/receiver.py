"""The blind receiver. It knows the waveform and the tags to listen to, and nothing else. See docs/receiver.md."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np

from dsp.compiled.kernel import Counts, Record, Samples, select
from dsp.receiver.access.stage import AccessStage
from dsp.receiver.batch import Batch
from dsp.receiver.diagnosis.cause import Diagnosis
from dsp.receiver.diagnosis.symptoms import BatchEvidence, Symptoms
from dsp.receiver.direct.canceller import DirectLinkCanceller
from dsp.receiver.loop import FrameLoop
from dsp.receiver.messages.finder import LONGEST_BATCH_BLOCKS
from dsp.receiver.messages.reader import MessageReader
from dsp.receiver.primary.equalised import Equalised
from dsp.receiver.primary.erasures import ErasureDetector
from dsp.receiver.primary.packets import PrimaryDecoder
from dsp.receiver.records import TagRecords
from dsp.receiver.search.finder import TagFinder
from dsp.receiver.sensing.sensor import Sensor
from dsp.receiver.sync import acquisition
from dsp.receiver.sync.continuity import Continuity, Counters
from dsp.receiver.sync.link import FrameInfo
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.receiver.sync.tracker import Tracker
from dsp.receiver.tags.cancel.canceller import TagCanceller
from dsp.receiver.tags.despread import despread
from dsp.receiver.tags.detect.detection import Detection
from dsp.receiver.tags.detect.energy import EnergyDetector
from dsp.receiver.tags.detect.on_off import Detector
from dsp.receiver.tags.detect.sideband import Sidebands
from dsp.receiver.tags.floor import FloorEstimator
from dsp.receiver.tags.occupancy import Occupancy
from dsp.receiver.tags.reference import ReferenceSignal
from dsp.receiver.tags.registry import TagRegistry
from dsp.waveform.frame import Header, frame_version, pack_settings
from dsp.waveform.numerology import DATA_SYMBOLS, GAP_SYMBOLS, Waveform
from dsp.waveform.tag.codec import Codec

BATCH_FRAMES = 48  # no batch goes past a multiple of this, so a listener sees the same state there for any cut
_BATCH_POINTS = 3 << 17  # 3 MB for each array, so that a batch stays in the processor's cache from stage to stage


class Receiver:
    """Takes chunks of any size, and gives the same frames however the stream is cut.

    A frame comes out once the next frame's preamble has shown that no sample went missing in between.
    On a link with a downlink it also waits for the rest of its slot, whose replies must be cancelled first.

    Args:
        codecs: the tags to listen to at first. Their keys in `tags` count from 0.
        detector: for the on/off tags.
        full_scale: the size of I or Q at which the input clips, if known. Only the diagnosis uses it.

    Attributes:
        locked: it reads frame by frame, until a preamble is not in its place. Otherwise it searches for a header.
        tags: to add a tag to, or remove one from, between two batches.
        finder: adds the tags that it finds to those.
        inventory: the IDs that were read. It adds their tags to those while they have an address.
        held_frames: the most that wait for the rest of their slot.
        records: each tag's figures.
        sensor: once started, it measures each message, and each tag's phase in each frame.
        on_search: called after each search that found no frame, with the sample at which its window ended.
    """

    def __init__(
        self,
        waveform: Waveform,
        codecs: Iterable[Codec] = (),
        detector: Detector | None = None,
        *,
        full_scale: float | None = None,
        find_tags: bool = True,
        cancel_direct_link: bool = True,
        cancel_harmonics: bool = True,
    ) -> None:
        self.waveform, self.counters, self.locked = waveform, Counters(), False
        self.tags, self.records, self.occupancy = TagRegistry(waveform), TagRecords(waveform), Occupancy(waveform)
        for codec in codecs:
            self.tags.add(codec)
        self.records.listen(self.tags.roster)
        self._buffer = SampleBuffer(waveform.frame_samples)
        self._tracker = Tracker(waveform, self._buffer)
        self._loop = FrameLoop(waveform, self._buffer, self._tracker)
        self._primary, self._erasures = PrimaryDecoder(waveform), ErasureDetector(waveform)
        self._continuity = Continuity(waveform, self._buffer, self.counters)
        self.direct_link = DirectLinkCanceller(waveform, self._buffer, cancel_direct_link)
        self._reference, self._floor = ReferenceSignal(waveform), FloorEstimator(waveform, shift=1)
        self._canceller, self._sidebands = TagCanceller(waveform, cancel_harmonics), Sidebands(waveform)
        self.finder = TagFinder(waveform, self.tags, BATCH_FRAMES, enabled=find_tags)
        self.detection = Detection(waveform, detector or EnergyDetector(pfa=1e-3), self.tags.listed)
        self._reader, self._symptoms = MessageReader(waveform), Symptoms(waveform, full_scale)
        self._reader.listen(self.tags.roster)
        self.sensor, self._access = Sensor(waveform), AccessStage(waveform, self._buffer, self.tags)
        self.inventory, self.held_frames = self._access.inventory, self._access.held_frames
        self.on_search: Callable[[int], None] = lambda _: None
        self._search_from = -waveform.symbol_samples
        self._frames_out = 0  # with repeated ones, unlike the counter

    def process(
        self, chunk: Samples | Counts, known_finite: bool = False, take: Callable[[Batch], None] | None = None
    ) -> list[Batch]:
        """Return the batches that this chunk completes; or give each to `take` before the next is read.

        Samples that came from integers are `known_finite`.
        """
        if self._ended:
            raise ValueError("this receiver has been flushed: make a new one for a new stream")
        # Numba compiles a kernel afresh for a read-only array.
        chunk = np.require(chunk, np.int32 if chunk.dtype == np.int32 else np.complex64, ["C", "W", "A", "E"])
        self.counters.samples += len(chunk)
        self.counters.invalid_samples += self._buffer.append(chunk, known_finite)
        try:
            return self._run(take)
        finally:
            self._buffer.own()

    def flush(self, take: Callable[[Batch], None] | None = None) -> list[Batch]:
        """End the stream, and deal with the frames that were still waiting as `process` does."""
        if self._ended:
            return []
        self._continuity.stream_end = self._buffer.end
        if not self.locked:
            self._symptoms.note_search(self._buffer.view(max(self._buffer.first, 0), self._buffer.end), last=True)
        self._buffer.append_silence((3 + 2 * self.held_frames) * self.waveform.frame_samples)
        return self._run(take)

    def samples_to_batch_end(self, first: int, most: int) -> int:
        """How long a chunk that begins at sample `first` had best be: each batch has a cost, so it should cut none."""
        if not self.locked or self.waveform.downlink:
            return most
        sync, slack = self._tracker.link.sync, self._loop.reach_samples + self._tracker.margin_samples
        period = self.waveform.frame_samples * (1 + sync["sfo"])
        frames = int((first + most - slack - sync["start"]) // period) + 1
        frames -= (self._frames_out + frames) % BATCH_FRAMES
        count = int(sync["start"] + (frames - 1) * period) + slack - first
        return count if count > period else most

    @property
    def other_header(self) -> Header | None:
        """The last header, if it had other settings or another version than this receiver's."""
        return self._symptoms.other_header

    def diagnosis(self) -> Diagnosis | None:
        """What is wrong, if the link is down or poor. It can take tens of milliseconds while the link is down."""
        return self._symptoms.diagnose(self.locked, self._ended)

    def deferred_diagnosis(self) -> Callable[[], Diagnosis | None]:
        """`diagnosis` as of now, worked out only if it is called."""
        return cache(partial(self._symptoms.snapshot().diagnose, self.locked, self._ended))

    def _feed_forward(self, frames: Record, equalised: Equalised) -> Batch | None:
        """The block diagram after the loop, in order. None for a frame that has come whole before.

        The first stages note their counts in `frames`, and `admit` clears some of `trusted`.
        """
        finder, rosters = self.finder, self.finder.trials.rosters
        air_bytes, packets = self._primary.decode(frames, equalised)
        trusted = self._erasures.trusted_blocks(frames, equalised)
        if not self._continuity.admit(frames, trusted, packets.good):
            return None
        leftover = self.direct_link.cancel(frames, equalised, trusted)
        self._access.cancel_replies(frames, equalised)
        grid = self._reference.null_grid(frames, equalised, trusted)
        # A first look, at the paper's shift. It says which frames need cancelling, and is final for the rest.
        cells = despread(self.waveform, grid, shift=1)
        floor = self._floor.measure(cells, trusted)
        separation = self._canceller.cancel(
            grid, cells, floor, frames["noise"] * leftover.noise_share, rosters.cancelled, finder.thorough(len(frames))
        )
        finder.look(grid, separation)
        sidebands = self._sidebands.measure(
            separation, leftover, frames["moving"], rosters.listened, self.detection.needs_mirror
        )
        self.occupancy.update(sidebands[1].floor)
        tags = self.detection.decide(int(frames[0]["number"]), sidebands, grid.direct, rosters.listened)
        messages = self._reader.read(frames, tags, all_starts := _block_starts(self.waveform, frames))
        messages = self.sensor.measure(frames, sidebands, grid.direct, tags, messages)
        tags, messages = finder.trials.confirm(tags, messages)
        starts = all_starts.ravel()[tags.blocks]
        self.records.advance(tags, starts, messages, self._canceller.timing_errors_us(tags.roster), self.detection.pfa)
        self.records.remark(finder.trials.remarks())
        return Batch(
            self.waveform,
            [*map(FrameInfo._make, frames.tolist())],
            equalised,
            air_bytes,
            packets,
            starts,
            tags,
            messages,
            self._access.report(frames, messages),
        )

    @property
    def _ended(self) -> bool:
        return self._continuity.stream_end < math.inf

    def _run(self, take: Callable[[Batch], None] | None) -> list[Batch]:
        """Search and read for as long as the samples last."""
        waveform, margin, batches = self.waveform, self._tracker.margin_samples, list[Batch]()
        last_start = self._continuity.stream_end + margin - waveform.preamble_symbols * waveform.symbol_samples
        while True:
            position = int(self._tracker.link.sync["start"]) if self.locked else self._search_from
            self._buffer.release(position - 2 * margin - GAP_SYMBOLS * waveform.symbol_samples)
            rest_of_slot = (self._frames_to_slot_end() - 1) * (waveform.frame_samples + margin)
            needed = self._loop.reach_samples + rest_of_slot if self.locked else waveform.frame_samples
            if position + needed > self._buffer.end or position > last_start:
                return batches
            if not self.locked:
                self._search()
            else:
                for batch in self._read(last_start):
                    (take or batches.append)(batch)

    def _search(self) -> None:
        waveform, start = self.waveform, self._search_from
        window = self._buffer.view(start, start + waveform.frame_samples)
        self._search_from += acquisition.hop_symbols(waveform) * waveform.symbol_samples
        candidate = acquisition.search(waveform, window)
        header = self._tracker.acquire(replace(candidate, start=start + candidate.start)) if candidate else None
        if header and (header.version, header.settings) == (frame_version(waveform), pack_settings(waveform)):
            self.locked = True
            self.counters.locks += 1
        elif header:
            self._symptoms.note_other_header(header)
        elif start >= 0 and not self._ended:  # padding is no symptom
            self._symptoms.note_search(window)
        if not self.locked:
            self.on_search(start + waveform.frame_samples)

    def _read(self, last_start: float) -> Iterator[Batch]:
        most = self._frames_to_slot_end() if self.waveform.downlink else self._most_frames()
        frames, equalised = self._loop.read(last_start, 1 if self._may_repeat() else most)
        self._access.hear(frames, equalised)
        for part in self._parts(equalised):
            if batch := self._take(frames[part], select(equalised, part)):
                yield batch

    def _parts(self, equalised: Equalised) -> Iterator[slice]:
        """Cut what the loop has read into batches. The search rests while tags reply, or it would follow them."""
        stop, equalised = 0, self._access.without_replies(equalised)
        while (first := stop) < len(equalised.nulls):
            stop = min(first + self._most_frames(), len(equalised.nulls))
            if self._access.busy:
                yield slice(first, stop)
            else:
                parts = self.finder.parts(select(equalised, slice(first, stop)))
                yield from (slice(first + part.start, first + part.stop) for part in parts)

    def _take(self, frames: Record, equalised: Equalised) -> Batch | None:
        waveform = self.waveform
        mark = int(frames[-1]["start"]) + GAP_SYMBOLS * waveform.symbol_samples
        if not frames[-1]["in_place"]:
            self.locked, self._search_from = False, mark + waveform.training_symbols * waveform.symbol_samples
        if batch := self._feed_forward(frames, equalised):
            self._frames_out += len(frames)
            self._continuity.count_decided(len(batch.block_starts))
            broken = self.counters.lost_samples + self.counters.inserted_samples
            evidence = BatchEvidence(batch.frames, equalised, batch.block_bounds, batch.poor, broken)
            self._symptoms.note_batch(evidence, self._buffer)
        return batch

    def _may_repeat(self) -> bool:
        return self._continuity.may_repeat(int(self._tracker.link.header["number"]))

    def _frames_to_slot_end(self) -> int:
        """From the next frame on. Without a downlink, a slot is one frame."""
        return self.held_frames + 1 - int(self._tracker.link.header["number"]) % (self.held_frames + 1)

    def _most_frames(self) -> int:
        points = DATA_SYMBOLS * self.waveform.active_carriers
        most = min(_BATCH_POINTS // points, LONGEST_BATCH_BLOCKS // self.waveform.blocks_per_frame)
        return min(max(most, 1), BATCH_FRAMES - self._frames_out % BATCH_FRAMES)


def _block_starts(waveform: Waveform, frames: Record) -> np.ndarray:
    """[frame, block], each one's first CP sample."""
    return (frames["start"][:, None] + waveform.block_offsets * (1 + frames["sfo"][:, None]) + 0.5).astype(np.int64)
