"""Takes the second radio's carrier leak out of what the first radio hears.

That leak follows the second radio's crystal, so it lies off the subcarriers' grid and spills into all of them.
"""

import math

import numpy as np
import scipy.fft

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Samples, kernel
from dsp.compiled.trig import cos_sin
from dsp.waveform.numerology import Waveform

_SEGMENT_S = 0.004
_SEARCH_SEGMENTS = 32
_LEAST_PEAK = 36.0  # times the median bin around it: chance reaches that once in 7e10 bins
_DC_BINS = 3  # on either side of 0 Hz, left to the receiver's own canceller
_LIKELY_DRIFT_HZ_S = 200.0
_WANDER_HZ2_S = 1.0  # random walks of the tone's frequency,
_DRIFT_WANDER_HZ2_S3 = 100.0  # of its drift,
_SIZE_WANDER_S = 1e-3  # and of its relative size
_SURPRISE = 12.0  # times the expected squared error
_SURPRISES_TO_LOSE = 4
_DC_SEGMENTS = 32


class _Tone:
    """a exp(j 2 pi phi), followed by two Kalman filters: on a, and on phi with its first two derivatives."""

    def __init__(self, size: float, turns: float, frequency_hz: float, segment_s: float) -> None:
        self.size, self.state = size, np.array([turns, frequency_hz, 0.0])  # in the middle of the next segment
        self._size_variance, self._least_size, self._surprises = size**2 / 4, size / 8, 0
        self._covariance = np.diag([0.1, 0.5 / (_SEARCH_SEGMENTS * segment_s), _LIKELY_DRIFT_HZ_S]) ** 2
        self._advance = np.array([[1, segment_s, segment_s**2 / 2], [0, 1, segment_s], [0, 0, 1]])
        self._wander = np.diag([0, _WANDER_HZ2_S, _DRIFT_WANDER_HZ2_S3]) * segment_s
        self._size_wander = _SIZE_WANDER_S * segment_s

    @property
    def lost(self) -> bool:
        return self._surprises >= _SURPRISES_TO_LOSE or self.size < self._least_size

    def update(self, heard: complex, noise: float) -> None:
        """`heard` is a segment's mean against the predicted phase, and `noise` the variance of that."""
        covariance, per_turn = self._covariance, (2 * math.pi * self.size) ** 2
        expected = noise + self._size_variance + per_turn * covariance[0, 0]
        surprised = abs(heard - self.size) ** 2 > _SURPRISE * expected
        self._surprises = self._surprises + 1 if surprised else 0
        if surprised:  # lost samples turn the phase, and a new gain changes the size
            covariance[0, 0] += 0.25
            self._size_variance += self.size**2
        # The angle of a tone that is under the noise wraps, but its quadrature part stays unbiased.
        clear = surprised or self.size**2 > 4 * noise
        error = (math.atan2(heard.imag, heard.real) if clear else heard.imag / self.size) / (2 * math.pi)
        gains = covariance[0] / (covariance[0, 0] + noise / 2 / per_turn)
        self.state += gains * error
        self._covariance = covariance - np.outer(gains, covariance[0])
        weight = self._size_variance / (self._size_variance + noise / 2)
        self.size += weight * ((heard * np.exp(-2j * math.pi * gains[0] * error)).real - self.size)
        self._size_variance *= 1 - weight

    def advance(self) -> None:
        self.state = self._advance @ self.state
        self.state[0] %= 1
        self._covariance = self._advance @ self._covariance @ self._advance.T + self._wander
        self._size_variance += self._size_wander * self.size**2


