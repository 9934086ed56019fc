"""From a frame's equalised points to its packets."""

from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Bytes
from dsp.receiver.primary.equaliser import Equalised
from dsp.waveform.modulation import llrs, to_bytes
from dsp.waveform.numerology import Waveform
from dsp.waveform.packets import Packet, PacketFormat


class FramePackets(NamedTuple):
    air_bytes: Bytes  # hard decisions, still coded and scrambled
    packets: list[Packet]  # of the payload, whose CRC holds
    good_slots: list[int]  # whose CRC holds, filler too


class PacketReader:
    def __init__(self, waveform: Waveform) -> None:
        self.format, self._bits = PacketFormat(waveform), waveform.bits_per_carrier

    def read(self, frame_number: int, equalised: Equalised) -> FramePackets:
        air_bytes = to_bytes(equalised.labels.ravel(), self._bits)
        soft = llrs(equalised.points, np.abs(equalised.path) ** 2, self._bits) if self.format.coded else None
        return FramePackets(air_bytes, *self.format.parse(frame_number, air_bytes, soft))
