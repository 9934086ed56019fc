"""The paper's link, sample by sample, under ideal synchronisation. Every block has channels of its own.

The transmitter, the tags' switches, the despreading and the detector are those of the live link. In place of its
blind receiver stands one that is told the timing, the direct channel and the noise power.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.fft

from bd_firmware_model.emulator.blocks import BlockEchoes
from bd_firmware_model.hardware.switch import make_switch
from dsp.channel.impairments import complex_noise
from dsp.compiled.kernel import Bytes, Doubles, Flags, Samples
from dsp.receiver.tags.decisions import Despread
from dsp.receiver.tags.despread import divide_and_correlate
from dsp.receiver.tags.detect.energy import EnergyDetector
from dsp.theory.baseline import nearest_labels
from dsp.transmitter import carrier_amplitude, modulate
from dsp.waveform.address import Address
from dsp.waveform.modulation import constellation
from dsp.waveform.numerology import Waveform


@dataclass(frozen=True)
class Case:
    """One point of a figure. The fields up to `pfa`, and `code_length`, are columns of its CSV."""

    scheme: str = "ofc"  # or baseline
    forward: str = "mean"  # or rayleigh
    symbols: str = "known"  # or decided: the primary data that each null is divided by
    alpha: float = 1.0
    snr_db: float = 30.0
    tags: int = 3
    pfa: float = 1e-3
    switch: str = "ideal"
    taps: int = 4  # of equal power, one sample apart, in the direct and forward links; the paper gives no number
    first_codes: tuple[int, ...] = (1,)  # of the first tags; any further tags take the lowest that are free
    waveform: Waveform = field(default_factory=partial(Waveform, oversampling=1))

    @property
    def code_length(self) -> int:
        return self.waveform.code_length

    @property
    def tag_codes(self) -> list[int]:
        """Fewer than `tags`, if there are not so many codes."""
        return list(dict.fromkeys([*self.first_codes, *range(1, len(self.waveform.chips))]))[: self.tags]

    @property
    def noise_power(self) -> float:
        """On one subcarrier, against a symbol of unit size."""
        return 10 ** (-self.snr_db / 10)


@dataclass(frozen=True)
class ReceivedBlocks:
    labels: Bytes  # [block, chip, carrier], as sent
    direct: Samples  # [block, 1, carrier], the direct channel
    data: Samples  # [block, chip, carrier], the even subcarriers
    nulls: Samples  # [block, chip, carrier], the odd subcarrier above each


class IdealLink:
    def __init__(self, case: Case, rng: np.random.Generator) -> None:
        self.case, self.waveform, self._rng = case, case.waveform, rng
        self.points = constellation(self.waveform.bits_per_carrier)
        self._forward_taps = case.taps if case.forward == "rayleigh" else 1
        switch = make_switch(self.waveform, case.switch)
        addresses = [Address(code) for code in case.tag_codes]
        self._tags = BlockEchoes(self.waveform, switch, addresses, np.arange(self._forward_taps))

    def receive(self, bits: Flags, return_gains: Doubles, *, noisy: bool = True) -> ReceivedBlocks:
        """Send blocks of random primary data.

        Args:
            bits: [block, tag].
            return_gains: z, [block, tag], the power gain from each tag to the receiver.
        """
        waveform, rng, blocks = self.waveform, self._rng, len(bits)
        shape = blocks, waveform.code_length, len(waveform.carriers)
        labels = rng.integers(0, len(self.points), shape, np.uint8)
        sent = modulate(waveform, self.points.take(labels).reshape(-1, shape[2])).reshape(blocks, -1)

        gains = (self.case.alpha * np.sqrt(return_gains) * np.exp(2j * np.pi * rng.random(bits.shape)))[..., None]
        if self.case.forward == "rayleigh":
            gains = gains * self._rayleigh_taps(bits.size).reshape(*bits.shape, -1)
        samples = self._tags.echoes(sent, bits, gains.astype(np.complex64))
        direct_taps = self._rayleigh_taps(blocks)
        for delay in range(self.case.taps):
            samples[:, delay:] += direct_taps[:, delay, None] * sent[:, : sent.shape[1] - delay]
        bin_size = carrier_amplitude(waveform) * waveform.fft_samples
        if noisy:
            rms = bin_size * np.sqrt(self.case.noise_power / waveform.fft_samples)
            samples += complex_noise(rng, samples.size, rms).reshape(samples.shape)

        bins = scipy.fft.fft(samples.reshape(*shape[:2], -1)[..., waveform.cp_samples :]) * np.float32(1 / bin_size)
        direct = scipy.fft.fft(direct_taps, waveform.fft_samples)[:, None, waveform.carriers]
        return ReceivedBlocks(labels, direct, bins.take(waveform.carriers, 2), bins.take(waveform.carriers + 1, 2))

    def decide_primary(self, received: ReceivedBlocks) -> Bytes:
        return nearest_labels(received.data * (1 / received.direct), self.waveform.bits_per_carrier)

    def despread(self, received: ReceivedBlocks) -> Despread:
        """All codes, with the true thermal noise as their floor."""
        labels = received.labels if self.case.symbols == "known" else self.decide_primary(received)
        length, nulls = self.waveform.code_length, np.ascontiguousarray(received.nulls, np.complex64)
        values = divide_and_correlate(self.waveform.codes, nulls, self.points.take(labels), 0)
        boost = (np.abs(1 / self.points) ** 2).take(labels).mean(1, keepdims=True)
        floor = np.broadcast_to(boost * np.float32(self.case.noise_power / length), values.shape)
        return Despread(values, floor, np.full(len(values), np.inf))

    def detect(self, received: ReceivedBlocks, code: int) -> Flags:
        """[block], the bit that the energy detector decides for one code."""
        every, one = self.despread(received), slice(code, code + 1)
        chosen = Despread(every.values[:, one], every.floor[:, one].copy(), every.floor_dof)
        statistic, threshold = EnergyDetector(self.case.pfa).detect(chosen)
        return (statistic > threshold)[:, 0]

    def _rayleigh_taps(self, links: int) -> Samples:
        taps = self.case.taps
        return complex_noise(self._rng, links * taps, taps**-0.5).reshape(links, taps)
