"""Emulated propagation: links of several paths, whose gains stand still or fade. See docs/channel.md."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from dsp.channel.taps import response, tap_weights, taps_for
from dsp.compiled.eight import WIDTH, load, store
from dsp.compiled.interleaved import weigh
from dsp.compiled.kernel import Doubles, Floats, Indices, Samples, expect_shape, kernel
from dsp.compiled.trig import cos_sin
from dsp.waveform.numerology import Waveform

FADINGS = ("none", "rayleigh")
_PATH_RAYS = 16  # sinusoids in a Rayleigh path
_LINK_RAYS = 31  # in a Rician link, beside its line of sight
_KNOTS_PER_TURN = 64  # a chord then strays from its arc by (pi / 64)^2 / 2, which is -58 dB
_LONGEST_KNOT_SAMPLES = 1024
_LANE_TIMES = np.arange(2 * WIDTH, dtype=np.float32) // 2

SPARE = np.zeros(WIDTH, np.complex64)  # after a stream's samples, so that a kernel can take them eight at a time
Rays = NDArray[np.complex128]


@dataclass(frozen=True)
class Propagation:
    """What the direct link is drawn from, and with it each tag's two links."""

    path_gains_db: tuple[float, ...] = (0.0, -9.0, -15.0)  # these cannot sum to a deep fade
    path_delays_s: tuple[float, ...] | None = None  # a sixteenth of the CP apart, in whole samples, unless given
    fading: str = "none"  # none: each path keeps its size; rayleigh: each is complex Gaussian
    doppler_hz: float = 0.0  # the largest Doppler shift; at 0 the channel stands still
    k_factor_db: float | None = None  # Rician: a steady line of sight beside the first path, over all that fade
    to_tag: "Propagation | None" = None  # like the direct link unless given
    from_tag: "Propagation | None" = None  # one path, which fades like the direct link, unless given

    def __post_init__(self) -> None:
        if self.fading not in FADINGS:
            raise ValueError(f"fading must be {' or '.join(FADINGS)}, not {self.fading!r}")
        if self.k_factor_db is not None and self.fading == "none":
            raise ValueError("k_factor_db needs paths that fade")
        if not self.path_gains_db:
            raise ValueError("path_gains_db needs at least one path")
        if self.path_delays_s is not None and len(self.path_delays_s) != len(self.path_gains_db):
            raise ValueError("path_delays_s needs one delay for each of path_gains_db")

    @property
    def tag_links(self) -> tuple["Propagation", "Propagation"]:
        """(to a tag, from it)."""
        one_path = Propagation((0.0,), None, self.fading, self.doppler_hz, self.k_factor_db)
        return self.to_tag or self, self.from_tag or one_path

    def path_delays(self, waveform: Waveform) -> Doubles:
        """[path], in samples. Without oversampling there is no room to interpolate, so they are whole."""
        if self.path_delays_s is None:
            return np.round(np.arange(len(self.path_gains_db)) * waveform.cp_samples / 16)
        delays = np.array(self.path_delays_s) * waveform.sample_rate_hz
        return delays if waveform.oversampling > 1 else np.round(delays)

    def delay_samples(self, waveform: Waveform) -> Indices:
        """[tap]: the whole delays through which the paths are emulated."""
        return taps_for(self.path_delays(waveform))


@dataclass(frozen=True, eq=False)
class Paths:
    """One link. Each tap's gain is a sum of rays that turn at their own Doppler shifts."""

    delays: Indices  # [tap], in samples
    rays: Rays  # [tap, ray]
    turns_per_sample: Doubles  # [ray]
    line_of_sight: bool  # ray 0 is one

    @cached_property
    def still(self) -> bool:
        return not self.turns_per_sample.any()

    def gains(self, samples: Indices) -> Samples:
        """[time, tap], at these sample indices."""
        if self.still:
            return self.rays.sum(1).astype(np.complex64)[None].repeat(len(samples), 0)
        return self.sum_rays(np.multiply.outer(samples, self.turns_per_sample))

    def still_gains(self, delays: Indices) -> Samples | None:
        """The link as gains on these rising delays. None if it moves, or needs others."""
        if not self.still or not set(self.delays.tolist()) <= set(delays.tolist()):
            return None
        gains = np.zeros(len(delays), np.complex64)
        gains[delays.searchsorted(self.delays)] = self.rays.sum(1)
        return gains

    def sum_rays(self, turns: Doubles) -> Samples:
        """[time, tap], with the rays turned by `turns` [time, ray]."""
        expect_shape((len(turns), len(self.turns_per_sample)), turns=turns)
        out = np.empty((len(turns), len(self.delays)), np.complex64)
        _sum_rays(self._parts, turns, out)
        return out

    @cached_property
    def _parts(self) -> Floats:
        return np.array([self.rays.real, self.rays.imag], np.float32, order="C")


def draw_paths(waveform: Waveform, propagation: Propagation, rng: np.random.Generator) -> Paths:
    """A link whose power gain over the band is 1: exactly, or on average if it fades or moves."""
    taps, weights = _path_taps(waveform, propagation)
    paths = weights.shape[1]
    if propagation.k_factor_db is not None:
        rays, cosines = _rician_rays(waveform, propagation, rng)
    elif propagation.fading == "rayleigh":
        own = rng.standard_normal((paths, 2 * _PATH_RAYS)).view(np.complex128) / np.sqrt(2 * _PATH_RAYS)
        rays = (weights[:, :, None] * own).reshape(len(taps), -1)
        cosines = np.cos(2 * np.pi * rng.random(own.size))
    else:
        rays = weights * np.exp(2j * np.pi * rng.random(paths))
        if not propagation.doppler_hz:
            rays /= np.sqrt(np.mean(np.abs(response(waveform, taps, rays.sum(1))) ** 2))
        cosines = np.cos(2 * np.pi * rng.random(paths))
    line_of_sight = propagation.k_factor_db is not None or propagation.fading == "none"
    return Paths(taps, rays, propagation.doppler_hz * cosines / waveform.sample_rate_hz, line_of_sight)


