"""From some frames' equalised points to their packets."""

import numpy as np

from dsp.compiled.kernel import Bytes
from dsp.receiver.primary.equaliser import Equalised
from dsp.waveform.modulation import llrs
from dsp.waveform.numerology import Waveform
from dsp.waveform.packets import PacketFormat, Slots


class PacketReader:
    def __init__(self, waveform: Waveform) -> None:
        self._format, self._bits = PacketFormat(waveform), waveform.bits_per_carrier

    def read(self, numbers: list[int], air_bytes: Bytes, frames: Equalised) -> Slots:
        if not self._format.coded:
            return self._format.parse(numbers, air_bytes, None)
        soft = llrs(frames.points, np.abs(frames.path) ** 2, self._bits)
        return self._format.parse(numbers, air_bytes, soft.reshape(len(numbers), -1))
