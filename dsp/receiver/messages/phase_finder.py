"""Finds BPSK and QPSK packets in the coherent receiver's soft symbols.

Those follow each tag's phase only up to a half or a quarter turn. The sync word settles which.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import cast

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Bytes, Floats, Indices, Samples, inlined, kernel
from dsp.compiled.simd import WIDTH, fill, load, pairs, powers, store
from dsp.compiled.trig import phasor
from dsp.receiver.messages.chase import BODY_FLIPS, chase_body, chase_header, hard_bytes
from dsp.receiver.messages.finder import RING_BLOCKS, Candidate, Finder, Span, SyncWord
from dsp.receiver.tags.decisions import TagDecisions
from dsp.receiver.tags.registry import Roster
from dsp.waveform import fec
from dsp.waveform.tag import packet
from dsp.waveform.tag.phase_keyed import SYNC_SYMBOLS, PhaseCodec, air_order

_SYNC_SHARE = 0.27  # of 32 blocks' power. Noise passes this about once in 10^4 blocks.
_FADE_BLOCKS = 5  # over which the deepest fade is looked for


class PhaseFinder(Finder):
    missing = np.complex64(0)

    def tags_in(self, roster: Roster) -> Roster:
        return roster.phase_keyed

    def read(self, candidate: Candidate) -> bytes | None:
        codec = self._codecs[column := self._roster.column_of[candidate.key]]
        symbols, head = self._stored(column, candidate.start + SYNC_SYMBOLS, candidate.stop), codec.header_symbols
        if (message := _read_body(codec, candidate, symbols[head:])) is None:
            tries = (_read_body(codec, candidate, each[head:]) for each in _slipped(symbols, codec.bits_per_symbol))
            return next((each for each in tries if each is not None), None)
        return message

    def _listen(self, roster: Roster) -> None:
        super()._listen(roster)
        self._codecs = cast(tuple[PhaseCodec, ...], roster.codecs)
        self._syncs = np.array([*map(_sync_signs, self._codecs)], np.float32)
        self._heads = np.array([SYNC_SYMBOLS + codec.header_symbols for codec in self._codecs])
        for codec in {codec.coded: codec for codec in self._codecs}.values():  # loads the kernels ahead of a packet
            _read_header(codec, np.zeros(codec.header_symbols, np.complex64), 0.0)

    def _search(self, tags: TagDecisions, span: Span) -> list[SyncWord]:
        own = self._roster.columns, self._syncs, self._heads
        return _store_and_search(self._ring, *own, tags.blocks, tags.soft, *span)

    def _headers(self, column: int, start: int, reference: float) -> set[tuple[int, int]]:
        codec = self._codecs[column]
        header = self._stored(column, start + SYNC_SYMBOLS, start + SYNC_SYMBOLS + codec.header_symbols)
        return _read_header(codec, header, reference)


@lru_cache(maxsize=8192)
def _sync_signs(codec: PhaseCodec) -> Floats:
    return 1 - 2 * codec.sync_bits.astype(np.float32)


def _read_header(codec: PhaseCodec, symbols: Samples, phase: float) -> set[tuple[int, int]]:
    soft, hard = _demap(symbols, phase, codec.bits_per_symbol)
    if header := packet.decode_header(codec.address, _decode(soft) if codec.coded else hard.tobytes()):
        return {header}
    return set() if codec.coded else chase_header(codec.address, soft)


def _read_body(codec: PhaseCodec, candidate: Candidate, symbols: Samples) -> bytes | None:
    (soft, hard), sequence = _demap(symbols, candidate.reference, codec.bits_per_symbol), candidate.sequence
    message, syndrome = packet.decode_body(codec.address, sequence, _decode(soft) if codec.coded else hard.tobytes())
    if not syndrome:
        return message
    if codec.coded or np.count_nonzero(soft) < len(soft) - BODY_FLIPS:
        return None
    return chase_body(codec.address, sequence, soft)


def _decode(soft: Floats) -> bytes:
    llrs = np.empty_like(soft)
    llrs[air_order(len(soft))] = soft
    return np.packbits(fec.decode(llrs)).tobytes()


def _slipped(symbols: Samples, bits: int) -> Iterator[Samples]:
    """What they would be, had the tracked phase slipped in their deepest fade."""
    fade = int(np.convolve(np.abs(symbols), np.ones(_FADE_BLOCKS), "valid").argmin()) + _FADE_BLOCKS // 2
    for turn in (-1,) if bits == 1 else (1j, -1j, -1):
        yield np.concatenate([symbols[:fade], symbols[fade:] * np.complex64(turn)])


@kernel
def _demap(symbols: Samples, phase: float, bits: int) -> tuple[Floats, Bytes]:
    """The soft bits, positive for a 1, and the hard ones. The symbols' own soft decisions first refine the `phase`."""
    # Turned by an eighth, QPSK has its second bit on the real axis and its first on the imaginary.
    turn, error = phasor(np.float32((bits - 1) / 8 - phase / (2 * np.pi))), 0j
    for symbol in symbols:
        value = symbol * turn
        error += value * complex(_tanh(2 * value.real / bits), -_tanh(value.imag) * (bits - 1))
    turn *= phasor(
        np.float32(-np.arctan2(error.imag, error.real) / (2 * np.pi) * len(symbols) / (len(symbols) + SYNC_SYMBOLS))
    )
    soft = np.empty(bits * len(symbols), np.float32)
    for index, symbol in enumerate(symbols):
        value = symbol * turn
        soft[bits * index] = -value.imag
        soft[bits * index + bits - 1] = -value.real
    return soft, hard_bytes(soft, 0.0)


