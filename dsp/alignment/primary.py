"""Following the primary signal's timing and carrier, from the preambles, during which every tag is silent."""

from collections import deque

import numpy as np
import scipy.fft

from dsp.alignment.tape import Tape
from dsp.channel.mixer import Mixer
from dsp.compiled.kernel import Floats, Samples
from dsp.waveform.numerology import GAP_SYMBOLS, Waveform

_WINDOW_FRAMES = 16  # a third of a second: long enough to measure the drift, short enough to follow a draught
_POINTS_FOR_DRIFT, _POINTS_TO_SETTLE = 4, 8
_LEAST_COHERENCE = 0.05
_LARGEST_JUMP_S = 1e-6
_LARGEST_SURPRISE_TURNS = 0.25
_MISSES_TO_LOSE = 3


def peak_place(magnitude: Floats, peak: int) -> float:
    """The top of a parabola through the largest value and its neighbours."""
    before, top, after = (float(value) for value in magnitude[peak - 1 : peak + 2])
    bend = before - 2 * top + after
    return peak + (0.5 * (before - after) / bend if bend < 0 else 0.0)


class PrimaryTracker:
    """heard[t] = g source(p(t)) exp(j 2 pi phi(t)), with phi a parabola through the last preambles' phases.

    One crystal sets a radio's carrier and its clock, so p(t) = t + phi(t) fs / fc + c. The phase thus carries
    the clock too, far more exactly than the timing measurements, which only have to find c.
    """

    def __init__(self, waveform: Waveform, carrier_hz: float, frame: int, start: float, cfo_hz: float) -> None:
        """Begin from one frame's number and `start` in the heard stream. `cfo_hz` may be 200 Hz off."""
        self._waveform = waveform
        self._samples_per_turn = waveform.sample_rate_hz / carrier_hz
        self._next = frame * waveform.frame_samples
        self._misses = 0
        self._points: deque[tuple[float, float, int]] = deque(maxlen=_WINDOW_FRAMES)  # heard time, turns, source time
        self._origin = start
        self._turns = np.array([0.0, cfo_hz / waveform.sample_rate_hz, 0.0])  # of the time since the origin
        self._offset = frame * waveform.frame_samples - start

    @property
    def settled(self) -> bool:
        return len(self._points) >= _POINTS_TO_SETTLE

    @property
    def lost(self) -> bool:
        return self._misses >= _MISSES_TO_LOSE

    def source_time(self, heard_time: float) -> float:
        return heard_time + self._phase_turns(heard_time) * self._samples_per_turn + self._offset

    def offset_hz(self, heard_time: float) -> float:
        slope = self._turns[1] + 2 * self._turns[2] * (heard_time - self._origin)
        return float(slope * self._waveform.sample_rate_hz)

    def step(self, heard_time: float) -> float:
        """Source samples per heard sample."""
        return 1 + self.offset_hz(heard_time) / self._waveform.sample_rate_hz * self._samples_per_turn

    def expected(self, source: Tape, heard_time: float, count: int) -> Samples:
        """A few milliseconds of the primary signal as it is heard from `heard_time` on, but for its gain."""
        middle = heard_time + count / 2
        first, fraction = divmod(self.source_time(middle) - count / 2, 1)
        spectrum = scipy.fft.fftshift(scipy.fft.fft(source.read(int(first), count)))
        # A delay is an oscillator across the spectrum.
        shifted = scipy.fft.ifft(scipy.fft.ifftshift(Mixer(count, fraction).process(spectrum)))
        return Mixer(self._waveform.sample_rate_hz, self.offset_hz(middle)).process(shifted)

    def follow(self, heard: Tape, source: Tape) -> None:
        """Measure every preamble that has arrived since the last call."""
        waveform = self._waveform
        gap, margin = GAP_SYMBOLS * waveform.symbol_samples, waveform.symbol_samples // 4
        length = waveform.preamble_symbols * waveform.symbol_samples - gap
        while not self.lost:
            first = self._next + gap
            middle = first + length // 2
            expected = middle - self._offset
            for _ in range(3):
                expected += middle - self.source_time(expected)
            window = round(expected) - length // 2 - margin
            if window + length + 2 * margin > heard.stop:
                return
            mixer = Mixer(waveform.sample_rate_hz, -self.offset_hz(expected))
            mixer.phase_turns = -self._phase_turns(window) % 1
            arrived = mixer.process(heard.read(window, length + 2 * margin))
            lag, turns, coherence = _locate(arrived, source.read(first, length))
            time = window + lag + length // 2
            steady = not self._points or abs(time - expected) < _LARGEST_JUMP_S * waveform.sample_rate_hz
            if coherence < _LEAST_COHERENCE or not steady:
                self._misses += 1
            elif len(self._points) > 1 and abs(turns) > _LARGEST_SURPRISE_TURNS:
                self._misses = _MISSES_TO_LOSE  # a whole turn may have slipped, which nothing later would show
            else:
                self._add(time, self._phase_turns(time) + turns, middle)
            if len(self._points) == 1:
                # Preambles alone cannot tell frequencies one frame rate apart. A nearer stretch of data can.
                self._next += waveform.frame_samples // 8
            else:
                self._next += waveform.frame_samples - self._next % waveform.frame_samples

    def _phase_turns(self, heard_time: float) -> float:
        since = heard_time - self._origin
        return float(self._turns[0] + since * (self._turns[1] + since * self._turns[2]))

    def _add(self, heard_time: float, turns: float, source_time: int) -> None:
        self._misses = 0
        self._points.append((heard_time, turns, source_time))
        heard, phases, source = np.array(self._points).T
        self._origin, self._turns[0] = heard_time, turns
        if len(heard) > 1:
            degree = 2 if len(heard) >= _POINTS_FOR_DRIFT else 1
            self._turns[: degree + 1] = np.polynomial.polynomial.polyfit(heard - heard_time, phases - turns, degree)
            self._turns[0] += turns
        self._offset = float(np.mean(source - heard - phases * self._samples_per_turn))


def _locate(arrived: Samples, known: Samples) -> tuple[float, float, float]:
    """Where `known` starts in the longer `arrived`, its phase there in turns, and its share of the power."""
    size = scipy.fft.next_fast_len(len(arrived))
    cross = scipy.fft.fft(arrived, size) * scipy.fft.fft(known, size).conj()
    magnitude = abs(scipy.fft.ifft(cross)[: len(arrived) - len(known) + 1])
    lag = peak_place(magnitude, 1 + int(magnitude[1:-1].argmax()))
    match = complex(np.mean(cross * np.exp(2j * np.pi * lag * scipy.fft.fftfreq(size))))
    energy = float(np.vdot(arrived, arrived).real * np.vdot(known, known).real)
    return lag, float(np.angle(match)) / (2 * np.pi), abs(match) ** 2 / energy if energy else 0.0