class SpurCanceller:
    """Finds the strongest steady tone off 0 Hz, follows it, and subtracts it. It delays nothing.

    Args:
        full_scale: an I or Q of this size has clipped, and is left so for the diagnosis.
    """

    def __init__(self, waveform: Waveform, full_scale: float | None = None) -> None:
        self._rate_hz, self._full_scale = waveform.sample_rate_hz, full_scale or 3e38
        self._segment = 2 ** round(math.log2(_SEGMENT_S * self._rate_hz))
        self._crowding = 2 * waveform.oversampling  # the signal's density on a subcarrier, against white noise's
        self._window = np.hanning(_SEARCH_SEGMENTS * self._segment).astype(np.float32)
        self._searched = np.zeros(len(self._window), np.complex64)
        self._filled = 0  # of the search window, or of the segment once there is a tone
        self._tone: _Tone | None = None
        self._sums = np.zeros(7, np.float32)
        self._dc = 0j
        nothing = np.zeros(0, np.float32)
        _subtract(nothing, 0.0, 0.0, 0.0, 1.0, nothing, self._sums)  # compiled now, and not in mid-stream

    @property
    def frequency_hz(self) -> float | None:
        return float(self._tone.state[1]) if self._tone else None

    def process(self, chunk: Samples) -> Samples:
        chunk = np.require(chunk, np.complex64, ["C", "W", "A", "E"])
        out, done = np.empty_like(chunk), 0
        while done < len(chunk):
            tone = self._tone
            whole = self._segment if tone else len(self._searched)
            part = slice(done, min(len(chunk), done + whole - self._filled))
            if tone:
                step = tone.state[1] / self._rate_hz
                turns = tone.state[0] + step * (self._filled - whole / 2)
                pairs, cleaned = chunk[part].view(np.float32), out[part].view(np.float32)
                _subtract(pairs, turns, step, tone.size, self._full_scale, cleaned, self._sums)
            else:
                out[part] = self._searched[self._filled :][: part.stop - done] = chunk[part]
            self._filled, done = (self._filled + part.stop - done) % whole, part.stop
            if not self._filled:
                self._tone = self._follow(tone) if tone else self._search()
        return out

    def _follow(self, tone: _Tone) -> _Tone | None:
        means = self._sums.astype(float) / self._segment
        self._sums[:] = 0
        if np.isfinite(means).all() and means[6] > 0:
            left, mean, overlap = means[:6].view(complex).tolist()
            self._dc += (mean - self._dc) / _DC_SEGMENTS
            tone.update(tone.size + left - self._dc * overlap, self._crowding * means[6] / self._segment)
        tone.advance()
        return None if tone.lost else tone

    def _search(self) -> _Tone | None:
        samples, count = self._searched, len(self._searched)
        with np.errstate(all="ignore"):  # samples that are not finite give no peak
            dc = complex(samples.mean())
            spectrum = scipy.fft.fft((samples - dc) * self._window)
            magnitude = abs(spectrum)
        magnitude[: _DC_BINS + 1] = magnitude[-_DC_BINS:] = 0
        peak = int(magnitude.argmax())
        around = magnitude.take(peak + np.arange(-128, 129), mode="wrap").astype(float)
        if not around[128] ** 2 > _LEAST_PEAK * np.median(around) ** 2 or not around[127] * around[129]:
            return None
        before, top, after = around[127:130]
        place = (peak + count / 2) % count - count / 2 + 2 * (after - before) / (before + 2 * top + after)
        # The window is symmetric, so its bin has the tone's phase in the middle, but for the bin's own half turns.
        turns = np.angle(spectrum[peak]) / (2 * math.pi) + peak / 2 + place * 0.5 / _SEARCH_SEGMENTS
        tone = _Tone(2 * top / count, turns, place * self._rate_hz / count, self._segment / self._rate_hz)
        for _ in range(_SEARCH_SEGMENTS // 2):
            tone.advance()
        self._dc = dc
        return tone


@kernel
def _subtract(pairs: Floats, turns: float, step: float, size: float, limit: float, out: Floats, sums: Floats) -> None:
    """out = pairs - size w, w = exp(j 2 pi (turns + step n)). Adds out conj(w), out, conj(w) and |out|^2 to sums."""
    guard(len(out) == len(pairs) and len(sums) == 7)
    size32, limit32 = np.float32(size), np.float32(limit)
    left_i = left_q = sum_i = sum_q = sum_cos = sum_sin = energy = np.float32(0)
    for n in range(len(pairs) // 2):
        phase = turns + step * np.float64(np.int32(n))
        cos, sin = cos_sin(np.float32(phase - np.floor(phase)))
        i, q = pairs[2 * n], pairs[2 * n + 1]
        i, q = i - size32 * cos * np.float32(abs(i) < limit32), q - size32 * sin * np.float32(abs(q) < limit32)
        out[2 * n], out[2 * n + 1] = i, q
        left_i, left_q = left_i + i * cos + q * sin, left_q + q * cos - i * sin
        sum_i, sum_q, sum_cos, sum_sin = sum_i + i, sum_q + q, sum_cos + cos, sum_sin + sin
        energy += i * i + q * q
    for place, total in enumerate((left_i, left_q, sum_i, sum_q, sum_cos, -sum_sin, energy)):
        sums[place] += total
