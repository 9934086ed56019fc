"""The preamble that opens each frame: its training symbols and its header. See docs/frame.md."""

import binascii
import hashlib
import struct
from functools import cache
from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Bytes, Floats, Indices, Samples, kernel
from dsp.waveform.fec import TAIL_BITS, decode, encode
from dsp.waveform.modulation import constellation, to_points
from dsp.waveform.numerology import BITS_PER_CARRIER, CODE_LENGTHS, FECS, SHIFTS, Waveform

FRAME_VERSION = 1
FRAME_NUMBERS = 2**32

_FIELDS = struct.Struct(">BBI")
_CODED_BITS = 2 * (8 * (_FIELDS.size + 2) + TAIL_BITS)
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
        self._signs = (signs.reshape(shape) * waveform.active).astype(np.float32)
        # Which coded bit each point repeats. The stride parts neighbouring bits, so that no fade takes them all.
        self._bit_at = (np.arange(count) * 37 % _CODED_BITS).reshape(shape)

    def symbols(self, header: Header) -> Floats:
        """[symbol, carrier], BPSK."""
        return _spread(_pack(header), self._bit_at, self._signs)

    def decode(self, evidence: Floats) -> Header | None:
        """Read a header from Re(y conj(h)), [symbol, carrier]. None if its CRC fails."""
        data = np.packbits(decode(_combine(evidence, self._bit_at, self._signs))).tobytes()
        if _crc(data[:-2]) != data[-2:]:
            return None
        first, settings, number = _FIELDS.unpack(data[:-2])
        return Header(number, bool(first & 1), settings, first >> 4)

    def confirm(self, header: Header, evidence: Floats, symbols: Samples) -> bool:
        """Whether no coded bit speaks against this header, so that `decode` would give it. Fills in its `symbols`."""
        return _confirm(_pack(header), evidence, self._bit_at, self._signs, symbols)


def _pack(header: Header) -> bytes:
    fields = _FIELDS.pack(header.version << 4 | header.filler, header.settings, header.number)
    return fields + _crc(fields)


def _crc(data: bytes) -> bytes:
    return binascii.crc_hqx(data, 0xFFFF).to_bytes(2)


@kernel
def _spread(data: bytes, bit_at: Indices, signs: Floats) -> Floats:
    bits = np.empty(8 * len(data), np.uint8)
    for n in range(len(bits)):
        bits[n] = data[n // 8] >> (7 - n % 8) & 1
    coded, symbols = encode(bits), np.empty_like(signs)
    for symbol in range(len(signs)):
        for k in range(signs.shape[1]):
            symbols[symbol, k] = signs[symbol, k] * (2 * np.float32(coded[bit_at[symbol, k]]) - 1)
    return symbols


@kernel
def _combine(evidence: Floats, bit_at: Indices, signs: Floats) -> Floats:
    """The sum, for each coded bit, over the points that repeat it."""
    guard(evidence.shape == signs.shape)
    coded = np.zeros(_CODED_BITS, np.float32)
    for symbol in range(len(signs)):
        for k in range(signs.shape[1]):
            coded[bit_at[symbol, k]] += evidence[symbol, k] * signs[symbol, k]
    return coded


@kernel
def _confirm(data: bytes, evidence: Floats, bit_at: Indices, signs: Floats, symbols: Samples) -> bool:
    guard(symbols.shape == signs.shape)
    expected = _spread(data, bit_at, signs)
    for symbol in range(len(signs)):
        for k in range(signs.shape[1]):
            symbols[symbol, k] = expected[symbol, k]
    balance = 0  # an empty DC subcarrier can leave a few bits with no evidence
    for agreement in _combine(evidence, bit_at, expected):
        if agreement < 0:
            return False
        balance += 1 if agreement > 0 else -4
    return balance > 0
