"""An oscillator that multiplies a stream: a carrier frequency offset (CFO), and its drift."""

import numpy as np

from dsp.compiled.eight import WIDTH, fetch, fill, keep, load_mixed, store_mixed
from dsp.compiled.kernel import Floats, Samples, kernel
from dsp.compiled.simd import phasors

_LANES = np.arange(WIDTH, dtype=np.float32)
_ROW = 32 * WIDTH  # samples that one table of phasors covers
_STALE_TURNS = 2e-7  # the phase error, -118 dB, at which drift makes it compute the table again


class Mixer:
    """Multiplies a stream by an oscillator. Set `frequency_hz` between calls to steer it; the phase runs on."""

    def __init__(self, sample_rate_hz: float, frequency_hz: float = 0.0, drift_hz_s: float = 0.0) -> None:
        self.frequency_hz, self.drift_hz_s, self.phase_turns = frequency_hz, drift_hz_s, 0.0
        self._sample_rate_hz = sample_rate_hz

    def process(self, chunk: Samples) -> Samples:
        count, rate = len(chunk), self._sample_rate_hz
        samples = np.ascontiguousarray(chunk, np.complex64)
        if count < WIDTH:
            samples = np.pad(samples, (0, WIDTH - count))
        out = np.empty_like(samples)
        step, bend = self.frequency_hz / rate, 0.5 * self.drift_hz_s / rate**2
        _rotate(samples, self.phase_turns, step, bend, np.empty(2 * _ROW, np.float32), out)
        self.phase_turns = (self.phase_turns + count * (step + bend * count)) % 1
        self.frequency_hz += self.drift_hz_s * count / rate
        return out[:count]


@kernel
def _rotate(samples: Samples, start: float, step: float, bend: float, table: Floats, out: Samples) -> None:
    """Turn sample n by start + step n + bend n^2, all in turns.

    Each row of samples is multiplied by its first one's phasor, and by a `table` of the phasors within a row.
    """
    lanes, table_slope = load_mixed(_LANES, 0), np.inf
    for row in range(0, len(out) + _ROW, _ROW):
        origin = min(row, len(out) - WIDTH)  # the last row is the last eight, which may overlap those before
        whole, slope = start + origin * (step + bend * origin), step + 2 * bend * origin
        if abs(slope - table_slope) * _ROW > _STALE_TURNS:
            for at in range(0, _ROW, WIDTH):
                ahead = at * (slope + bend * at)
                turns = lanes * (lanes * bend + (slope + 2 * bend * at)) + (ahead - np.floor(ahead))
                keep(table, at // WIDTH, phasors(turns))
            table_slope = slope
        turn = phasors(fill(whole - np.floor(whole)))
        for at in range(origin, min(origin + _ROW, len(out) - WIDTH + 1), WIDTH):
            store_mixed(out, at, load_mixed(samples, at) * (fetch(table, (at - origin) // WIDTH) * turn))
