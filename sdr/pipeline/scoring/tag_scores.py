"""Each tag's error counts: against the truth or, for a tag that has had none, against its test pattern."""

from collections import deque
from collections.abc import Collection, Sequence
from itertools import groupby
from typing import NamedTuple, cast

import numpy as np

from dsp.compiled.kernel import Flags, Indices
from dsp.waveform.address import Address
from dsp.waveform.tag.codec import Codec, Symbols
from sdr.base.tag_summary import TagScore, listed
from sdr.base.truth import TagBits
from sdr.pipeline.scoring.counts import BLOCKS, COUNTS, ErrorCounter, tag_rates
from sdr.pipeline.scoring.pattern_score import PatternScore

_UNSCORED_SHARE = 0.1  # of a pattern tag's blocks; in a reception of over a second, waking takes less


class DecidedFrame(NamedTuple):
    """What is kept of a frame until it is scored."""

    number: int
    start: float
    blocks: Indices  # [block], each one's place in the frame
    block_starts: Indices
    symbols: Symbols  # [block, tag]


class TagScores:
    def __init__(
        self, codecs: Sequence[Codec], with_pattern: Collection[Address], frame_blocks: int, recent_samples: float
    ) -> None:
        self.addresses = [codec.address for codec in codecs]
        self._frame_blocks, self._recent_samples = frame_blocks, recent_samples
        self._counter = ErrorCounter(codecs)
        self.blocks = 0
        self._counts = np.zeros((len(COUNTS), len(codecs)), np.int64)
        self._unsent = np.zeros(len(codecs), np.int64)
        self._recent: deque[tuple[float, Indices]] = deque()  # (the sample at which a group was added, its counts)
        self._pattern_columns = np.flatnonzero([address in with_pattern for address in self.addresses])
        self._pattern = PatternScore([codecs[column] for column in self._pattern_columns.tolist()])

    def add(self, group: list[tuple[DecidedFrame, TagBits | None]], now: float) -> None:
        counts, frames = np.zeros_like(self._counts), [frame for frame, _ in group]
        for layout, alike in groupby(group, _layout):
            if layout:
                counts += self._count([(frame, truth) for frame, truth in alike if truth])
        self._counts += counts
        self.blocks += sum(len(frame.blocks) for frame in frames)
        if self._without_truth().any():
            places = np.concatenate([frame.number * self._frame_blocks + frame.blocks for frame in frames])
            starts = np.concatenate([frame.block_starts for frame in frames])
            decided = np.concatenate([frame.symbols for frame in frames])[:, self._pattern_columns]
            self._pattern.extend(places, starts, decided, now - self._recent_samples)
        self._recent.append((now, counts))
        while self._recent[0][0] < now - self._recent_samples:
            self._recent.popleft()

    def entries(self, now: float, trusts_truth: bool) -> list[TagScore]:
        since = now - self._recent_samples
        counts, unsent_blocks = self._counts * trusts_truth, self._unsent * trusts_truth
        recent = sum((group for added, group in self._recent if added >= since), np.zeros_like(counts)) * trusts_truth
        sources = ["emulator" if known else None for known in (counts[BLOCKS] + unsent_blocks).tolist()]
        slips: list[int | None] = [None] * len(sources)
        if (without_truth := self._without_truth()).any():
            found, lately = self._pattern.totals(), self._pattern.counts_since(since)
            for place in np.flatnonzero(without_truth & (found.counts[BLOCKS] > 0)):
                column = self._pattern_columns[place]
                counts[:, column], recent[:, column] = found.counts[:, place], lately[:, place]
                sources[column], slips[column] = "prbs9", int(found.slips[place])
        scores = [
            tag_rates(total)
            | {"recent": tag_rates(latest), "truth": source, "pattern_slips": slipped}
            | {"unsent_blocks": unsent, "unscored_blocks": self.blocks - total[BLOCKS] - unsent}
            for total, latest, source, slipped, unsent in zip(
                counts.T.tolist(), recent.T.tolist(), sources, slips, unsent_blocks.tolist(), strict=True
            )
        ]
        return cast(list[TagScore], scores)

    def warnings(self) -> list[str]:
        """What the pattern cannot tell."""
        if not (without_truth := self._without_truth()).any():
            return []
        found = self._pattern.totals()
        unscored = 1 - found.counts[BLOCKS] / max(self.blocks, 1)
        silent = without_truth & (found.counts[BLOCKS] > 0) & (unscored > _UNSCORED_SHARE)
        tags_by_text = {
            f"The pattern was not found in up to {unscored[silent].max(initial=0):.0%} of the blocks, for these tags: "
            "{}. Their rates leave that time out: if a tag was sending then, its error rate is too low.": silent,
            "The pattern fell silent and came back in step, for these tags: {}. That is counted as a fade: if a tag "
            "was off then, its miss rate is too high.": without_truth & found.faded,
        }
        return [
            text.format(listed([self.addresses[column].name for column in self._pattern_columns[concerned]]))
            for text, concerned in tags_by_text.items()
            if concerned.any()
        ]

    def _without_truth(self) -> Flags:
        """Which of the tags with a pattern have had no truth."""
        return (self._counts[BLOCKS] + self._unsent)[self._pattern_columns] == 0

    def _count(self, frames: list[tuple[DecidedFrame, TagBits]]) -> Indices:
        """The truths have one layout."""
        _, truth = frames[0]
        decided = np.concatenate([frame.symbols for frame, _ in frames])
        sent, told = truth.labels(np.concatenate([own.sent(frame.blocks) for frame, own in frames]), self.addresses)
        if truth.unsent:
            self._unsent[told] += len(decided)
        return self._counter.count(decided, sent)


def unscored(blocks: int) -> TagScore:
    """The score of a tag whose symbols are not known."""
    rates = tag_rates([0] * len(COUNTS))
    unknown = {"recent": rates, "truth": None, "pattern_slips": None, "unsent_blocks": 0, "unscored_blocks": blocks}
    return cast(TagScore, rates | unknown)


def _layout(scored: tuple[DecidedFrame, TagBits | None]) -> object:
    _, truth = scored
    return truth and (truth.addresses, truth.alone, truth.unsent)