@lru_cache(maxsize=16)
def _path_taps(waveform: Waveform, propagation: Propagation) -> tuple[Indices, Doubles]:
    """The taps, and [tap, path] what each path puts on them. The paths' powers sum to 1."""
    taps, sizes = propagation.delay_samples(waveform), 10 ** (np.array(propagation.path_gains_db) / 20)
    return taps, tap_weights(waveform, propagation.path_delays(waveform), taps) * sizes / np.linalg.norm(sizes)


def _rician_rays(waveform: Waveform, propagation: Propagation, rng: np.random.Generator) -> tuple[Rays, Doubles]:
    """([tap, ray], the cosine of each ray's angle), with the line of sight first.

    The paths share their Doppler shifts, so that many cost no more than one. The angles are evenly spread and the
    power is set, so a single draw has Clarke's autocorrelation and the right K factor.
    """
    taps, weights = _path_taps(waveform, propagation)
    scattered = weights @ np.exp(2j * np.pi * rng.random((weights.shape[1], _LINK_RAYS)))
    scattered /= np.sqrt(np.mean(np.abs(response(waveform, taps, scattered)) ** 2) * _LINK_RAYS)
    steady = tap_weights(waveform, propagation.path_delays(waveform)[:1], taps) * np.exp(2j * np.pi * rng.random())
    k_factor = 10 ** ((propagation.k_factor_db or 0) / 10)
    rays = np.hstack([steady * np.sqrt(k_factor), scattered]) / np.sqrt(1 + k_factor)
    return rays, np.append(0, np.cos(np.pi * (np.arange(_LINK_RAYS) + rng.random()) / _LINK_RAYS))


@kernel
def _sum_rays(parts: Floats, turns: Doubles, out: Samples) -> None:
    """`parts` is [real or imaginary, tap, ray]."""
    count = turns.shape[1]
    cosines, sines = np.empty(count, np.float32), np.empty(count, np.float32)
    for time in range(len(out)):
        for ray in range(count):
            cosines[ray], sines[ray] = cos_sin(np.float32(turns[time, ray] - np.floor(turns[time, ray])))
        for tap in range(out.shape[1]):
            real, imag = np.float32(0), np.float32(0)
            for ray in range(count):
                real += parts[0, tap, ray] * cosines[ray] - parts[1, tap, ray] * sines[ray]
                imag += parts[0, tap, ray] * sines[ray] + parts[1, tap, ray] * cosines[ray]
            out[time, tap] = complex(real, imag)


class Multipath:
    """Passes a stream through `paths`."""

    def __init__(self, paths: Paths) -> None:
        self._paths = paths
        # Moving gains are exact this far apart, and straight between.
        fastest = _KNOTS_PER_TURN * float(np.abs(paths.turns_per_sample).max())
        self._knot_samples = max(1, int(1 / max(fastest, 1 / _LONGEST_KNOT_SAMPLES)))
        self._still_gains = paths.gains(np.zeros(2, np.int64)) if paths.still else None
        self._history = np.zeros(int(paths.delays.max()), np.complex64)
        self._lags = len(self._history) - paths.delays
        self._sample = 0

    def process(self, chunk: Samples) -> Samples:
        held = np.concatenate([self._history, chunk, SPARE], dtype=np.complex64)
        if (gains := self._still_gains) is None:
            apart = self._knot_samples
            first_knot, skipped = divmod(self._sample, apart)
            gains = self._paths.gains(apart * (first_knot + np.arange((skipped + len(chunk)) // apart + 2)))
        else:
            apart, skipped = len(chunk) + 1, 0
        parts, out = gains.view(np.float32), np.empty(len(chunk) + len(SPARE), np.complex64)
        slopes = (parts[1:] - parts[:-1]) / np.float32(apart)
        _add_paths(held.view(np.float32), self._lags, parts, slopes, apart, skipped, out.view(np.float32))
        self._history = held[len(chunk) : -len(SPARE)].copy()
        self._sample += len(chunk)
        return out[: len(chunk)]


@kernel
def _add_paths(
    held: Floats, lags: Indices, gains: Floats, slopes: Floats, knot_samples: int, skipped: int, out: Floats
) -> None:
    for knot in range(len(slopes)):
        origin, gain, slope, moves = knot * knot_samples - skipped, gains[knot], slopes[knot], False
        for part in range(len(slope)):
            moves |= slope[part] != 0
        # The last vector may overshoot the knot. The next stretch overwrites that.
        for first in range(max(origin, 0), min(origin + knot_samples, len(out) // 2 - WIDTH), WIDTH):
            low, high = weigh(held, first, lags, gain)
            if moves:
                low_slope, high_slope = weigh(held, first, lags, slope)
                low += low_slope * (load(_LANE_TIMES, 0) + (first - origin))
                high += high_slope * (load(_LANE_TIMES, WIDTH) + (first - origin))
            store(out, 2 * first, low)
            store(out, 2 * first + WIDTH, high)
