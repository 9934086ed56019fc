"""Turns the switch edges of any number of tags into their summed echo.

echo[n] = sum_p w_p[n] x[n - d_p], where w_p[n] is the sum over tags of reflection times the gain of path p.
w_p only changes at edges, so each edge goes into an array of differences, and one running sum serves all tags.
The differences are integers: they add up to the same in any order, and to exactly 0 when every tag absorbs.
One addition of eight lanes serves four paths.
"""

import math
from typing import NamedTuple

import numpy as np

from dsp.channel.paths import SPARE
from dsp.compiled.eight import WIDTH, fill, load, store
from dsp.compiled.interleaved import times_j, weigh
from dsp.compiled.kernel import Doubles, Floats, Indices, Record, Samples, expect_shape, kernel, record, subroutine
from dsp.compiled.pool import aligned_zeros
from dsp.compiled.simd import Lanes
from dsp.compiled.words import Words, load_words, store_words, to_floats, truncate

_ONE = 2.0**22  # so w_p resolves 132 dB under the direct link, and holds 54 dB over it
WINDOW = np.dtype([("first_sample", "f8"), ("per_sample", "f8"), ("last_knot", "i8")])


class Edges(NamedTuple):
    """Room for a tag's edges. Sample n reaches from n to n + 1 here, counted from an origin."""

    places: Floats  # [edge], in samples; precise enough for the gains
    cells: Words  # [edge], where in a group of the ring each one's sample starts
    fractions: Floats  # [edge], of that sample, before the edge
    states: Words  # [edge]
    lines: Floats  # [(value, slope), state, lane], to work in

    @classmethod
    def room_for(cls, edges: int, states: int) -> "Edges":
        places, cells, fractions, own = aligned_zeros((4, math.ceil(edges / WIDTH) * WIDTH), np.int32)
        lines = aligned_zeros((2, states, WIDTH), np.float32)
        return cls(places.view(np.float32), cells, fractions.view(np.float32), own, lines)


def _lanes(paths: int) -> int:
    return math.ceil(2 * paths / WIDTH) * WIDTH


class Knots:
    """The gains of a tag's paths at even steps in time, with straight lines between."""

    def __init__(self, gains: Samples, first_sample: float = 0.0, apart_samples: float = math.inf) -> None:
        """`gains` is [knot, path]: one knot if they stand still."""
        if gains.ndim != 2 or not gains.size:
            raise ValueError(f"gains must have the shape [knot, path], not {gains.shape}")
        self.paths, last_knot = gains.shape[1], len(gains) - 1
        self.window = record(WINDOW, first_sample=first_sample, per_sample=1 / apart_samples, last_knot=last_knot)
        self.last_sample = first_sample + last_knot * apart_samples if apart_samples < math.inf else math.inf
        lanes = np.zeros((len(gains), _lanes(self.paths)), np.float32)
        lanes.view(np.complex64)[:, : self.paths] = gains * _ONE
        self.lanes = lanes.reshape(len(gains), -1, WIDTH).swapaxes(0, 1).copy()  # [group, knot, lane]


