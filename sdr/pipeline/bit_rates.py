"""What a reception carried in a second, and what the paper's Shannon bound allows at the SNRs that it measured."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dsp.receiver.batch import Batch
from dsp.theory.formulas import measured_sum_rate
from dsp.waveform.numerology import Waveform
from dsp.waveform.packets import PacketFormat

_GROUP_FRAMES = 32  # are evaluated together, for speed


class BitRates:
    def __init__(self, waveform: Waveform) -> None:
        self._waveform, self._packet_bits = waveform, 8 * PacketFormat(waveform).data_bytes
        self._frames = self._good_packets = self._waiting = 0
        self._channels = np.empty((_GROUP_FRAMES, waveform.active_carriers), np.complex64)
        self._snrs_db = np.empty(_GROUP_FRAMES)
        self._primary_bit_s = self._snr_db = 0.0  # sums over the frames
        # The noise is measured on the preamble, and the logarithm of such an estimate is low on average.
        noise_dof = (waveform.training_symbols + waveform.header_symbols - 2) * waveform.active_carriers
        self._bias_db = 10 * math.log10(math.e) / (2 * noise_dof)

    def push(self, batch: Batch) -> None:
        for frame, channel in zip(batch.frames, batch.equalised.channels[:, -1], strict=True):
            self._channels[self._waiting], self._snrs_db[self._waiting] = channel, frame.snr_db - self._bias_db
            self._frames, self._good_packets = self._frames + 1, self._good_packets + frame.good_slots
            self._snr_db -= 10 * math.log10(frame.noise) + self._bias_db
            self._waiting += 1
            if self._waiting == _GROUP_FRAMES:
                self._primary_bit_s, self._waiting = self._primary_bit_s + self._waiting_bit_s(), 0

    def fields(self, tags: Sequence[Mapping[str, Any]], seconds: float) -> dict[str, float | None]:
        """`seconds` include outages and lost samples. The Shannon figure is of the frames received."""
        tag_bits, sum_rate = sum(tag["delivered_bits"] for tag in tags), None
        levels_db = [tag["mean_level_db"] for tag in tags if tag["mean_level_db"] is not None]
        # The paper's sum has one code for each tag, all the time. Tags with an ID take turns.
        if self._frames and not self._waveform.downlink:
            tag_snrs = 10 ** ((self._snr_db / self._frames + np.array(levels_db)) / 10)
            tags_alone = self._shannon_bit_s(np.zeros(self._waveform.active_carriers), tag_snrs)
            sum_rate = (self._primary_bit_s + self._waiting_bit_s()) / self._frames + float(tags_alone)
        return {
            "goodput_bit_s": self._good_packets * self._packet_bits / seconds if seconds else None,
            "tag_bit_s": tag_bits / seconds if seconds else None,
            "sum_rate_bit_s": sum_rate,
        }

    def _waiting_bit_s(self) -> float:
        """The primary link's rates, summed over the frames of the present group."""
        gains, snrs = np.abs(self._channels[: self._waiting]) ** 2, 10 ** (self._snrs_db[: self._waiting, None] / 10)
        return float(self._shannon_bit_s(gains / (gains.mean(1, keepdims=True) + 1e-30) * snrs, np.zeros(0)).sum())

    def _shannon_bit_s(self, data_snrs: np.ndarray, tag_snrs: np.ndarray) -> np.ndarray:
        length, spacing_hz = self._waveform.code_length, self._waveform.subcarrier_spacing_hz
        return measured_sum_rate(data_snrs, tag_snrs, code_length=length, subcarrier_spacing_hz=spacing_hz)
