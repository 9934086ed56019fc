"""Finds and reads on/off packets. A soft value is log(statistic / threshold), or the detector's own LLR.

The detector's threshold is set for a false-alarm rate, and would spoil long packets however strong the tag. So the
level that parts ones from zeros is learnt from the packet.
"""

from collections.abc import Iterator

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Indices, inlined, kernel
from dsp.compiled.simd import WIDTH, Lanes, clip, fill, load, store
from dsp.receiver.messages.chase import BODY_FLIPS, chase_body, chase_header, hard_bytes, plain_body
from dsp.receiver.messages.finder import RING_BLOCKS, Candidate, Finder, Span, SyncWord
from dsp.receiver.tags.decisions import TagDecisions
from dsp.receiver.tags.registry import Roster
from dsp.waveform.address import Address
from dsp.waveform.tag import packet
from dsp.waveform.tag.packet import HEAD_BITS, SYNC_BITS

_SYNC = packet.to_bits(packet.SYNC_WORD).astype(np.float32)
_NO_LLRS = np.empty((0, 0), np.float32)
_SYNC_CORRELATION = 0.7  # noise passes this about once in 10^4 blocks
_FEWEST_SYNC_BITS = SYNC_BITS * 2 // 3
_LOWEST_RATIO, _HIGHEST_RATIO = 1 / 4, 16.0  # beyond these, statistic / threshold tells nothing more
_SUREST_LLR = 6.0  # no block counts for more, or one that a burst hit would outvote the rest


class OnOffFinder(Finder):
    missing = np.float32(np.nan)

    def tags_in(self, roster: Roster) -> Roster:
        return roster.on_off

    def read(self, candidate: Candidate) -> bytes | None:
        column = self._roster.column_of[candidate.key]
        soft = self._stored(column, candidate.start + HEAD_BITS, candidate.stop)
        return read_body(self._roster.addresses[column], candidate.sequence, soft, candidate.reference)

    def _listen(self, roster: Roster) -> None:
        super()._listen(roster)
        hard_bytes(np.zeros(0, np.float32), 0.0)  # loads the kernel ahead of a packet

    def _search(self, tags: TagDecisions, span: Span) -> list[SyncWord]:
        decided = tags.blocks, tags.statistic, tags.threshold, _NO_LLRS if tags.llr is None else tags.llr
        return _store_and_search(self._ring, self._roster.columns, *decided, *span)

    def _headers(self, column: int, start: int, reference: float) -> set[tuple[int, int]]:
        soft = self._stored(column, start + SYNC_BITS, start + HEAD_BITS)
        return read_header(self._roster.addresses[column], soft, reference)


def read_header(address: Address, soft: Floats, sync_level: float) -> set[tuple[int, int]]:
    """What (the message's length, the sequence number) may be. The check is short, so flips may give several.

    `soft` is NaN where a block is missing, and `sync_level` lies between the sync word's ones and zeros.
    """
    if header := packet.decode_header(address, hard_bytes(soft, sync_level).tobytes()):
        return {header}
    return chase_header(address, soft - sync_level) | chase_header(address, soft)


def read_body(address: Address, sequence: int, soft: Floats, sync_level: float) -> bytes | None:
    """The message, if its CRC can be made to hold."""
    if (message := plain_body(address, sequence, soft, sync_level)) is not None:
        return message
    for level in _levels(soft, sync_level):
        if (message := chase_body(address, sequence, soft - level)) is not None:
            return message
    return None


