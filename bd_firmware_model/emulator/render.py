"""Turns the switch edges of any number of tags into their summed echo.

echo[n] = sum_p w_p[n] x[n - d_p], where w_p[n] is the sum over tags of reflection times the gain of path p.
w_p only changes at edges, so each edge goes into an array of differences, and one running sum serves all tags.
The differences are integers: they add up to the same in any order, and to exactly 0 when every tag absorbs.
One addition of eight lanes serves four paths.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsp.channel.paths import SPARE
from dsp.compiled.interleaved import tally, times_j, weigh
from dsp.compiled.kernel import Doubles, Flags, Floats, Indices, Samples, expect_shape, kernel
from dsp.compiled.simd import WIDTH, load, prefetch, store

_ONE = 2.0**22  # so w_p resolves 132 dB under the direct link, and holds 54 dB over it
_AHEAD = 16  # prefetch the ring this many edges ahead: a frame of it does not fit the nearer CPU caches
_OUTSIDE = "a switch edge lies outside the samples that are still to be rendered, or has no state"

Tallies = NDArray[np.int32]


class Ring(NamedTuple):
    """The changes of w_p that are still to be rendered. Sample n is in row n modulo the length, a power of 2."""

    differences: Tallies  # [sample, lane]
    touched: Flags  # [sample], there may be a difference
    now: int  # the next sample to render
    horizon_samples: int  # how far past it an edge may lie


def _lanes(paths: int) -> int:
    return math.ceil(2 * paths / WIDTH) * WIDTH


def _aligned_zeros(rows: int, lanes: int) -> Tallies:
    """Aligned so that no vector of lanes straddles two cache lines."""
    memory = np.zeros(rows * lanes + WIDTH, np.int32)
    return memory[-memory.ctypes.data // memory.itemsize % WIDTH :][: rows * lanes].reshape(rows, lanes)


class Knots:
    """The gains of a tag's paths at even steps in time, with straight lines between."""

    def __init__(self, gains: Samples, first_sample: float = 0.0, apart_samples: float = math.inf) -> None:
        """`gains` is [knot, path]: one knot if they stand still."""
        if gains.ndim != 2 or not gains.size:
            raise ValueError(f"gains must have the shape [knot, path], not {gains.shape}")
        self.paths, self.first_sample, self.per_sample = gains.shape[1], float(first_sample), 1 / apart_samples
        self.last_sample = first_sample + (len(gains) - 1) * apart_samples if self.per_sample else math.inf
        self.lanes = np.zeros((len(gains), _lanes(self.paths)), np.float32)
        self.lanes.view(np.complex64)[:, : self.paths] = gains * _ONE


class Renderer:
    """Sample n takes the mean reflection from n - 1/2 to n + 1/2, so an edge may fall anywhere between samples."""

    def __init__(self, delays: Indices, tags: int, horizon_samples: int) -> None:
        """`delays` is [path], in samples. An edge may lie up to `horizon_samples` past the next sample to render."""
        self.sample = 0
        self._longest_delay = int(delays.max())
        self._lags = self._longest_delay - delays
        self._horizon_samples = horizon_samples
        rows, lanes = 1 << (horizon_samples + 8).bit_length(), _lanes(len(delays))
        self._differences, self._touched = _aligned_zeros(rows, lanes), np.zeros(rows, np.bool_)
        self._sums = np.zeros(lanes, np.int32)
        self.held = np.zeros((tags, lanes), np.float32)  # each tag's part of w_p after its last edge

    @property
    def ring(self) -> Ring:
        return Ring(self._differences, self._touched, self.sample, self._horizon_samples)

    def add(
        self,
        tag: int,
        times: Doubles,
        states: Indices,
        reflections: Samples,
        gains: Knots,
        transition_samples: float = 0.0,
    ) -> None:
        """Add a tag's next edges. Before the first, it is in the last state of `reflections`.

        Args:
            times: [edge], in samples, none before `sample - 1/2`.
            states: [edge], the index into `reflections` from that time on.
        """
        if states.shape != times.shape or gains.paths != len(self._lags):
            raise ValueError("states must have the shape of times, and gains that of the delays")
        if not len(times):
            return
        if transition_samples:
            times, reflections = _in_small_steps(times, reflections[states], reflections[-1], transition_samples)
            states = np.arange(len(times))
        add_edges(
            times, states, reflections, gains.lanes, gains.first_sample, gains.per_sample, self.held[tag], self.ring
        )

    def render(self, incident: Samples, out: Samples, direct: Samples | None = None) -> None:
        """Fill `out` with the next samples. `incident` holds them too, after `max(delays)` earlier ones.

        Both end with as many more as `SPARE` has, which count for nothing. `direct` is [path], and adds to w_p.
        """
        expect_shape((self._longest_delay + max(len(out), len(SPARE)),), incident=incident)
        steady = np.zeros(len(self._lags), np.complex64)
        if direct is not None:
            steady[:] = direct
        pairs, eights = np.float32, self._touched.view(np.int64)
        _render(incident.view(pairs), self._lags, self.ring, eights, self._sums, steady.view(pairs), out.view(pairs))
        self.sample += len(out) - len(SPARE)


