"""Emulated propagation: a few paths whose gains stand still or fade slowly."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dsp.compiled.kernel import Doubles, Floats, Indices, Samples, kernel
from dsp.waveform.numerology import Waveform

FADINGS = ("none", "rayleigh")
_RAYS = 16  # sinusoids in a Rayleigh path


@dataclass(frozen=True)
class Propagation:
    """What the direct link and each tag's forward link are drawn from."""

    path_gains_db: tuple[float, ...] = (0.0, -9.0, -15.0)  # these cannot sum to a deep fade
    path_delays_s: tuple[float, ...] | None = None  # a sixteenth of the CP apart unless given
    fading: str = "none"  # none: each path keeps its size; rayleigh: each is complex Gaussian
    doppler_hz: float = 0.0  # the largest Doppler shift; at 0 the channel stands still

    def __post_init__(self) -> None:
        if self.fading not in FADINGS:
            raise ValueError(f"fading must be {' or '.join(FADINGS)}, not {self.fading!r}")
        if not self.path_gains_db:
            raise ValueError("path_gains_db needs at least one path")
        if self.path_delays_s is not None and len(self.path_delays_s) != len(self.path_gains_db):
            raise ValueError("path_delays_s needs one delay for each of path_gains_db")

    def delay_samples(self, waveform: Waveform) -> Indices:
        if self.path_delays_s is None:
            return np.round(np.arange(len(self.path_gains_db)) * waveform.cp_samples / 16).astype(np.int64)
        return np.round(np.array(self.path_delays_s) * waveform.sample_rate_hz).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Paths:
    """One link. Each path's gain is a sum of rays that turn at their own Doppler shifts."""

    delays: Indices  # [path], in samples
    rays: NDArray[np.complex128]  # [path, ray]
    turns_per_sample: Doubles  # [path, ray]

    @property
    def still(self) -> bool:
        return not self.turns_per_sample.any()

    def gains(self, samples: Indices) -> Samples:
        """[time, path], at these sample indices."""
        turned = self.rays * np.exp(2j * np.pi * np.asarray(samples)[:, None, None] * self.turns_per_sample)
        return turned.sum(-1).astype(np.complex64)


def draw_paths(waveform: Waveform, propagation: Propagation, rng: np.random.Generator) -> Paths:
    """A link whose power gain over the band is 1: exactly, or on average if it fades or moves."""
    delays = propagation.delay_samples(waveform)
    sizes = 10 ** (np.array(propagation.path_gains_db)[:, None] / 20)
    sizes /= np.linalg.norm(sizes)
    if propagation.fading == "rayleigh":
        rays = sizes * rng.standard_normal((len(delays), 2 * _RAYS)).view(np.complex128) / np.sqrt(2 * _RAYS)
    else:
        rays = sizes * np.exp(2j * np.pi * rng.random(sizes.shape))
        if not propagation.doppler_hz:
            response = np.exp(-2j * np.pi * np.outer(waveform.carriers, delays) / waveform.fft_samples) @ rays
            rays /= np.sqrt(np.mean(np.abs(response) ** 2))
    doppler_hz = propagation.doppler_hz * np.cos(2 * np.pi * rng.random(rays.shape))
    return Paths(delays, rays, doppler_hz / waveform.sample_rate_hz)


def draw_return_path(waveform: Waveform, propagation: Propagation, rng: np.random.Generator) -> Paths:
    """The single path from a tag to the receiver."""
    return draw_paths(waveform, Propagation((0.0,), None, propagation.fading, propagation.doppler_hz), rng)


class Multipath:
    """Passes a stream through `paths`."""

    def __init__(self, paths: Paths, knot_samples: int = 1024) -> None:
        self._paths = paths
        self._knot_samples = knot_samples  # moving gains are exact this far apart, and straight between
        self._history = np.zeros(int(paths.delays.max()), np.complex64)
        self._sample = 0

    def process(self, chunk: Samples) -> Samples:
        held = np.concatenate([self._history, chunk], dtype=np.complex64)
        first_knot, skipped = divmod(self._sample, self._knot_samples)
        knots = first_knot + np.arange((skipped + len(chunk)) // self._knot_samples + 2)
        gains = self._paths.gains(knots * self._knot_samples)
        out = np.zeros(len(chunk), np.complex64)
        lags = len(self._history) - self._paths.delays
        _add_paths(held.view(np.float32), lags, gains, self._knot_samples, skipped, out.view(np.float32))
        self._history = held[len(chunk) :]
        self._sample += len(chunk)
        return out


@kernel
def _add_paths(held: Floats, lags: Indices, gains: Samples, knot_samples: int, skipped: int, out: Floats) -> None:
    for knot in range(len(gains) - 1):
        origin = knot * knot_samples - skipped
        start, stop = max(origin, 0), min(origin + knot_samples, len(out) // 2)
        target = out[2 * start : 2 * stop]
        for path in range(len(lags)):
            source = held[2 * (start + lags[path]) :]
            slope = np.complex64((gains[knot + 1, path] - gains[knot, path]) / knot_samples)
            gain = np.complex64(gains[knot, path] + slope * (start - origin))
            for n in range(stop - start):
                time = np.float32(np.int32(n))
                real, imag = gain.real + slope.real * time, gain.imag + slope.imag * time
                target[2 * n] += real * source[2 * n] - imag * source[2 * n + 1]
                target[2 * n + 1] += real * source[2 * n + 1] + imag * source[2 * n]
