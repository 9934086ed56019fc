"""BPSK and QPSK packets, version 1. See docs/phase-keying.md.

The header and the body are the bytes of an on/off packet. Before them goes a sync word that is the address's own,
and each of the two may be protected by the convolutional code of the frame's header.
"""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np

from dsp.compiled.kernel import Flags, Indices
from dsp.waveform.address import Address
from dsp.waveform.tag import packet
from dsp.waveform.tag.codec import REFLECT, Symbols
from dsp.waveform.tag.modulation import TagModulation

VERSION = 1
SYNC_SYMBOLS = 32
_TAPS = ((1, 0, 1, 1, 0, 1, 1), (1, 1, 1, 1, 0, 0, 1))  # 133 and 171 octal, the newest bit first
_TAIL_BITS = 6
_INTERLEAVER_STRIDE = 13


@dataclass(frozen=True)
class PhaseCodec:
    """
    >>> PhaseCodec(Address(1), TagModulation.QPSK, coded=False).modulate(np.bool_([0, 0, 0, 1, 1, 1, 1, 0])).tolist()
    [1, 2, 3, 4]
    """

    address: Address
    modulation: TagModulation
    coded: bool

    @cached_property
    def bits_per_symbol(self) -> int:
        return self.modulation.bits_per_symbol

    @cached_property
    def sync_bits(self) -> Flags:
        """Sent as BPSK, whatever the modulation."""
        return packet.to_bits(packet.address_word(self.address, VERSION, SYNC_SYMBOLS // 8))

    @cached_property
    def header_symbols(self) -> int:
        return self._symbols(packet.HEADER_BITS)

    def packet_symbols(self, message_bytes: int) -> int:
        empty, each_byte = self._lengths
        return empty + each_byte * message_bytes

    def modulate(self, bits: Flags) -> Symbols:
        if len(bits) % self.bits_per_symbol:
            raise ValueError(f"{self.modulation} needs an even number of bits, not {len(bits)}")
        first, last = bits[:: self.bits_per_symbol], bits[self.bits_per_symbol - 1 :: self.bits_per_symbol]
        return (REFLECT + 2 * first + (first ^ last)).astype(np.uint8)

    def encode(self, sequence: int, message: bytes) -> Symbols:
        after_sync = packet.encode(self.address, sequence, message)[len(packet.SYNC_WORD) :]
        if not self.coded:
            symbols = _byte_symbols(self.modulation).take(np.frombuffer(after_sync, np.uint8), axis=0).ravel()
        else:
            parts = np.split(packet.to_bits(after_sync), [packet.HEADER_BITS])
            symbols = self.modulate(np.concatenate([*map(_protect, parts)]))
        return np.concatenate([self._sync_symbols, symbols])

    @cached_property
    def _sync_symbols(self) -> Symbols:
        return self.modulate(self.sync_bits.repeat(self.bits_per_symbol))

    @cached_property
    def _lengths(self) -> tuple[int, int]:
        """In symbols: of a packet without a message, and of each byte more."""
        empty = SYNC_SYMBOLS + self.header_symbols + self._symbols(8 * packet.CRC_BYTES)
        return empty, self._symbols(8) - self._symbols(0)

    def _symbols(self, bits: int) -> int:
        return (2 * (bits + _TAIL_BITS) if self.coded else bits) // self.bits_per_symbol


@cache
def _byte_symbols(modulation: TagModulation) -> Symbols:
    """[byte, symbol]"""
    return PhaseCodec(Address(0), modulation, coded=False).modulate(packet.to_bits(bytes(range(256)))).reshape(256, -1)


@lru_cache(maxsize=256)
def air_order(coded_bits: int) -> Indices:
    """Which coded bit goes out in each place: 0, 13, 26, ..., then 1, 14, 27, ... A fade then takes no neighbours."""
    return np.argsort(np.arange(coded_bits) % _INTERLEAVER_STRIDE, kind="stable")


def _protect(bits: Flags) -> Flags:
    coded = np.stack([np.convolve(bits, taps) % 2 == 1 for taps in _TAPS], axis=1).ravel()
    return coded[air_order(len(coded))]
