"""A tag's packet: sync word, header (length, sequence number, check), message, CRC-32. See docs/tag-protocol.md.

Bytes go out with their highest bit first. All but the sync word is whitened, differently for each address.
"""

import zlib
from functools import cache, lru_cache

import numpy as np

from dsp.compiled.kernel import Flags
from dsp.waveform.address import Address

MAX_MESSAGE_BYTES = 128
SEQUENCE_NUMBERS = 256

SYNC_WORD = bytes.fromhex("a66bc1")
SYNC_BITS = 8 * len(SYNC_WORD)
HEADER_BITS = 24
HEAD_BITS = SYNC_BITS + HEADER_BITS
CRC_BYTES = 4


def to_bits(data: bytes) -> Flags:
    return np.unpackbits(np.frombuffer(data, np.uint8)).view(np.bool_)


def encode(address: Address, sequence: int, message: bytes) -> bytes:
    """The packet as it goes on the air."""
    if len(message) > MAX_MESSAGE_BYTES:
        raise ValueError(f"a message holds at most {MAX_MESSAGE_BYTES} bytes, not {len(message)}")
    fields = bytes([len(message), sequence])
    header = whiten(fields + bytes([_crc8(fields)]), _header_seed(address))
    return SYNC_WORD + header + encode_body(address, sequence, message)


def encode_body(address: Address, sequence: int, message: bytes) -> bytes:
    body = message + _crc32(address, sequence, message).to_bytes(CRC_BYTES, "little")
    return whiten(body, _body_seed(address, sequence))


def address_word(address: Address, version: int, count: int) -> bytes:
    """`count` bytes that differ from one address, and one version (from 1), to the next."""
    return whiten(bytes(count), _header_seed(address) | version)


def decode_header(address: Address, air: bytes) -> tuple[int, int] | None:
    """(the message's length, the sequence number), or None if the check fails."""
    return _header_fields(int.from_bytes(air) ^ _header_mask(address))


@lru_cache(maxsize=4096)
def _header_fields(word: int) -> tuple[int, int] | None:
    length, sequence, check = plain = word.to_bytes(HEADER_BITS // 8)
    return (length, sequence) if length <= MAX_MESSAGE_BYTES and _crc8(plain[:2]) == check else None


def decode_body(address: Address, sequence: int, air: bytes) -> tuple[bytes, int]:
    """(the message, its syndrome). The CRC holds if the syndrome is 0."""
    body = whiten(air, _body_seed(address, sequence))
    message = body[:-CRC_BYTES]
    return message, _crc32(address, sequence, message) ^ int.from_bytes(body[-CRC_BYTES:], "little")


@cache
def flip_syndrome(bits_from_end: int) -> int:
    """What one wrong bit of a body, the last being 0, adds to its syndrome. A CRC is linear, so these add up."""
    error = (1 << bits_from_end).to_bytes(max(CRC_BYTES, bits_from_end // 8 + 1))
    message = error[:-CRC_BYTES]
    return zlib.crc32(message) ^ zlib.crc32(bytes(len(message))) ^ int.from_bytes(error[-CRC_BYTES:], "little")


def _crc32(address: Address, sequence: int, message: bytes) -> int:
    """It covers the address, which is not sent, so that a tag's leakage into another is never a message there."""
    return zlib.crc32(bytes([address.code, len(message), sequence]) + message, _shift_salt(address))


@lru_cache(maxsize=4096)
def _crc8(data: bytes) -> int:
    """Polynomial 0x07, from 0, highest bit first.

    >>> hex(_crc8(b"123456789"))
    '0xf4'
    """
    register = 0
    for byte in data:
        register ^= byte
        for _ in range(8):
            register = (register << 1) ^ (0x107 if register & 0x80 else 0)
    return register


def _shift_salt(address: Address) -> int:
    """0 for the paper's shift of one subcarrier."""
    return (address.shift - 1) << 16 & 0xFFFFFFFF


@lru_cache(maxsize=4096)
def _header_mask(address: Address) -> int:
    return int.from_bytes(whiten(bytes(HEADER_BITS // 8), _header_seed(address)))


def _header_seed(address: Address) -> int:
    return _shift_salt(address) | 0x10000 | address.code << 8


def _body_seed(address: Address, sequence: int) -> int:
    """With the sequence number in the seed, no text can undo the whitening of more than one packet in 256."""
    return _shift_salt(address) | address.code << 8 | sequence


def whiten(data: bytes, state: int) -> bytes:
    """XOR each byte with the top byte of a 32-bit linear congruential generator."""
    factors, steps = _generator(len(data))
    tops = (factors * state + steps).to_bytes(8 * len(data), "little")[3::8]
    return (int.from_bytes(data) ^ int.from_bytes(tops)).to_bytes(len(data))


@cache
def _generator(count: int) -> tuple[int, int]:
    """State n is factor n times the seed, plus step n. With 64 bits for each, one long product gives them all."""
    factors, steps, factor, step = 0, 0, 1, 0
    for place in range(0, 64 * count, 64):
        factor, step = 1664525 * factor & 0xFFFFFFFF, 1664525 * step + 1013904223 & 0xFFFFFFFF
        factors, steps = factors | factor << place, steps | step << place
    return factors, steps