def _in_small_steps(
    times: Doubles, values: Samples, first: complex, transition_samples: float
) -> tuple[Doubles, Samples]:
    """A slow switch moves from each value to the next in a straight line: here, in at least two steps a sample."""
    parts = math.ceil(2 * transition_samples)
    changes = np.diff(values, prepend=first)
    part_times = times[:, None] + transition_samples * (np.arange(parts) + 0.5) / parts
    part_values = values[:, None] - changes[:, None] * np.arange(parts)[::-1] / parts
    return part_times.ravel(), part_values.astype(np.complex64).ravel()


@kernel
def add_edges(
    times: Doubles,
    states: Indices,
    reflections: Samples,
    gains: Floats,
    first_knot_sample: float,
    knots_per_sample: float,
    held: Floats,
    ring: Ring,
) -> None:
    """The work of `Renderer.add`, for kernels too. `gains` is a `Knots.lanes`, and `held` a row of its `held`."""
    differences, touched, last_knot = ring.differences, ring.touched, len(gains) - 1
    wrap, lanes = len(differences) - 1, differences.shape[1]
    earliest, latest = float(ring.now), float(ring.now + ring.horizon_samples + 1)
    for lane in range(0, lanes, WIDTH):
        before, gain = load(held, lane), load(gains, lane)
        for edge in range(len(times)):
            time, state = times[edge] + 0.5, np.uint64(states[edge])
            if not (time >= earliest and time < latest and state < np.uint64(len(reflections))):
                raise ValueError(_OUTSIDE)
            upcoming = int(times[np.uint64(min(edge + _AHEAD, len(times) - 1))])
            prefetch(differences, (upcoming & wrap) * lanes + lane + WIDTH)
            if last_knot and knots_per_sample:
                place = max(0.0, (times[edge] - first_knot_sample) * knots_per_sample)
                knot = min(int(place), last_knot - 1)
                gain = load(gains, knot * lanes + lane)
                gain += (load(gains, (knot + 1) * lanes + lane) - gain) * (place - knot)
            after = gain * reflections[state].real + times_j(gain) * reflections[state].imag
            whole = np.floor(time)
            between = after + (before - after) * (time - whole)
            first, second = int(whole) & wrap, (int(whole) + 1) & wrap
            tally(differences, first * lanes + lane, between, before)
            tally(differences, second * lanes + lane, after, between)
            touched[np.uint64(first)] = touched[np.uint64(second)] = True
            before = after
        store(held, lane, before)


@kernel
def _render(
    incident: Floats, lags: Indices, ring: Ring, eights: Indices, sums: Tallies, steady: Floats, out: Floats
) -> None:
    """`eights` is `ring.touched` as 64-bit words, to skip eight untouched samples at a time."""
    differences, touched = ring.differences, ring.touched
    count, size = len(out) // 2 - WIDTH, len(differences)
    weights = np.empty(len(sums), np.float32)
    done, head = 0, ring.now % size
    while done < count:  # a run of equal weights. Its last vector may overshoot, which the next run overwrites.
        for lane in range(2 * len(lags)):
            sums[lane] += differences[np.uint64(head), lane]
            differences[np.uint64(head), lane] = 0
            weights[lane] = np.float32(sums[lane]) * np.float32(1 / _ONE) + steady[lane]
        touched[head], run, longest = False, 1, min(count - done, size - head)
        while run < longest and not touched[np.uint64(head + run)]:
            run += 1
            while (head + run) & 7 == 0 and run + 8 <= longest and not eights[np.uint64(head + run) >> np.uint64(3)]:
                run += 8
        prefetch(differences, (head + run) * len(sums))
        prefetch(differences, (head + run + 1) * len(sums))
        for first in range(done, done + run, WIDTH):
            low, high = weigh(incident, first, lags, weights)
            store(out, 2 * first, low)
            store(out, 2 * first + WIDTH, high)
        done, head = done + run, head + run if head + run < size else 0
