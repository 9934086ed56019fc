"""The preamble that opens each frame: its training symbols and its header. See docs/frame.md."""

import hashlib
from functools import cache
from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Bytes, Floats, Indices, Samples, kernel
from dsp.waveform.fec import TAIL_BITS, decode, encode
from dsp.waveform.modulation import constellation, to_points
from dsp.waveform.numerology import BITS_PER_CARRIER, CODE_LENGTHS, FECS, SHIFTS, Waveform

FRAME_VERSION, DOWNLINK_FRAME_VERSION = FRAME_VERSIONS = 1, 2
FRAME_NUMBERS = 2**32

Fields = tuple[int, bool, int, int]  # a `Header`, as kernels take it
Tables = tuple[Indices, Floats]  # [symbol, carrier]: the coded bit that each point repeats, and its sign

_FIELD_BITS = 48
_CODED_BITS = 2 * (_FIELD_BITS + 16 + TAIL_BITS)
# The waveform's settings that the header repeats: name, values, first bit, bits.
_SETTINGS: tuple[tuple[str, tuple[object, ...], int, int], ...] = (
    ("modulation", tuple(BITS_PER_CARRIER), 6, 2),
    ("code_length", CODE_LENGTHS, 3, 3),
    ("shift", SHIFTS, 2, 1),
    ("fec", FECS, 1, 1),
    ("empty_dc", (False, True), 0, 1),
)


def pseudo_random_bytes(name: bytes, count: int) -> Bytes:
    """A fixed sequence that any language can rebuild: the SHAKE-128 digest of its name."""
    return np.frombuffer(hashlib.shake_128(name).digest(count), np.uint8)


class Header(NamedTuple):
    number: int
    filler: bool  # the frame holds no payload, so all its bits are known
    settings: int
    version: int = FRAME_VERSION


@cache
def pack_settings(waveform: Waveform) -> int:
    return sum(values.index(getattr(waveform, name)) << first for name, values, first, _ in _SETTINGS)


def unpack_settings(settings: int) -> dict[str, object]:
    """The sender's settings by the names of `Waveform`; None for a value that this version lacks."""
    return {name: dict(enumerate(values)).get((settings >> first) % 2**bits) for name, values, first, bits in _SETTINGS}


def frame_version(waveform: Waveform) -> int:
    return DOWNLINK_FRAME_VERSION if waveform.downlink else FRAME_VERSION


def header_settings(header: Header) -> dict[str, object]:
    """All that a header of one of FRAME_VERSIONS says of the sender's `Waveform`."""
    return unpack_settings(header.settings) | {"downlink": header.version == DOWNLINK_FRAME_VERSION}


@cache
def training(waveform: Waveform) -> Samples:
    """[symbol, carrier]. The first symbol is the mark: a chirp, whose even envelope a tag can time."""
    carriers = len(waveform.carriers)
    mark = np.exp(1j * np.pi * (np.arange(carriers) - carriers / 2) ** 2 / carriers)
    count = (waveform.training_symbols - 1) * carriers
    rest = to_points(pseudo_random_bytes(b"ofc training", count).copy(), 2, constellation(2))[:count]
    return (np.vstack([mark, rest.reshape(-1, carriers)]) * waveform.active).astype(np.complex64)


class HeaderCodec:
    def __init__(self, waveform: Waveform) -> None:
        shape = waveform.header_symbols, len(waveform.carriers)
        count = shape[0] * shape[1]
        signs = 1 - 2.0 * np.unpackbits(pseudo_random_bytes(b"ofc header", count))[:count]
        # Which coded bit each point repeats. The stride parts neighbouring bits, so that no fade takes them all.
        bit_at = (np.arange(count) * 37 % _CODED_BITS).reshape(shape)
        self.tables: Tables = bit_at, (signs.reshape(shape) * waveform.active).astype(np.float32)

    def symbols(self, header: Header) -> Samples:
        """[symbol, carrier], BPSK."""
        symbols = np.empty(self.tables[0].shape, np.complex64)
        spread_header((header.number, bool(header.filler), header.settings, header.version), self.tables, symbols)
        return symbols

    def decode(self, evidence: Floats) -> Header | None:
        """Read a header from Re(y conj(h)), [symbol, carrier]. None if its CRC fails."""
        intact, fields = decode_header(evidence, self.tables)
        return Header(*fields) if intact else None


@kernel
def _crc(word: int) -> int:
    """CRC-16 of the 48 bits of the fields: polynomial 0x1021, from 0xFFFF."""
    register = 0xFFFF
    for place in range(_FIELD_BITS - 1, -1, -1):
        register = (register << 1 & 0xFFFF) ^ 0x1021 * ((register >> 15 ^ word >> place) & 1)
    return register


@kernel
def spread_header(header: Fields, tables: Tables, symbols: Samples) -> None:
    """Fill `symbols`, [symbol, carrier]."""
    (number, filler, settings, version), (bit_at, signs) = header, tables
    guard(symbols.shape == signs.shape)
    word, bits = (version << 4 | filler) << 40 | settings << 32 | number, np.empty(_FIELD_BITS + 16, np.uint8)
    word = word << 16 | _crc(word)
    for place in range(len(bits)):
        bits[place] = word >> (len(bits) - 1 - place) & 1
    coded = encode(bits)
    for symbol in range(len(signs)):
        for k in range(signs.shape[1]):
            symbols[symbol, k] = signs[symbol, k] * (2 * np.float32(coded[bit_at[symbol, k]]) - 1)


@kernel
def decode_header(evidence: Floats, tables: Tables) -> tuple[bool, Fields]:
    """Whether its CRC holds, and the header."""
    (bit_at, signs), llrs = tables, np.zeros(_CODED_BITS, np.float32)
    guard(evidence.shape == signs.shape)
    for symbol in range(len(signs)):
        for k in range(signs.shape[1]):
            llrs[bit_at[symbol, k]] += evidence[symbol, k] * signs[symbol, k]
    bits, word, check = decode(llrs), 0, 0
    for place in range(_FIELD_BITS):
        word = word << 1 | bits[place]
    for place in range(_FIELD_BITS, len(bits)):
        check = check << 1 | bits[place]
    return check == _crc(word), (word & 0xFFFFFFFF, word >> 40 & 1 == 1, word >> 32 & 0xFF, word >> 44)


@kernel
def confirm_header(evidence: Floats, tables: Tables, symbols: Samples) -> bool:
    """Whether no coded bit speaks against these symbols, so that decoding would give their header."""
    bit_at, agreements = tables[0], np.zeros(_CODED_BITS, np.float32)
    guard(evidence.shape == symbols.shape == bit_at.shape)
    for symbol in range(len(bit_at)):
        for k in range(bit_at.shape[1]):
            agreements[bit_at[symbol, k]] += evidence[symbol, k] * symbols[symbol, k].real
    balance = 0  # an empty DC subcarrier can leave a few bits with no evidence
    for agreement in agreements:
        if agreement < 0:
            return False
        balance += 1 if agreement > 0 else -4
    return balance > 0
