"""Measures the direct link's own noise in the preambles, where the tags absorb, so that none is taken for noise."""

import numpy as np
import scipy.fft

from dsp.compiled.kernel import Doubles, Floats, Record, Samples
from dsp.receiver.direct.halves import Halves, Splitter, mean_power
from dsp.receiver.direct.offsets import Offsets, division_for
from dsp.waveform.numerology import GAP_SYMBOLS, Waveform

MEMORY_PREAMBLES = 32  # which leaves each offset's power 4% out
SETTLED_PREAMBLES = 8  # which give the floor within 0.15 dB rms
_OUTLIER = 3.0  # times the usual power, or that share of it: a burst, or a change if the next preamble is so too
_LEAST_KNEE, _LARGEST_KNEE = 0.01, 4.0  # past the second, all samples count about alike
_SIGNIFICANT = 2.0  # standard deviations; phase noise that is missed raises false alarms
_FOREIGN = 1.3  # times the least power nearer the band, above which a bin outside it holds something else
_TINY = 1e-20


class DirectNoise:
    """Running means over the preambles. A floor is the power on a null, against that on a data subcarrier.

    Attributes:
        count: of the preambles behind them.
        in_doubt: the last preamble was unlike them, and was left out.
        loop_noise, level: their `FrameInfo.noise` and `FrameInfo.level`.
        image: the I/Q image's ratio.
        power: [offset], in one symbol, against the direct signal's.
        shared: [offset], phase noise less amplitude noise, which opposite offsets share; 0 unless it stands out.
        weights: [offset], of the opposite offset in the regression that cancels it, where there is no tag.
        excess: [offset], what those weights leave along the direct channel, beyond the floor that they leave.
        image_floor: what the image adds to `floor`.
        floor, folded_floor, gap_floor: without the image; also without the phase noise; with the transmitter silent.
        quantisation_floor: the converter's part of the first.
    """

    def __init__(self, waveform: Waveform, splitter: Splitter, offsets: Offsets) -> None:
        self._splitter, self._offsets, half = splitter, offsets, len(offsets.numbers)
        # Not the mark, whose edge rings, and which a tag needs to find before it can know to absorb.
        self._symbols = np.arange(GAP_SYMBOLS + 1, waveform.preamble_symbols, dtype=float)
        self._up = splitter.down.conj()
        self._smoothing, edge = _smoothing(offsets.numbers), waveform.fft_size // 4
        self._outwards = np.arange(edge - 1, half // 2), np.arange(half - edge, half // 2 - 1, -1)
        self._in_band = np.zeros(half, np.float32)
        self._in_band[splitter.null_bins] = 1
        self._landings = (np.arange(half)[:, None] + np.arange(half)) % half  # [offset, carrier], the null's bin
        self._means: dict[str, np.ndarray] = {}
        self._bin_weights, self.in_doubt = np.ones(half, np.float32), False
        self.loop_noise = self.level = 1.0
        self.count, self.image, self.division = 0, 0j, division_for(_LARGEST_KNEE)
        self.power, self.shared, self.weights, self.excess = np.zeros((4, half), np.float32)
        self.image_floor = self.floor = self.folded_floor = self.gap_floor = self.quantisation_floor = 0.0

    def learn(self, frame: Record) -> None:
        halves = self._splitter.split(frame, self._symbols, self.image)
        if not self._admits(self._floor(halves.residual), frame["level"]):
            return
        self.count = min(self.count + 1, MEMORY_PREAMBLES)
        self.loop_noise = float(self._mean("loop noise", frame["noise"])) + _TINY
        self.level = float(self._mean("level", frame["level"])) + _TINY
        halves = self._learn_image(halves)
        spectrum = scipy.fft.fft(halves.residual)
        self.floor = float(self._mean("floor", mean_power(self._splitter.nulls(spectrum))))
        self._learn_bins(spectrum)
        offsets = self._learn_offsets(halves._replace(residual=self.filtered(spectrum)))
        factors = self._offsets.factors(self.weights, self.division)
        folded = halves.residual + self._offsets.modulate(offsets[:, ::-1].conj() * factors, halves, halves.early)
        self._learn_leftover(halves._replace(residual=folded))
        self._learn_gap(frame)

    @property
    def settled(self) -> bool:
        return self.count >= SETTLED_PREAMBLES

    def restart(self) -> None:
        """The next preamble begins new means."""
        self.count = 0

    def surprise(self, ratio: float, level: float) -> float:
        """The part of a noise's ratio to its mean that no fade explains: any share of it may follow the `level`."""
        fade = level / self.level
        return ratio / min(max(ratio, min(fade, 1.0)), max(fade, 1.0)) + _TINY

    def filtered(self, spectrum: Samples) -> Samples:
        """The residual, less what lies outside the band and is no phase noise: a filter's ringing, or a neighbour."""
        return np.asarray(scipy.fft.ifft(spectrum * self._bin_weights, overwrite_x=True))

    def _floor(self, residual: Samples) -> float:
        return mean_power(self._splitter.nulls(scipy.fft.fft(residual)))

    def _mean(self, name: str, value: object) -> np.ndarray:
        earlier = self._means.get(name, np.zeros(()))
        self._means[name] = mean = earlier + (np.asarray(value) - earlier) / self.count
        return mean

    def _admits(self, floor: float, level: float) -> bool:
        """Leave out one odd preamble, and start afresh at the second."""
        odd = (
            self.count > 0
            and not 1 / _OUTLIER <= self.surprise((floor + _TINY) / (self.floor + _TINY), level) <= _OUTLIER
        )
        if odd and self.in_doubt:
            self.count, odd = 0, False
        self.in_doubt = odd
        return not odd

    def _learn_image(self, halves: Halves) -> Halves:
        """By least squares, shrunk by the estimate's own variance. Returns the preamble without that image."""
        size = mean_power(halves.image)
        fit = self._mean("image fit", np.vdot(halves.image, halves.residual) / halves.image.size + self.image * size)
        size = float(self._mean("image", size)) + _TINY
        ratio = complex(fit) / size
        rest = mean_power(halves.residual - np.complex64(ratio - self.image) * halves.image)
        variance = rest / (halves.image.size * self.count * size)
        ratio *= max(0.0, 1 - variance / (abs(ratio) ** 2 + _TINY))
        change, self.image = ratio - self.image, ratio
        self.image_floor = abs(ratio) ** 2 * float(self._mean("image floor", self._floor(halves.image)))
        return halves._replace(residual=halves.residual - np.complex64(change) * halves.image)

    def _learn_bins(self, spectrum: Samples) -> None:
        """Wiener's weights. Phase noise and thermal noise only fall with the distance from the band."""
        powers = self._mean("bins", _powers(spectrum))
        smooth = powers @ self._smoothing + _TINY
        for bins in self._outwards:
            expected = _FOREIGN * np.minimum.accumulate(smooth[bins])
            self._bin_weights[bins[1:]] = (expected / np.maximum(powers[bins], expected))[1:]

    def _learn_offsets(self, halves: Halves) -> Samples:
        turned = halves.residual * self._up * halves.direct.conj() / (np.abs(halves.direct) + _TINY)
        along, across = self._mean("parts", [np.mean(turned.real**2), np.mean(turned.imag**2)])
        # Half the MMSE knee, since amplitude noise is in `along` too and does not grow where the signal is weak.
        self.division = division_for(min(max(along / max(across - along, _TINY), _LEAST_KNEE), _LARGEST_KNEE))
        offsets = self._offsets.demodulate(halves, self.division, halves.early)
        varying = offsets - offsets.mean(axis=0)  # the mean is an error in the CFO, which no tag's code hears
        dof = len(offsets) - 1
        sums = np.array([varying * varying.conj(), -varying * varying[:, ::-1]]).real.sum(axis=1)
        power, shared = (self._mean("offsets", sums / dof) @ self._smoothing).astype(np.float32)
        error = _SIGNIFICANT / np.sqrt(8 * dof * self.count, dtype=np.float32)  # smoothing takes in four offsets
        self.power = power + np.float32(_TINY)
        self.shared = shared * (shared**2 > error**2 * power * power[::-1])
        self.weights = np.clip(self.shared / self.power[::-1], -1, 1)
        return offsets

    def _learn_leftover(self, folded: Halves) -> None:
        """Match the nulls to the direct signal at each offset, as a detector would, and compare with white noise."""
        spectrum, direct = scipy.fft.fft(folded.residual), _powers(scipy.fft.fft(folded.direct))
        self.folded_floor = float(self._mean("folded floor", mean_power(self._splitter.nulls(spectrum))))
        spectrum *= self._in_band
        along = scipy.fft.fft(scipy.fft.ifft(spectrum) * folded.direct.conj()) * len(direct)
        white, landed = _powers(spectrum)[self._landings] @ direct, self._in_band[self._landings] @ direct
        excess = (_powers(along) - white) / np.maximum(landed, direct.sum() / 2 + _TINY) ** 2
        self.excess = np.clip(self._mean("excess", excess) @ self._smoothing, 0, np.abs(self.shared), dtype=np.float32)

    def _learn_gap(self, frame: Record) -> None:
        """The carrier leak fills the gap, and only the part along it is free of phase noise."""
        gap = self._splitter.split(frame, np.array([(GAP_SYMBOLS - 1) / 2]), self.image)
        unit = gap.direct / (np.abs(gap.direct) + _TINY) * self._splitter.down
        along = np.asarray((gap.residual * unit.conj()).real * unit, np.complex64)
        self.gap_floor = float(self._mean("gap floor", 2 * self._floor(along)))
        self.quantisation_floor = self._splitter.quantisation_floor(frame)


def _powers(values: Samples) -> Floats:
    return np.asarray(np.vecdot(values.T, values.T).real / len(values))


def _smoothing(numbers: Floats) -> Doubles:
    """[offset, offset]: a mean over about four neighbours, and more far out, where a spectrum changes slowly."""
    weights = np.exp(-0.5 * ((numbers[:, None] - numbers) / (2.5 + np.abs(numbers) / 8)) ** 2)
    return np.asarray(weights / weights.sum(axis=0), float)
