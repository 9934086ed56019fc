"""The primary payload as scrambled, numbered packets with a CRC. See docs/frame.md."""

import math
import struct
import zlib
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Bytes, Floats
from dsp.waveform import fec
from dsp.waveform.frame import pseudo_random_bytes
from dsp.waveform.numerology import Waveform

_HEAD = struct.Struct(">IHI")  # the packet's number, and the payload's length in 48 bits
_CRC_BYTES = 4
_SLOT_BYTES = 256
_CRC_RESIDUE = 0x2144DF1C  # the CRC-32 of any bytes followed by their own CRC-32


class Packet(NamedTuple):
    """A piece of the payload."""

    offset: int  # where `data` lies in the payload
    total_bytes: int  # the whole payload's length
    data: bytes


class PacketFormat:
    """How one waveform's frames are divided into packets.

    "Air bytes" are a frame's bits as modulated: coded and scrambled.

    >>> packets = PacketFormat(Waveform())
    >>> packets.per_frame, packets.data_bytes
    (8, 242)
    """

    def __init__(self, waveform: Waveform) -> None:
        self.frame_bytes = waveform.frame_bits // 8
        self.per_frame = max(1, self.frame_bytes // _SLOT_BYTES)
        self.slot_bytes = self.frame_bytes // self.per_frame
        self.coded = waveform.fec != "none"
        self._packet_bytes = self.slot_bytes // 2 - 1 if self.coded else self.slot_bytes
        self.data_bytes = self._packet_bytes - _HEAD.size - _CRC_BYTES
        # Neighbouring coded bits go to distant carriers, so that one fade does not take them all.
        slot_bits, stride = 8 * self.slot_bytes, int(0.38 * waveform.active_carriers * waveform.bits_per_carrier) | 1
        while math.gcd(stride, slot_bits) > 1:
            stride += 2
        self._places = np.arange(2 * (8 * self._packet_bytes + fec.TAIL_BITS)) * stride % slot_bits
        self._cut = struct.Struct(f"{self.slot_bytes}s" * self.per_frame)
        self._filler_slot = self._slot(bytes(self._packet_bytes - _CRC_BYTES))

    def frames_for(self, payload_bytes: int) -> int:
        """How many frames carry a payload of this length."""
        return -(-payload_bytes // (self.per_frame * self.data_bytes))

    def air_bytes(self, frame_number: int, payload: bytes | memoryview = b"") -> Bytes:
        """A frame's share of the payload, then filler."""
        slots = []
        for number in range(frame_number * self.per_frame, (frame_number + 1) * self.per_frame):
            data = bytes(payload[number * self.data_bytes : (number + 1) * self.data_bytes])
            if data:
                head = _HEAD.pack(number, *divmod(len(payload), 2**32))
                slots.append(self._slot(head + data.ljust(self.data_bytes, b"\0")))
            else:
                slots.append(self._filler_slot)
        return np.frombuffer(b"".join(slots).ljust(self.frame_bytes, b"\0"), np.uint8) ^ self._scrambler(frame_number)

    def parse(self, frame_number: int, air_bytes: Bytes, llrs: Floats | None) -> tuple[list[Packet], list[int]]:
        """Return the payload's packets, and the slots (filler too) whose CRC holds.

        Args:
            llrs: an LLR for each air bit, positive for 1. Only a coded waveform needs it.
        """
        scrambler = self._scrambler(frame_number)
        if llrs is None:
            slots = self._cut.unpack_from((air_bytes ^ scrambler).data)
        else:
            llrs = np.where(np.unpackbits(scrambler), -llrs, llrs)
            coded = llrs[: self.per_frame * self.slot_bytes * 8].reshape(self.per_frame, -1)
            slots = tuple(np.packbits(fec.decode(slot[self._places])).tobytes() for slot in coded)
        good = [index for index, crc in enumerate(map(zlib.crc32, slots)) if crc == _CRC_RESIDUE]
        packets, data_bytes, first = [], self.data_bytes, _HEAD.size
        for index in good:
            number, total_high, total_low = _HEAD.unpack_from(slot := slots[index])
            offset, total = number * data_bytes, total_high << 32 | total_low
            if offset < total:  # `tuple.__new__` takes half the time of a named tuple's own
                data = slot[first : first + data_bytes if offset + data_bytes <= total else first + total - offset]
                packets.append(tuple.__new__(Packet, (offset, total, data)))
        return packets, good

    def _slot(self, body: bytes) -> bytes:
        packet = body + zlib.crc32(body).to_bytes(_CRC_BYTES, "little")
        if not self.coded:
            return packet
        bits = np.zeros(8 * self.slot_bytes, np.uint8)
        bits[self._places] = fec.encode(np.unpackbits(np.frombuffer(packet, np.uint8)))
        return np.packbits(bits).tobytes()

    def _scrambler(self, frame_number: int) -> Bytes:
        return pseudo_random_bytes(b"ofc data" + frame_number.to_bytes(4), self.frame_bytes)
