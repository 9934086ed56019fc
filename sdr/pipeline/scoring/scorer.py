"""Matches each frame with its truth, and has the primary link and the tags scored."""

import math
from collections import defaultdict, deque
from collections.abc import Collection, Sequence
from copy import deepcopy
from itertools import pairwise
from typing import TypeVar

from dsp.receiver.batch import Batch
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.codec import Codec
from sdr.base.summary import PrimarySummary
from sdr.base.tag_summary import TagScore
from sdr.base.truth import PrimaryBits, TagBits, Truth
from sdr.pipeline.scoring.delivery import DueLedger, Packet
from sdr.pipeline.scoring.primary_score import PrimaryScore
from sdr.pipeline.scoring.tag_scores import DecidedFrame, TagScores
from sdr.pipeline.scoring.timeliness import Timeliness, Times

RECENT_S = 2.0
_HELD_FRAMES = 1024  # of truth that waits for its frame, which may never come
_GROUP_FRAMES = 32  # the tags are scored in groups, for speed
_LONGEST_GROUP_S = RECENT_S / 3  # their recent rates are sums over whole groups

Held = TypeVar("Held", TagBits, PrimaryBits)


class Scorer:
    """Scores each frame against the truth with its number. Give it the truth first. Reading it changes nothing.

    Without truth, the primary link is scored on filler, and the tags `with_pattern` on PRBS9. A tag that has had any
    truth is scored on that alone.

    Args:
        late_s: the tags' truth, or a correction of it, may come so long after its frame. Their scores wait for that.
    """

    def __init__(
        self, waveform: Waveform, codecs: Sequence[Codec], with_pattern: Collection[Address] = (), late_s: float = 0.0
    ) -> None:
        self.ledger, self._timeliness = DueLedger(waveform), Timeliness(waveform)
        self._waveform, frame_rate_hz = waveform, waveform.sample_rate_hz / waveform.frame_samples
        self._late_frames = round(late_s * frame_rate_hz)
        self._group_frames = min(_GROUP_FRAMES, math.ceil(_LONGEST_GROUP_S * frame_rate_hz))
        self._primary = PrimaryScore(waveform, RECENT_S * waveform.sample_rate_hz)
        self._tags = TagScores(codecs, with_pattern, waveform.blocks_per_frame, RECENT_S * waveform.sample_rate_hz)
        self._tag_truth: dict[int, TagBits] = {}
        self._primary_truth: dict[int, PrimaryBits] = {}
        self._had_primary_truth, self._scores_tags = False, bool(with_pattern or self._late_frames)
        self._matched_frames = 0
        self._awaiting_truth: deque[tuple[DecidedFrame, list[Packet]]] = deque()
        self._group: list[tuple[DecidedFrame, TagBits | None]] = []
        self._newest_start = 0.0

    def add_truth(self, truth: Truth) -> None:
        """Truth of another waveform's shape is ignored."""
        if isinstance(truth, PrimaryBits):
            if len(truth.air_bytes) == self._primary.packets.frame_bytes:
                _hold(self._primary_truth, truth)
                self._had_primary_truth = True
        elif truth.fits(self._waveform):
            _hold(self._tag_truth, truth)
            self._scores_tags = True

    def push(self, batch: Batch, packets: Sequence[Packet] = ()) -> None:
        """`packets` are those that ended in the batch."""
        for frame, air_bytes in zip(batch.frames, batch.air_bytes, strict=True):
            self._primary.add(frame, air_bytes, self._primary_truth.pop(frame.number, None))
        if not self._scores_tags:
            self._pass_over(batch, packets)
            return
        ended = defaultdict[int, list[Packet]](list)
        for packet in packets:
            ended[max(packet.last_block // self._waveform.blocks_per_frame, batch.frames[0].number)].append(packet)
        places, bounds = batch.tags.blocks % self._waveform.blocks_per_frame, pairwise(batch.block_bounds)
        for frame, (first, stop) in zip(batch.frames, bounds, strict=True):
            self._newest_start, rows = frame.start, slice(first, stop)
            decided = places[rows], batch.block_starts[rows], batch.tags.symbols[rows]
            self._awaiting_truth.append((DecidedFrame(frame.number, frame.start, *decided), ended[frame.number]))
            self._match_truth(self._late_frames)
            if self._matched_frames % self._group_frames == 0:
                self._score_group()

    def flush(self) -> None:
        """Wait for no more truth."""
        self._match_truth(0)
        self._score_group()

    def primary(self, now: float, trusts_truth: bool = True) -> PrimarySummary:
        """The recent rates look back from the sample `now`. What rests on a truth that is not trusted is left out."""
        return self._primary.summary(now, with_bits=trusts_truth or not self._had_primary_truth)

    def tags(self, now: float, trusts_truth: bool = True) -> list[TagScore]:
        """One entry for each listened address."""
        return self._up_to_date().entries(now, trusts_truth)

    def lost_packets(self, missed_frame: int | None) -> dict[str, int]:
        """Of each tag whose truth says what was due. If the link is down, `missed_frame` is the last whole one."""
        if missed_frame is None or self._awaiting_truth:
            return self.ledger.lost()
        held = (truth for number, truth in reversed(self._tag_truth.items()) if number <= missed_frame)
        return self.ledger.lost(next(held, None))

    def times(self, missed_frame: int | None) -> tuple[dict[str, Times], Times]:
        """Latency and age: of each tag for which they are known, by its `tag_name`, and of all those."""
        return self._timeliness.figures(None if self._awaiting_truth else missed_frame)

    def warnings(self) -> list[str]:
        return self._up_to_date().warnings()

    def _pass_over(self, batch: Batch, packets: Sequence[Packet]) -> None:
        """While there has been nothing to score the tags on, only the counts move on. A batch has no gap."""
        self._matched_frames += len(batch.frames)
        self._tags.blocks += len(batch.block_starts)
        for number, ended in {batch.frames[0].number: (), batch.frames[-1].number: packets}.items():
            self.ledger.add_frame(number, 0, None, ended)
            self._timeliness.add_frame(number, None, ended)

    def _match_truth(self, still_waiting: int) -> None:
        while len(self._awaiting_truth) > still_waiting:
            frame, packets = self._awaiting_truth.popleft()
            truth = self._tag_truth.pop(frame.number, None)
            self._group.append((frame, truth))
            self._matched_frames += 1
            self.ledger.add_frame(frame.number, len(frame.blocks), truth, packets)
            self._timeliness.add_frame(frame.number, truth, packets)

    def _score_group(self) -> None:
        if self._group:
            self._tags.add(self._group, self._newest_start)
            self._group = []

    def _up_to_date(self) -> TagScores:
        """An unfinished group is added to a copy, so that no reader moves the groups' bounds."""
        if not self._group:
            return self._tags
        addresses = self._tags.addresses
        scores = deepcopy(self._tags, {id(addresses): addresses})  # a crowd's are slow to copy, and never change
        scores.add(self._group, self._newest_start)
        return scores


def _hold(held: dict[int, Held], truth: Held) -> None:
    held[truth.frame_number] = truth
    if len(held) > _HELD_FRAMES:
        del held[next(iter(held))]
