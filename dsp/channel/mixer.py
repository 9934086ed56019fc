"""An oscillator that multiplies a stream: a carrier frequency offset (CFO), its drift, and phase noise."""

import numpy as np

from dsp.channel.noise import WhiteNoise
from dsp.compiled.kernel import Floats, Samples, kernel
from dsp.compiled.simd import WIDTH, load, phasors, store

_LANES = np.arange(WIDTH, dtype=np.float32)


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
        samples = np.ascontiguousarray(chunk, np.complex64)
        if count < WIDTH:
            samples = np.pad(samples, (0, WIDTH - count))
        out, wander = np.empty_like(samples), np.zeros(len(samples) if self._noise else 0, np.float32)
        if self._noise:
            kicks = self._noise.take(count, np.sqrt(2) * self._kick_turns)
            self._wander_turns = _one_pole(kicks, self._pole, self._wander_turns, wander)
        step, bend = self.frequency_hz / rate, 0.5 * self.drift_hz_s / rate**2
        _rotate(samples, self.phase_turns, step, bend, wander, out)
        self.phase_turns = (self.phase_turns + count * (step + bend * count)) % 1
        self.frequency_hz += self.drift_hz_s * count / rate
        return out[:count]


@kernel
def _one_pole(kicks: Samples, pole: float, state: float, out: Floats) -> float:
    for n in range(len(kicks)):
        state = pole * state + kicks[n].real
        out[n] = state
    return state


@kernel
def _rotate(samples: Samples, start: float, step: float, bend: float, wander: Floats, out: Samples) -> None:
    """`wander` is in turns, or empty."""
    lanes = load(_LANES, 0)
    for group in range(0, len(out), WIDTH):
        first = min(group, len(out) - WIDTH)  # the last eight may overlap those before
        whole = start + first * (step + bend * first)
        turns = lanes * (lanes * bend + (step + 2 * bend * first)) + (whole - np.floor(whole))
        if len(wander):
            turns += load(wander, first)
        store(out, first, load(samples, first) * phasors(turns))
