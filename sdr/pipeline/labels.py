"""What each tag sent in each decided block: from the truth, or else from its pattern or its delivered packets."""

from collections import deque
from itertools import pairwise

import numpy as np

from dsp.compiled.kernel import Indices
from dsp.receiver.batch import Batch
from dsp.receiver.messages.reader import TagMessage
from sdr.base.truth import UNKNOWN, Labels, TagBits, Truth
from sdr.pipeline.scoring.pattern import PatternAligner
from sdr.pipeline.session import Listener, Session

_LATE_FRAMES = 256  # a frame's truth comes no later


class Labeller(Listener):
    """Keeps a few bytes for each block of a whole reception."""

    def start(self, session: Session) -> None:
        self._session = session
        self._waveform, self._addresses, self._codecs = session.waveform, session.addresses, session.codecs
        self._columns = {address: column for column, address in enumerate(session.addresses)}
        self._with_pattern = [column for column, tag in enumerate(session.config.all_tags) if tag.pattern]
        self._early: dict[int, TagBits] = {}
        self._latest: deque[tuple[int, Indices, Labels]] = deque(maxlen=_LATE_FRAMES)
        tags = len(self._codecs)
        self._places = [np.empty(0, np.int64)]
        self._decided = [np.empty((0, len(self._with_pattern)), np.uint8)]
        self._told: list[Labels] = [np.empty((0, tags), np.int8)]
        self._has_truth = np.zeros(tags, np.bool_)
        self._rows = 0
        self._messages: list[tuple[int, TagMessage]] = []  # each with the number of rows up to its frame's end

    def on_truth(self, truth: Truth) -> None:
        if not isinstance(truth, TagBits) or not truth.fits(self._waveform):
            return
        self._early[truth.frame_number] = truth
        for number, blocks, labels in self._latest if truth.unsent or not truth.alone else ():
            if number == truth.frame_number:
                self._tell(truth, blocks, labels)

    def on_batch(self, batch: Batch) -> None:
        size, tags, first_number = self._waveform.blocks_per_frame, batch.tags, batch.frames[0].number
        all_labels, bounds, places = np.full(tags.bits.shape, UNKNOWN, np.int8), batch.block_bounds, tags.blocks % size
        for frame, (first, stop) in zip(batch.frames, pairwise(bounds), strict=True):
            number, blocks, labels = frame.number, places[first:stop], all_labels[first:stop]
            if truth := self._early.pop(number, None):
                self._tell(truth, blocks, labels)
            if self._latest and number < self._latest[-1][0]:  # the numbers have begun again
                self._latest.clear()
            self._latest.append((number, blocks, labels))
        self._told.append(all_labels)
        self._places.append(first_number * size + tags.blocks)
        self._decided.append(tags.symbols[:, self._with_pattern])
        for message in batch.messages:
            if message.key in tags.roster.column_of:
                self._messages.append((self._rows + bounds[batch.frame_of(message) + 1], message))
        self._rows += len(places)

    def labels(self) -> Labels:
        """[block, tag]. A tag that has had any truth is labelled by that alone."""
        places, told = np.concatenate(self._places), np.concatenate(self._told)
        found, has_truth = np.full_like(told, UNKNOWN), self._has_truth & (not self._session.figures.truth_is_foreign)
        if not has_truth[self._with_pattern].all():
            aligner = PatternAligner([self._codecs[column] for column in self._with_pattern])
            aligner.extend(places, np.concatenate(self._decided))
            found[:, self._with_pattern] = aligner.sent()[0]
        for stop, message in self._messages:
            if not has_truth[column := self._columns[message.address]]:
                symbols = self._codecs[column].encode(message.sequence, message.data)
                rows = np.arange(max(0, stop - len(symbols) - self._waveform.blocks_per_frame), stop)
                in_packet = places[rows] - (message.end_block + 1 - len(symbols))
                inside = (in_packet >= 0) & (in_packet < len(symbols))
                found[rows[inside], column] = symbols[in_packet[inside]]
        return np.where(has_truth, told, found)

    def _tell(self, truth: TagBits, blocks: Indices, labels: Labels) -> None:
        labels[:], told = truth.labels(truth.sent(blocks), self._addresses)
        self._has_truth[told] = True