@inlined
def _tanh(value: float) -> float:
    """Its Pade approximant, which is within 0.03 and many times as fast."""
    value = min(max(value, -3.0), 3.0)
    return value * (27 + value * value) / (27 + 9 * value * value)


@kernel
def _store_and_search(
    ring: Samples,
    columns: Indices,
    syncs: Floats,
    heads: Indices,
    blocks: Indices,
    soft: Samples,
    stored: int,
    first: int,
    stop: int,
) -> list[SyncWord]:
    """`heads` are the blocks up to each tag's header's end, and the last three numbers the batch's `Span`."""
    guard(len(ring) == len(columns) == len(syncs) == len(heads) and len(soft) == len(blocks))
    places, found = stop - min(stored, first), [(0, 0, 0.0)][:0]
    length = places + SYNC_SYMBOLS + WIDTH
    real, imag, results = np.zeros(length, np.float32), np.zeros(length, np.float32), np.empty((3, length), np.float32)
    for tag in range(len(columns)):
        for block in range(stored, stop if len(blocks) < places else 0):
            ring[tag, block % RING_BLOCKS] = 0
        for row in range(len(blocks)):
            ring[tag, (first + blocks[row]) % RING_BLOCKS] = soft[row, columns[tag]]
        start = stop - places + 1 - heads[tag]
        at = start % RING_BLOCKS
        for index in range(places + SYNC_SYMBOLS - 1):
            real[index], imag[index], at = ring[tag, at].real, ring[tag, at].imag, at + 1 if at + 1 < RING_BLOCKS else 0
        for index in range(length):
            # Soft values go with the square of a tag's size. The root keeps a fade from hiding most of the word.
            scale = np.float32(1) / np.sqrt(np.sqrt(real[index] ** 2 + imag[index] ** 2) + np.float32(1))
            real[index], imag[index] = real[index] * scale, imag[index] * scale
        for place in range(0, places, WIDTH):
            energy = fill(0.0)
            fit = pairs(energy, energy)
            for index in range(SYNC_SYMBOLS):
                value = pairs(load(real, place + index), load(imag, place + index))
                fit, energy = fit + value * syncs[tag, index], energy + powers(value)
            store(results, place, powers(fit) - energy * (_SYNC_SHARE * SYNC_SYMBOLS))
            store(results, length + place, fit.real)
            store(results, 2 * length + place, fit.imag)
        for place in range(places):
            if results[0, place] > 0:
                found.append((tag, start + place, np.float64(np.arctan2(results[2, place], results[1, place]))))
    return found
