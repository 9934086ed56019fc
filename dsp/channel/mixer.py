"""An oscillator that multiplies a stream: a carrier frequency offset (CFO), its drift, and phase noise."""

import numpy as np

from dsp.channel.noise import WhiteNoise
from dsp.compiled.kernel import Floats, Samples, kernel
from dsp.compiled.trig import cos_sin


class Mixer:
    """Multiplies a stream by an oscillator. Set `frequency_hz` between calls to steer it; the phase runs on."""

    def __init__(
        self,
        sample_rate_hz: float,
        frequency_hz: float = 0.0,
        drift_hz_s: float = 0.0,
        phase_noise_deg: float = 0.0,
        loop_bandwidth_hz: float = 200e3,
        rng: np.random.Generator | None = None,
    ) -> None:
        if phase_noise_deg and rng is None:
            raise ValueError("phase noise needs a random generator")
        self.frequency_hz, self.drift_hz_s, self.phase_turns = frequency_hz, drift_hz_s, 0.0
        self._sample_rate_hz = sample_rate_hz
        self._noise = WhiteNoise(rng) if rng and phase_noise_deg else None
        # A synthesiser's noise is flat inside its loop and falls outside: white noise through one pole.
        self._pole = float(np.exp(-2 * np.pi * loop_bandwidth_hz / sample_rate_hz))
        self._kick_turns = phase_noise_deg / 360 * float(np.sqrt(1 - self._pole**2))
        self._wander_turns = 0.0

    def process(self, chunk: Samples) -> Samples:
        count, rate = len(chunk), self._sample_rate_hz
        wander = np.zeros(count, np.float32)
        if self._noise:
            kicks = self._noise.take(count, np.sqrt(2) * self._kick_turns)
            self._wander_turns = _one_pole(kicks, self._pole, self._wander_turns, wander)
        out = np.empty(count, np.complex64)
        step, bend = self.frequency_hz / rate, 0.5 * self.drift_hz_s / rate**2
        pairs = np.ascontiguousarray(chunk, np.complex64).view(np.float32)
        _rotate(pairs, self.phase_turns, step, bend, wander, out.view(np.float32))
        self.phase_turns = (self.phase_turns + count * (step + bend * count)) % 1
        self.frequency_hz += self.drift_hz_s * count / rate
        return out


@kernel
def _one_pole(kicks: Samples, pole: float, state: float, out: Floats) -> float:
    for n in range(len(out)):
        state = pole * state + kicks[n].real
        out[n] = state
    return state


@kernel
def _rotate(pairs: Floats, start: float, step: float, bend: float, wander: Floats, out: Floats) -> None:
    for n in range(len(wander)):
        time = np.float64(np.int32(n))  # AVX2 converts only 32-bit integers
        turns = start + time * (step + bend * time)
        cos, sin = cos_sin(np.float32(turns - np.floor(turns)) + wander[n])
        i, q = pairs[2 * n], pairs[2 * n + 1]
        out[2 * n], out[2 * n + 1] = i * cos - q * sin, i * sin + q * cos
