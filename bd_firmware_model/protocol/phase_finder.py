"""Finds BPSK and QPSK packets in the coherent receiver's soft symbols.

Those follow each tag's phase only up to a half or a quarter turn. The sync word settles which.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from bd_firmware_model.protocol import packet
from bd_firmware_model.protocol.finder import LATEST_BLOCKS, Candidate, Span
from bd_firmware_model.protocol.mending import BODY_FLIPS, mend_body, mend_header
from bd_firmware_model.protocol.phase_keyed import SYNC_SYMBOLS, PhaseCodec, air_order
from dsp.compiled.kernel import Doubles, Floats, Indices, Samples, expect_shape, kernel
from dsp.compiled.trig import power, scaled
from dsp.receiver.tags.results import TagDecisions
from dsp.waveform import fec

_RING_BLOCKS = 3072  # the longest packet, and the frames that end it
_SYNC_SHARE = 0.27  # of 32 blocks' power. Noise passes this about once in 10^4 blocks.
_FADE_BLOCKS = 5


class PhaseFinder:
    def __init__(self, codecs: Mapping[int, PhaseCodec]) -> None:
        """`codecs` go by their tags' columns in a frame."""
        self._codecs, self._columns = codecs, np.array(list(codecs), np.int64)
        self._rows = {tag: row for row, tag in enumerate(codecs)}
        self._syncs = np.array([1 - 2.0 * codec.sync_bits for codec in codecs.values()], np.float32)
        self._heads = np.array([SYNC_SYMBOLS + codec.header_symbols for codec in codecs.values()])
        self._soft = np.zeros((len(codecs), _RING_BLOCKS), np.complex64)  # 0 where a block is missing
        self._found = np.empty((len(codecs) * LATEST_BLOCKS, 3))
        for codec in {codec.coded: codec for codec in codecs.values()}.values():  # loads the kernels ahead of a stream
            _read_header(codec, _soft_bits(np.zeros(codec.header_symbols, np.complex64), 0.0, codec.bits_per_symbol))

    def push(self, tags: TagDecisions, span: Span) -> list[Candidate]:
        soft = tags.soft
        if soft is None:
            raise ValueError("the receiver was not told that some of the tags are phase-keyed")
        expect_shape(tags.statistic.shape, soft=soft)
        _store(soft, self._columns, tags.blocks, *span, self._soft)
        found = _search(self._soft, self._syncs, self._heads, min(span.stored, span.first), span.stop, self._found)
        candidates = []
        for row, place, phase in self._found[:found].tolist():
            tag, start = int(self._columns[int(row)]), int(place)
            codec = self._codecs[tag]
            header = self._slice(tag, start + SYNC_SYMBOLS, start + SYNC_SYMBOLS + codec.header_symbols)
            for length, sequence in _read_header(codec, _soft_bits(header, phase, codec.bits_per_symbol)):
                candidates.append(Candidate(start + codec.packet_symbols(length), tag, start, sequence, phase))
        return candidates

    def read(self, candidate: Candidate) -> bytes | None:
        codec = self._codecs[candidate.tag]
        after_sync = self._slice(candidate.tag, candidate.start + SYNC_SYMBOLS, candidate.stop)
        for symbols in _with_slips(after_sync, codec.bits_per_symbol):
            soft = _soft_bits(symbols[codec.header_symbols :], candidate.reference, codec.bits_per_symbol)
            message = _read_body(codec, candidate.sequence, soft)
            if message is not None:
                return message
        return None

    def clear(self) -> None:
        self._soft.fill(0)

    def _slice(self, tag: int, start: int, stop: int) -> Samples:
        ring, first = self._soft[self._rows[tag]], start % _RING_BLOCKS
        last = first + stop - start
        return ring[first:last] if last <= _RING_BLOCKS else np.concatenate([ring[first:], ring[: last - _RING_BLOCKS]])


def _read_header(codec: PhaseCodec, soft: Floats) -> set[tuple[int, int]]:
    air = _decode(soft) if codec.coded else np.packbits(soft > 0).tobytes()
    if header := packet.decode_header(codec.address, air):
        return {header}
    return set() if codec.coded else mend_header(codec.address, soft)


def _read_body(codec: PhaseCodec, sequence: int, soft: Floats) -> bytes | None:
    if not codec.coded:
        return mend_body(codec.address, sequence, soft) if np.count_nonzero(soft) >= len(soft) - BODY_FLIPS else None
    message, syndrome = packet.decode_body(codec.address, sequence, _decode(soft))
    return None if syndrome else message


def _decode(soft: Floats) -> bytes:
    llrs = np.empty_like(soft)
    llrs[air_order(len(soft))] = soft
    return np.packbits(fec.decode(llrs)).tobytes()


def _with_slips(symbols: Samples, bits: int) -> Iterator[Samples]:
    """The symbols; then the same, had the tracked phase slipped in their deepest fade."""
    yield symbols
    fade = int(np.convolve(np.abs(symbols), np.ones(_FADE_BLOCKS), "valid").argmin()) + _FADE_BLOCKS // 2
    for turn in (-1,) if bits == 1 else (1j, -1j, -1):
        yield np.concatenate([symbols[:fade], symbols[fade:] * np.complex64(turn)])


@kernel
def _soft_bits(symbols: Samples, phase: float, bits: int) -> Floats:
    """Positive for a 1. The sync word's `phase` is first refined by the symbols' own decisions."""
    # Turned by an eighth, QPSK has its second bit on the real axis and its first on the imaginary.
    turn = np.exp(-1j * (phase - (bits - 1) * np.pi / 4))
    error = 0j
    for symbol in symbols:
        value = symbol * turn
        error += value * complex(np.tanh(2 * value.real / bits), -np.tanh(value.imag) * (bits - 1))
    turn *= np.exp(-1j * np.angle(error) * len(symbols) / (len(symbols) + SYNC_SYMBOLS))
    soft = np.empty(bits * len(symbols), np.float32)
    for index, symbol in enumerate(symbols):
        value = symbol * turn
        soft[bits * index] = -value.imag
        soft[bits * index + bits - 1] = -value.real
    return soft


@kernel
def _store(soft: Samples, columns: Indices, blocks: Indices, stored: int, first: int, stop: int, ring: Samples) -> None:
    for tag, column in enumerate(columns):
        for block in range(stored, stop):
            ring[tag, block % _RING_BLOCKS] = 0
        for row, block in enumerate(blocks):
            ring[tag, (first + block) % _RING_BLOCKS] = soft[row, column]


@kernel
def _search(ring: Samples, syncs: Floats, heads: Indices, after: int, stop: int, found: Doubles) -> int:
    """List (tag, start, phase) for each sync word whose header ends in the blocks from `after` to `stop`."""
    count = 0
    recent = np.empty(stop - after + SYNC_SYMBOLS - 1, np.complex64)
    for tag in range(len(ring)):
        first = after + 1 - heads[tag]
        for index in range(len(recent)):
            # Soft values go with the square of a tag's size. The root keeps a fade from hiding most of the word.
            value = ring[tag, (first + index) % _RING_BLOCKS]
            recent[index] = scaled(value, np.float32(1) / np.sqrt(np.sqrt(power(value)) + np.float32(1)))
        for start in range(stop - after):
            word, fit, total = recent[start:], np.complex64(0), np.float32(0)
            for index in range(SYNC_SYMBOLS):
                fit += scaled(word[index], syncs[tag, index])
                total += power(word[index])
            if power(fit) > _SYNC_SHARE * SYNC_SYMBOLS * total:
                found[count, 0], found[count, 1], found[count, 2] = tag, first + start, np.angle(fit)
                count += 1
    return count
