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
from dsp.compiled.kernel import Doubles, Flags, Floats, Indices, Samples, expect_shape, kernel, subroutine
from dsp.compiled.simd import WIDTH, fill, load, prefetch, store

_ONE = 2.0**22  # so w_p resolves 132 dB under the direct link, and holds 54 dB over it
_OUTSIDE = "a switch edge lies outside the samples that are still to be rendered, or has no state"

Tallies = NDArray[np.int32]


class Ring(NamedTuple):
    """The changes of w_p that are still to be rendered. Sample n is in row n modulo the length, a power of 2."""

    differences: Tallies  # [sample, lane]
    touched: Flags  # [sample], there may be a difference
    now: int  # the next sample to render
    horizon_samples: int  # how far past it an edge may lie


class _Edges(NamedTuple):
    """Each is [edge]."""

    rows: Tallies  # of the ring
    fractions: Floats  # of that row's sample, which lies before the edge
    places: Floats  # in samples, from about the first edge
    states: Indices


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
        self._second: tuple[Tallies, Flags] | None = None
        self._sums = np.zeros(lanes, np.int32)
        self.held = np.zeros((tags, lanes), np.float32)  # each tag's part of w_p after its last edge

    @property
    def ring(self) -> Ring:
        return Ring(self._differences, self._touched, self.sample, self._horizon_samples)

    @property
    def second_ring(self) -> Ring:
        """For another thread to add edges to, while `ring` is in use. The sums are exact, so the result is the same."""
        if self._second is None:
            self._second = _aligned_zeros(*self._differences.shape), np.zeros_like(self._touched)
        return Ring(*self._second, self.sample, self._horizon_samples)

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
        if self._second:
            (differences, touched), size = self._second, len(self._touched)
            head = self.sample % size
            for rows in slice(head, head + len(out)), slice(0, max(0, head + len(out) - size)):
                self._differences[rows] += differences[rows]
                self._touched[rows] |= touched[rows]
                differences[rows], touched[rows] = 0, False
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
    """The work of `Renderer.add`, for one edge or more. `gains` is a `Knots.lanes`, and `held` a row of its `held`."""
    edges, lanes, last_knot = _split_times(times, states, len(reflections), ring), len(held), len(gains) - 1
    lines = np.empty((len(reflections), 2, WIDTH), np.float32)
    for lane in range(0, lanes, WIDTH):
        first = 0
        while first < len(times):  # up to the next knot, the gains are on one line
            gain, slope, stop = load(gains, lane), fill(0.0), len(times)
            if last_knot and knots_per_sample:
                place = max(0.0, (times[first] - first_knot_sample) * knots_per_sample)
                knot = min(int(place), last_knot - 1)
                gain = load(gains, knot * lanes + lane)
                slope = load(gains, (knot + 1) * lanes + lane) - gain
                gain, slope, stop = gain + slope * (place - knot), slope * knots_per_sample, first + 1
                end = first_knot_sample + (knot + 1) / knots_per_sample if knot < last_knot - 1 else np.inf
                while stop < len(times) and times[np.uint64(stop)] < end:
                    stop += 1
            for state in range(len(reflections)):
                real, imag = reflections[state].real, reflections[state].imag
                store(lines, 2 * state * WIDTH, gain * real + times_j(gain) * imag)
                store(lines, (2 * state + 1) * WIDTH, slope * real + times_j(slope) * imag)
            _scatter(edges, first, stop, lines, held, lane, ring.differences, ring.touched)
            first = stop


@subroutine
def _split_times(times: Doubles, states: Indices, state_count: int, ring: Ring) -> _Edges:
    """A loop of its own, which is vectorised."""
    count, wrap, origin, outside = len(times), np.int32(len(ring.touched) - 1), np.floor(times[0] + 0.5), 0
    edges = _Edges(np.empty(count, np.int32), np.empty(count, np.float32), np.empty(count, np.float32), states)
    earliest, latest = ring.now - origin, ring.now + ring.horizon_samples + 1 - origin
    first_row = np.int32(int(origin) & wrap)
    for edge in range(count):
        place = times[edge] + 0.5 - origin
        outside += not ((place >= earliest) & (place < latest) & (states[edge] >= 0) & (states[edge] < state_count))
        whole = np.floor(place)
        edges.rows[edge] = (first_row + np.int32(whole)) & wrap
        edges.fractions[edge], edges.places[edge] = place - whole, place
    if outside:
        raise ValueError(_OUTSIDE)
    return edges


@subroutine
def _scatter(
    edges: _Edges, first: int, stop: int, lines: Floats, held: Floats, lane: int, differences: Tallies, touched: Flags
) -> None:
    """`lines` is [state, (value at the first edge, slope), lane]."""
    wrap, lanes = len(touched) - 1, differences.shape[1]
    before, first_place = load(held, lane), edges.places[first]
    for edge in range(np.uint64(first), np.uint64(stop)):
        at, row = 2 * WIDTH * edges.states[edge], np.int64(edges.rows[edge])
        after = load(lines, at) + load(lines, at + WIDTH) * (edges.places[edge] - first_place)
        between = after + (before - after) * edges.fractions[edge]
        tally(differences, row * lanes + lane, between, before)
        tally(differences, ((row + 1) & wrap) * lanes + lane, after, between)
        touched[np.uint64(row)] = touched[np.uint64((row + 1) & wrap)] = True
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
