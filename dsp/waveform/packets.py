"""The primary payload as scrambled, numbered packets with a CRC. See docs/frame.md."""

import hashlib
import math
import struct
import zlib
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Bytes, Flags, Floats
from dsp.waveform import fec
from dsp.waveform.numerology import Waveform

_HEAD = struct.Struct(">IHI")  # the packet's number, and the payload's length in 48 bits
_CRC_BYTES = 4
_SLOT_BYTES = 256
_BIT_SIGNS = 1 - 2 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).astype(np.float32)  # [byte, bit]
_CRC_RESIDUE = 0x2144DF1C  # the CRC-32 of any bytes followed by their own CRC-32


class PayloadPart(NamedTuple):
    """What one packet held, or several in a row."""

    offset: int  # where `data` lies in the payload
    total_bytes: int  # the whole payload's length
    data: bytes
    crcs: list[int]  # each packet's


class Slots(NamedTuple):
    """Some frames' packets, descrambled and decoded."""

    fields: np.ndarray  # [frame, slot]
    good: Flags  # [frame, slot], its CRC holds

    def payload(self) -> list[PayloadPart]:
        """What the good ones hold of it. Filler holds nothing."""
        fields, size = self.fields, self.fields.dtype["data"].itemsize
        totals = fields["total_high"].astype(np.int64) << 32 | fields["total_low"]
        offsets = fields["number"].astype(np.int64) * size
        if not (held := self.good & (offsets < totals)).any():
            return []
        offsets, totals, data, crcs = offsets[held], totals[held], fields["data"][held], fields["crc"][held].tolist()
        apart = (offsets[1:] - offsets[:-1] != size) | (totals[1:] != totals[:-1])
        parts = []
        for first, stop in pairwise([0, *(apart.nonzero()[0] + 1).tolist(), len(crcs)]):
            offset, total = offsets.item(first), totals.item(first)
            parts.append(PayloadPart(offset, total, data[first:stop].tobytes()[: total - offset], crcs[first:stop]))
        return parts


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
        head = [("number", ">u4"), ("total_high", ">u2"), ("total_low", ">u4")]
        self._fields = np.dtype([*head, ("data", f"V{self.data_bytes}"), ("crc", "<u4")])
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

    def parse(self, numbers: list[int], air_bytes: Bytes, llrs: Floats | None) -> Slots:
        """The slots of the frames with these numbers.

        Args:
            air_bytes: [frame, byte].
            llrs: [frame, air bit], positive for 1. Only a coded waveform needs them.
        """
        scramblers = np.frombuffer(b"".join(map(self._scrambler, numbers)), np.uint8).reshape(air_bytes.shape)
        if llrs is None:
            plain = (air_bytes ^ scramblers)[:, : self.per_frame * self.slot_bytes].tobytes()
        else:
            plain = b"".join(map(self._decode, llrs * _BIT_SIGNS.take(scramblers, axis=0).reshape(llrs.shape)))
        packets, shape = np.frombuffer(plain, f"V{self._packet_bytes}"), (len(numbers), self.per_frame)
        crcs = np.fromiter(map(zlib.crc32, packets.tolist()), np.uint32, len(packets))
        return Slots(np.frombuffer(plain, self._fields).reshape(shape), (crcs == _CRC_RESIDUE).reshape(shape))

    def _decode(self, llrs: Floats) -> bytes:
        coded = llrs[: self.per_frame * self.slot_bytes * 8].reshape(self.per_frame, -1)
        return np.packbits([*map(fec.decode, coded.take(self._places, axis=1))]).tobytes()

    def _slot(self, body: bytes) -> bytes:
        packet = body + zlib.crc32(body).to_bytes(_CRC_BYTES, "little")
        if not self.coded:
            return packet
        bits = np.zeros(8 * self.slot_bytes, np.uint8)
        bits[self._places] = fec.encode(np.unpackbits(np.frombuffer(packet, np.uint8)))
        return np.packbits(bits).tobytes()

    def _scrambler(self, frame_number: int) -> bytes:
        return hashlib.shake_128(b"ofc data" + frame_number.to_bytes(4)).digest(self.frame_bytes)
