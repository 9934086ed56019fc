"""All that a tag hears: a square-law detector, an RC filter, a comparator, and a timer that picks out the mark."""

import math

import numpy as np

from bd_firmware_model.hardware.parts import WakeUp
from dsp.compiled.kernel import Indices, Record, Samples, expect_shape, kernel, record
from dsp.waveform.numerology import Waveform

QUIET_SYMBOLS = 1.25  # a mark is a rise of the comparator after it was low for this long,
HOLD_SYMBOLS = 0.5  # if it is then high for most of this time. Peaks of a signal that is too weak are shorter.

_FIGURES = ("gain", "noise", "filter_samples", "quiet_samples", "hold_samples")
_STATE = np.dtype([(name, "f8") for name in (*_FIGURES, "level", "last_high", "rise", "high_samples")])
_NO_RISE = -1.0


class EnvelopeDetector:
    """Sample n drives the filter from time n to n + 1. Its noise depends only on n, not on when the tag listens."""

    def __init__(
        self, waveform: Waveform, wake_up: WakeUp, delays: Indices, rms: float, clock_ppm: float, seed: int
    ) -> None:
        """`delays` is [path], of the forward link; `rms` is the size of samples that have `incident_dbm`."""
        filter_s = 1 / (64 * waveform.subcarrier_spacing_hz) if wake_up.filter_us is None else wake_up.filter_us / 1e6
        filter_samples = max(filter_s * waveform.sample_rate_hz, 1e-3)
        kept = math.exp(-1 / filter_samples)
        symbol_samples = waveform.symbol_samples / (1 + 1e-6 * clock_ppm)
        self._state = record(
            _STATE,
            gain=10 ** ((wake_up.incident_dbm - wake_up.sensitivity_dbm) / 10) / rms**2,
            noise=10 ** ((wake_up.noise_dbm - wake_up.sensitivity_dbm) / 10) * math.sqrt((1 + kept) / (1 - kept)),
            filter_samples=filter_samples,
            quiet_samples=QUIET_SYMBOLS * symbol_samples,
            hold_samples=HOLD_SYMBOLS * symbol_samples,
        )
        self._delays, self._longest_delay, self._seed = delays, int(delays.max()), seed

    def power_up(self, sample: int) -> None:
        state = self._state
        state["level"], state["last_high"], state["rise"], state["high_samples"] = 0, sample, _NO_RISE, 0

    def listen(self, incident: Samples, origin: int, start: int, stop: int, gains: Samples) -> tuple[int, float | None]:
        """Listen from sample `start` until a mark or `stop`. Returns (the next sample, the time of the mark's rise).

        Args:
            incident: the transmitted samples from sample `origin` on.
            gains: [path], of the forward link.
        """
        expect_shape(self._delays.shape, gains=gains)
        if start - self._longest_delay < origin or stop > origin + len(incident):
            raise ValueError("incident must hold every sample that a path brings from start to stop")
        reached, rise = _listen(incident, origin, start, stop, self._delays, gains, self._seed, self._state)
        return reached, None if rise == _NO_RISE else rise


@kernel
def _noise(seed: int, sample: int) -> float:
    """Nearly Gaussian, of unit power: the sum of the four quarters of a SplitMix64 hash."""
    bits = np.uint64(seed) + np.uint64(sample) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    total = 0
    for shift in range(0, 64, 16):
        total += int(np.uint16(bits >> np.uint64(shift)))
    return (total - 2 * 65535) * (math.sqrt(3) / 65536)


@kernel
def _listen(
    incident: Samples, origin: int, start: int, stop: int, delays: Indices, gains: Samples, seed: int, state: Record
) -> tuple[int, float]:
    """Powers are in units of the comparator's threshold."""
    gain, noise, filter_samples = state.gain, state.noise, state.filter_samples
    quiet_samples, hold_samples = state.quiet_samples, state.hold_samples
    kept = np.exp(-1 / filter_samples)
    level, last_high, rise, high_samples = state.level, state.last_high, state.rise, state.high_samples
    for sample in range(start, stop):
        field = np.complex64(0)
        for path in range(len(delays)):
            field += gains[path] * incident[sample - origin - delays[path]]
        drive = gain * (field.real**2 + field.imag**2) + noise * _noise(seed, sample)
        before, level = level, drive + kept * (level - drive)
        if level > 1:
            if before <= 1 and sample - last_high >= quiet_samples:
                rise, high_samples = sample + filter_samples * np.log((drive - before) / (drive - 1)), 0.0
            last_high = sample + 1.0
            high_samples += 1
        if rise != _NO_RISE and sample + 1 >= rise + hold_samples:
            if 2 * high_samples >= hold_samples:
                return sample + 1, rise
            rise = _NO_RISE
    state.level, state.last_high, state.rise, state.high_samples = level, last_high, rise, high_samples
    return stop, _NO_RISE