@kernel
def _store_and_search(
    ring: Floats,
    columns: Indices,
    blocks: Indices,
    statistic: Floats,
    threshold: Floats,
    llr: Floats,
    stored: int,
    first: int,
    stop: int,
) -> list[SyncWord]:
    """The arrays after `columns` are the batch's, and the last three numbers its `Span`."""
    guard(
        statistic.shape == threshold.shape and len(llr) <= len(statistic) == len(blocks) and len(ring) == len(columns)
    )
    places, found = stop - min(stored, first), [(0, 0, 0.0)][:0]
    start, results = stop - places + 1 - HEAD_BITS, np.empty((2, places + WIDTH), np.float32)
    values, known = np.zeros(places + SYNC_BITS + WIDTH, np.float32), np.zeros(places + SYNC_BITS + WIDTH, np.float32)
    for tag in range(len(columns)):
        column, has_llrs = columns[tag], False
        for row in range(len(llr)):  # a found tag has another detector
            has_llrs |= not np.isnan(llr[row, column])
        for block in range(stored, stop if len(blocks) < places else 0):
            ring[tag, block % RING_BLOCKS] = np.nan
        for row in range(len(blocks)):
            if has_llrs:
                soft = _limited(llr[row, column], -_SUREST_LLR, _SUREST_LLR)
            else:
                soft = np.log(_limited(statistic[row, column] / threshold[row, column], _LOWEST_RATIO, _HIGHEST_RATIO))
            ring[tag, (first + blocks[row]) % RING_BLOCKS] = soft
        for index in range(places + SYNC_BITS - 1):
            soft = ring[tag, (start + index) % RING_BLOCKS]
            values[index], known[index] = (np.float32(0), np.float32(0)) if np.isnan(soft) else (soft, np.float32(1))
        for place in range(0, places, WIDTH):
            margin, level = _correlate(values, known, place)
            store(results, place, margin)
            store(results, results.shape[1] + place, level)
        for place in range(places):
            if results[0, place] > 0:
                found.append((tag, start + place, 0.0 if has_llrs else np.float64(results[1, place])))
    return found


@inlined
def _limited(value: float, lowest: float, highest: float) -> np.float32:
    """NaN stays."""
    return np.float32(lowest if value < lowest else highest if value > highest else value)


@inlined
def _correlate(values: Floats, known: Floats, place: int) -> tuple[Lanes, Lanes]:
    """For a vector of places: what is positive where a sync word starts, and the level between its ones and zeros."""
    present = ones = total = total_of_ones = squares = fill(0.0)
    for bit in range(SYNC_BITS):
        value, is_known = load(values, place + bit), load(known, place + bit)
        present, total, squares = present + is_known, total + value, squares + value * value
        ones, total_of_ones = ones + is_known * _SYNC[bit], total_of_ones + value * _SYNC[bit]
    zeros = present - ones
    mean_one, mean_zero = total_of_ones / ones, (total - total_of_ones) / zeros
    step = mean_one - mean_zero
    excess = step * step * ones * zeros - (squares * present - total * total) * _SYNC_CORRELATION**2
    margin = clip(excess, 0.0, 1.0) * clip(step - 0.01, 0.0, 1.0) * clip(present - (_FEWEST_SYNC_BITS - 1), 0.0, 1.0)
    return margin, (mean_one + mean_zero) * 0.5


def _levels(soft: Floats, sync_level: float) -> Iterator[float]:
    """The sync word's level; then, as a one's size can change within a packet, the body's own; then the detector's."""
    yield sync_level
    ordered = np.sort(soft[~np.isnan(soft)])
    if len(ordered) < len(soft) - BODY_FLIPS:
        return
    # Whitening makes about half the bits ones. Weak ones overlap the zeros: be equally far from both, by their spread.
    zeros, ones = np.array_split(ordered, 2)
    weight = (zeros.std() + 1e-3) / (zeros.std() + ones.std() + 2e-3)
    yield float(zeros.mean() + weight * (ones.mean() - zeros.mean()))
    # Ones of many sizes have no such shape, but leave a gap near the median.
    spread = min(2 * int(np.sqrt(len(ordered))), len(ordered) // 2 - 1)
    middle = ordered[len(ordered) // 2 - spread : len(ordered) // 2 + spread]
    span = 1 + len(ordered) // 128
    sparsest = int(np.argmax(middle[span:] - middle[:-span]))
    yield float(middle[sparsest] + middle[sparsest + span]) / 2
    yield 0.0
