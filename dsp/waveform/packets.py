"""The primary payload as scrambled, numbered packets with a CRC. See docs/frame.md."""

import hashlib
import math
import struct
import zlib
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Bytes, Floats
from dsp.waveform import fec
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
        self._cut = struct.Struct(f"{self.slot_bytes}s" * self.per_frame + f"{self.frame_bytes % self.per_frame}x")
        self._fields = struct.Struct(f"{_HEAD.format}{self.data_bytes}s").unpack_from
        self._filler_slot = self._slot(bytes(self._packet_bytes - _CRC_BYTES))

    def frames_for(self, payload_bytes: int) -> int:
        """How many frames carry a payload of this length."""
        return -(-payload_bytes // (self.per_frame * self.data_bytes))

    def air_bytes(self, frame_number: int, payload: bytes | memoryview = b"") -> Bytes:
        """A frame's share of the payload, then filler."""
        slots = []
        first, size = frame_number * self.per_frame, self.data_bytes
        share = bytes(payload[first * size : (first + self.per_frame) * size])
        for number in range(first, first + self.per_frame):
            data = share[(number - first) * size :][:size]
            if data:
                head = _HEAD.pack(number, *divmod(len(payload), 2**32))
                slots.append(self._slot(head + data.ljust(self.data_bytes, b"\0")))
            else:
                slots.append(self._filler_slot)
        plain = np.frombuffer(b"".join(slots).ljust(self.frame_bytes, b"\0"), np.uint8)
        return plain ^ np.frombuffer(self._scrambler(frame_number), np.uint8)

    def parse(self, numbers: list[int], air_bytes: Bytes, llrs: Floats | None) -> list[tuple[list[Packet], list[int]]]:
        """For each of these frames, the payload's packets, and the slots (filler too) whose CRC holds.

        Args:
            air_bytes: [frame, byte].
            llrs: [frame, air bit], positive for 1. Only a coded waveform needs them.
        """
        scramblers = np.frombuffer(b"".join(map(self._scrambler, numbers)), np.uint8).reshape(air_bytes.shape)
        if llrs is None:
            frames = self._cut.iter_unpack((air_bytes ^ scramblers).data.cast("B"))
        else:
            frames = map(self._decode, np.where(np.unpackbits(scramblers, axis=1), -llrs, llrs))
        return [self._unpack(slots) for slots in frames]

    def _decode(self, llrs: Floats) -> tuple[bytes, ...]:
        coded = llrs[: self.per_frame * self.slot_bytes * 8].reshape(self.per_frame, -1)
        return tuple(np.packbits(fec.decode(slot[self._places])).tobytes() for slot in coded)

    def _unpack(self, slots: tuple[bytes, ...]) -> tuple[list[Packet], list[int]]:
        good = [index for index, crc in enumerate(map(zlib.crc32, slots)) if crc == _CRC_RESIDUE]
        packets, data_bytes, fields, new = [], self.data_bytes, self._fields, tuple.__new__
        for index in good:
            number, total_high, total, data = fields(slots[index])
            offset, total = number * data_bytes, total_high << 32 | total
            if offset < total:  # `tuple.__new__` takes half the time of a named tuple's own
                packets.append(new(Packet, (offset, total, data[: total - offset])))
        return packets, good

    def _slot(self, body: bytes) -> bytes:
        packet = body + zlib.crc32(body).to_bytes(_CRC_BYTES, "little")
        if not self.coded:
            return packet
        bits = np.zeros(8 * self.slot_bytes, np.uint8)
        bits[self._places] = fec.encode(np.unpackbits(np.frombuffer(packet, np.uint8)))
        return np.packbits(bits).tobytes()

    def _scrambler(self, frame_number: int) -> bytes:
        return hashlib.shake_128(b"ofc data" + frame_number.to_bytes(4)).digest(self.frame_bytes)