class Renderer:
    """Sample n takes the mean reflection from n - 1/2 to n + 1/2, so an edge may fall anywhere between samples."""

    def __init__(self, delays: Indices, tags: int, horizon_samples: int) -> None:
        """`delays` is [path], in samples. An edge may lie up to `horizon_samples` past the next sample to render."""
        self.sample = 0
        self._longest_delay = int(delays.max())
        self._lags = self._longest_delay - delays
        self._horizon_samples = horizon_samples
        rows, lanes = 1 << (horizon_samples + 8).bit_length(), _lanes(len(delays))
        # [group of four paths, row, lane]: the differences that are still to be rendered. Sample n is in row n modulo
        # a power of 2. One more row takes what spills over into row 0.
        self.ring = aligned_zeros((lanes // WIDTH, rows + 1, WIDTH), np.int32)
        self._sums = np.zeros(lanes, np.int32)
        self.held = np.zeros((tags, lanes), np.int32)  # each tag's part of w_p after its last edge

    def check_times(self, times: Doubles) -> None:
        if not self.sample <= times.min() + 0.5 <= times.max() + 0.5 < self.sample + self._horizon_samples + 1:
            raise ValueError("a switch edge lies outside the samples that are still to be rendered")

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
        self.check_times(times)
        edges = Edges.room_for(len(times), len(reflections))
        _add_times(times, states, edges, reflections, gains.lanes, gains.window, self.held[tag], self.ring)

    def render(self, incident: Samples, out: Samples, direct: Samples | None = None) -> None:
        """Fill `out` with the next samples. `incident` holds them too, after `max(delays)` earlier ones.

        Both end with as many more as `SPARE` has, which count for nothing. `direct` is [path], and adds to w_p.
        """
        expect_shape((self._longest_delay + max(len(out), len(SPARE)),), incident=incident)
        steady = np.zeros((2, len(self._sums) // 2), np.complex64)
        if direct is not None:
            steady[0, : len(self._lags)] = direct
        earlier, gains, pairs = (each.view(np.float32) for each in (incident, steady, out))
        _render(earlier, self._lags, self.ring, self.ring.ravel().view(np.int64), self.sample, self._sums, gains, pairs)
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


@subroutine
def _add_edge(ring: Words, cell: int, fraction: float, before: Lanes, after: Lanes) -> Lanes:
    """Returns `after` in whole numbers, as `before` is."""
    change = truncate(after) - before
    late = truncate(to_floats(change) * fraction)
    store_words(ring, cell, load_words(ring, cell) + change - late)
    store_words(ring, cell + WIDTH, load_words(ring, cell + WIDTH) + late)
    return truncate(after)


@subroutine
def add_edges(
    edges: Edges,
    start: int,
    count: int,
    origin: int,
    reflections: Samples,
    gains: Floats,
    window: Record,
    held: Words,
    ring: Words,
) -> None:
    """`Renderer.add` for `edges[start:count]`. `gains` and `window` are a tag's `Knots`, and `held` is its row."""
    places, cells, fractions, states, lines = edges
    u, slopes = np.uint64, lines.shape[1] * WIDTH
    first_knot_place, moves = window.first_sample + 0.5 - origin, window.last_knot > 0
    for group in range(len(ring)):
        own, first_knot, before, first = ring[group], group * gains.shape[1], load_words(held, group * WIDTH), start
        while first < count:  # up to the next knot, the gains are on one line
            gain, slope, stop = load(gains, first_knot * WIDTH), fill(0.0), count
            if moves:
                place = (places[first] - first_knot_place) * window.per_sample
                knot = 0 if place < 0 else int(place) if place < window.last_knot else window.last_knot - 1
                gain = load(gains, (first_knot + knot) * WIDTH)
                slope = (load(gains, (first_knot + knot + 1) * WIDTH) - gain) * window.per_sample
                gain -= slope * (first_knot_place + knot / window.per_sample)
                end = first_knot_place + (knot + 1) / window.per_sample
                stop = count if places[count - 1] < end else first + 1
                while stop < count and places[u(stop)] < end:
                    stop += 1
            for state in range(len(reflections)):
                real, imag = reflections[state].real, reflections[state].imag
                store(lines, state * WIDTH, gain * real + times_j(gain) * imag)
                store(lines, slopes + state * WIDTH, slope * real + times_j(slope) * imag)
            # Four at a time is an eighth faster, if their cells are read before any is written to.
            rest = first if moves else stop - (stop - first & 3)
            for at in range(u(first), u(rest), u(4)):
                own_cells = cells[at], cells[at + u(1)], cells[at + u(2)], cells[at + u(3)]
                own_states = states[at], states[at + u(1)], states[at + u(2)], states[at + u(3)]
                for edge in range(4):
                    after = load(lines, WIDTH * own_states[edge])
                    before = _add_edge(own, own_cells[edge], fractions[at + u(edge)], before, after)
            for edge in range(u(rest), u(stop)):
                after = load(lines, WIDTH * states[edge]) + load(lines, slopes + WIDTH * states[edge]) * places[edge]
                before = _add_edge(own, cells[edge], fractions[edge], before, after)
            first = stop
        store_words(held, group * WIDTH, before)


@kernel
def _add_times(
    times: Doubles,
    states: Indices,
    edges: Edges,
    reflections: Samples,
    gains: Floats,
    window: Record,
    held: Words,
    ring: Words,
) -> None:
    origin = int(times[0])
    for edge in range(len(times)):
        if not 0 <= states[edge] < len(reflections):
            raise ValueError("a switch edge has no state")
        place = times[edge] + 0.5 - origin
        edges.places[edge], edges.fractions[edge], edges.states[edge] = place, place - np.floor(place), states[edge]
        edges.cells[edge] = (origin + int(np.floor(place)) & ring.shape[1] - 2) * WIDTH
    add_edges(edges, 0, len(times), origin, reflections, gains, window, held, ring)


@kernel
def _render(
    incident: Floats, lags: Indices, ring: Words, words: Indices, now: int, sums: Words, gains: Floats, out: Floats
) -> None:
    """`words` is the ring as 64-bit words, in which to look for the next difference. `gains` is [(steady, w), lane]."""
    count, groups, size, u = len(out) // 2 - WIDTH, len(ring), ring.shape[1] - 1, np.uint64
    for group in range(groups):
        for lane in range(WIDTH):
            ring[group, 0, lane], ring[group, size, lane] = ring[group, 0, lane] + ring[group, size, lane], 0
    done, head, steady, weights = 0, now & size - 1, gains[0], gains[1]
    while done < count:  # a run of equal weights. Its last vector may overshoot, which the next run overwrites.
        run = count - done if count - done < size - head else size - head
        for group in range(groups):
            for lane in range(WIDTH):
                at = u(group * WIDTH + lane)
                sums[at] += ring[u(group), u(head), lane]
                ring[u(group), u(head), lane] = 0
                weights[at] = np.float32(sums[at]) * np.float32(1 / _ONE) + steady[at]
            at, quiet = u(4 * (group * (size + 1) + head + 1)), 1
            while quiet < run and not words[at] | words[at + u(1)] | words[at + u(2)] | words[at + u(3)]:
                at, quiet = at + u(4), quiet + 1
            run = quiet
        for first in range(done, done + run, WIDTH):
            low, high = weigh(incident, first, lags, weights)
            store(out, 2 * first, low)
            store(out, 2 * first + WIDTH, high)
        done, head = done + run, head + run if head + run < size else 0
