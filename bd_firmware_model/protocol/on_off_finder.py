"""Finds on/off packets in the detector's output."""

from collections.abc import Mapping

import numpy as np

from bd_firmware_model.protocol import packet
from bd_firmware_model.protocol.finder import LATEST_BLOCKS, Candidate, Span
from bd_firmware_model.protocol.on_off import OnOffCodec
from bd_firmware_model.protocol.packet import HEAD_BITS, SYNC_BITS
from dsp.compiled.kernel import Doubles, Flags, Floats, Indices, kernel
from dsp.receiver.tags.results import TagDecisions

_RING_BLOCKS = 2048  # the longest packet, and the frames that end it
_SYNC = packet.to_bits(packet.SYNC_WORD)
_SYNC_CORRELATION = 0.7  # noise passes this about once in 10^4 blocks
_LOWEST_RATIO, _HIGHEST_RATIO = 1 / 4, 16.0  # beyond these, statistic / threshold tells nothing more
_SUREST_LLR = 6.0  # no block counts for more, or one that a burst hit would outvote the rest


class OnOffFinder:
    def __init__(self, codecs: Mapping[int, OnOffCodec]) -> None:
        """`codecs` go by their tags' columns in a frame."""
        self._codecs, self._columns = codecs, np.array(list(codecs), np.int64)
        self._rows = {tag: row for row, tag in enumerate(codecs)}
        # Each value is held twice, a ring's length apart, so that any packet is one slice.
        self._soft = np.full((len(codecs), 2 * _RING_BLOCKS), np.nan, np.float32)
        self._found = np.empty((len(codecs) * LATEST_BLOCKS, 3))

    def push(self, tags: TagDecisions, span: Span) -> list[Candidate]:
        llr = tags.llr
        answer = tags.statistic if llr is None else llr, tags.threshold, llr is not None
        found = _store_and_search(*answer, self._columns, tags.blocks, *span, _SYNC, self._soft, self._found)
        candidates = []
        for index in range(found):
            row, place, level = self._found[index].tolist()
            tag, body = int(self._columns[int(row)]), int(place)
            codec = self._codecs[tag]
            for length, sequence in codec.read_header(self._slice(tag, body - packet.HEADER_BITS, body), level):
                candidates.append(Candidate(body + codec.body_symbols(length), tag, body - HEAD_BITS, sequence, level))
        return candidates

    def read(self, candidate: Candidate) -> bytes | None:
        soft = self._slice(candidate.tag, candidate.start + HEAD_BITS, candidate.stop)
        return self._codecs[candidate.tag].read_body(candidate.sequence, soft, candidate.reference)

    def clear(self) -> None:
        self._soft.fill(np.nan)

    def _slice(self, tag: int, start: int, stop: int) -> Floats:
        place = start % _RING_BLOCKS
        return self._soft[self._rows[tag], place : place + stop - start]


@kernel
def _store_and_search(
    statistic: Floats,
    threshold: Floats,
    is_llr: bool,
    columns: Indices,
    blocks: Indices,
    stored: int,
    first: int,
    stop: int,
    sync: Flags,
    soft: Floats,
    found: Doubles,
) -> int:
    """Store a frame whose blocks count from `first`. List (tag, body's start, level) for each sync word found.

    If `statistic` is an LLR, it needs no threshold, and the level between ones and zeros is 0.
    """
    count = 0
    for tag in range(len(soft)):
        ring = soft[tag]
        for block in range(stored, stop):
            ring[block % _RING_BLOCKS] = ring[block % _RING_BLOCKS + _RING_BLOCKS] = np.nan
        for row in range(len(blocks)):
            given = statistic[row, columns[tag]] / (np.float32(1) if is_llr else threshold[row, columns[tag]])
            if not np.isnan(given):
                place = (first + blocks[row]) % _RING_BLOCKS
                ring[place] = ring[place + _RING_BLOCKS] = (
                    min(max(given, -_SUREST_LLR), _SUREST_LLR)
                    if is_llr
                    else np.log(min(max(given, _LOWEST_RATIO), _HIGHEST_RATIO))
                )
        for body_start in range(min(stored, first) + 1, stop + 1):
            word = ring[(body_start - HEAD_BITS) % _RING_BLOCKS :]
            present = ones = total = total_of_ones = squares = 0.0
            for bit in range(SYNC_BITS):
                known = not np.isnan(word[bit])
                value, one = (word[bit] if known else 0.0), (1.0 if known and sync[bit] else 0.0)
                present += 1.0 if known else 0.0
                ones += one
                total += value
                total_of_ones += one * value
                squares += value * value
            if present < SYNC_BITS * 2 // 3:
                continue
            zeros = present - ones
            mean_one, mean_zero = total_of_ones / ones, (total - total_of_ones) / zeros
            explained = (mean_one - mean_zero) ** 2 * ones * zeros / present
            if mean_one > mean_zero + 0.01 and explained > _SYNC_CORRELATION**2 * (squares - total * total / present):
                found[count, 0], found[count, 1] = tag, body_start
                found[count, 2] = 0.0 if is_llr else (mean_one + mean_zero) / 2
                count += 1
    return count
