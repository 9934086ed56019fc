"""What a reception carried in a second, and what the paper's Shannon bound allows at the SNRs that it measured."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dsp.compiled.kernel import Doubles, Samples
from dsp.receiver.batch import Batch
from dsp.receiver.sync.link import FrameInfo
from dsp.theory.formulas import measured_sum_rate
from dsp.waveform.numerology import Waveform
from dsp.waveform.packets import PacketFormat
from sdr.pipeline.groups import Groups

_Frame = tuple[FrameInfo, Samples]  # with its channel


class BitRates:
    def __init__(self, waveform: Waveform) -> None:
        self._waveform, self._packet_bits = waveform, 8 * PacketFormat(waveform).data_bytes
        self._frames, self._groups, self._sums = 0, Groups[_Frame](), np.zeros(3)
        # The noise is measured on the preamble, and the logarithm of such an estimate is low on average.
        noise_dof = (waveform.training_symbols + waveform.header_symbols - 2) * waveform.active_carriers
        self._bias_db = 10 * math.log10(math.e) / (2 * noise_dof)

    def push(self, batch: Batch) -> None:
        self._frames += len(batch.frames)
        for group in self._groups.push(zip(batch.frames, batch.equalised.channels[:, -1].copy(), strict=True)):
            self._sums += self._summed(group)

    def fields(self, tags: Sequence[Mapping[str, Any]], seconds: float) -> dict[str, float | None]:
        """`seconds` include outages and lost samples. The Shannon figure is of the frames received."""
        tag_bits, sum_rate = sum(tag["delivered_bits"] for tag in tags), None
        good_packets, snr_db, primary_bit_s = (self._sums + self._summed(self._groups.waiting)).tolist()
        levels_db = [tag["mean_level_db"] for tag in tags if tag["mean_level_db"] is not None]
        # The paper's sum has one code for each tag, all the time. Tags with an ID take turns.
        if self._frames and not self._waveform.downlink:
            tag_snrs = 10 ** ((snr_db / self._frames + np.array(levels_db)) / 10)
            tags_alone = self._shannon_bit_s(np.zeros(self._waveform.active_carriers), tag_snrs)
            sum_rate = primary_bit_s / self._frames + float(tags_alone)
        return {
            "goodput_bit_s": good_packets * self._packet_bits / seconds if seconds else None,
            "tag_bit_s": tag_bits / seconds if seconds else None,
            "sum_rate_bit_s": sum_rate,
        }

    def _summed(self, frames: list[_Frame]) -> Doubles:
        """Their good packets, their SNRs in dB against the mean power, and the primary link's rates."""
        if not frames:
            return np.zeros(3)
        good, levels, noises = np.array([(info.good_slots, info.level, info.noise) for info, _ in frames]).T
        gains, snrs = np.abs([channel for _, channel in frames]) ** 2, 10 ** (-self._bias_db / 10) / noises
        on_carriers = gains * (levels * snrs / (gains.mean(axis=1) + 1e-30))[:, None]
        return np.array([good.sum(), 10 * np.log10(snrs).sum(), self._shannon_bit_s(on_carriers, np.zeros(0)).sum()])

    def _shannon_bit_s(self, data_snrs: np.ndarray, tag_snrs: np.ndarray) -> np.ndarray:
        length, spacing_hz = self._waveform.code_length, self._waveform.subcarrier_spacing_hz
        return measured_sum_rate(data_snrs, tag_snrs, code_length=length, subcarrier_spacing_hz=spacing_hz)
