"""Turns the switch edges of any number of tags into their summed echo.

echo[n] = sum_p w_p[n] x[n - d_p], where w_p[n] is the sum over tags of reflection times the gain of path p.
w_p only changes at edges, so each edge goes into an array of differences, and one running sum serves all tags.
The differences are integers: they add up to the same in any order, and to exactly 0 when every tag absorbs.
Each is real + 2^32 imag in one int64, so that one addition serves both parts.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dsp.compiled.kernel import Doubles, Floats, Indices, Samples, expect_shape, kernel

_ONE = 2.0**22  # so w_p resolves 132 dB under the direct link, and holds 54 dB over it
_TILE_SAMPLES = 1024


class Renderer:
    """Sample n takes the mean reflection from n - 1/2 to n + 1/2, so an edge may fall anywhere between samples."""

    def __init__(self, delays: Indices, tags: int, horizon_samples: int) -> None:
        """`delays` is [path], in samples. An edge may lie up to `horizon_samples` past the next sample to render."""
        self.sample = 0
        self._delays, self._longest_delay = delays, int(delays.max())
        self._ring = np.zeros((len(delays), horizon_samples + 2), np.int64)
        self._sums = np.zeros(len(delays), np.int64)
        self._held = np.zeros((tags, len(delays), 2), np.int64)

    def add(
        self,
        tag: int,
        times: Doubles,
        states: Indices,
        reflections: NDArray[np.complex128],
        gains: Samples,
        transition_samples: float = 0.0,
    ) -> None:
        """Add a tag's next edges. Before the first, it is in the last state of `reflections`.

        Args:
            times: [edge], in samples, none before `sample - 1/2`.
            states: [edge], the index into `reflections` from that time on.
            gains: [knot, path], at even steps from the first edge to the last; one knot if they stand still.
        """
        expect_shape(times.shape, states=states)
        expect_shape((len(gains) or 1, len(self._delays)), gains=gains)
        if not len(times):
            return
        if transition_samples:
            times, reflections = _in_small_steps(times, reflections[states], reflections[-1], transition_samples)
            states = np.arange(len(times))
        if not _add_edges(times, states, reflections, gains, self.sample, self._held[tag], self._ring):
            raise ValueError("a switch edge lies outside the samples that are still to be rendered, or has no state")

    def render(self, incident: Samples, out: Samples) -> None:
        """Fill `out` with the next samples. `incident` holds them too, after `max(delays)` earlier ones."""
        expect_shape((self._longest_delay + len(out),), incident=incident)
        _render(incident.view(np.float32), self._delays, self.sample, self._ring, self._sums, out.view(np.float32))
        self.sample += len(out)


def _in_small_steps(
    times: Doubles, values: NDArray[np.complex128], first: complex, transition_samples: float
) -> tuple[Doubles, NDArray[np.complex128]]:
    """A slow switch moves from each value to the next in a straight line: here, in at least two steps a sample."""
    parts = math.ceil(2 * transition_samples)
    changes = np.diff(values, prepend=first)
    part_times = times[:, None] + transition_samples * (np.arange(parts) + 0.5) / parts
    part_values = values[:, None] - changes[:, None] * np.arange(parts)[::-1] / parts
    return part_times.ravel(), part_values.ravel()


@kernel
def _add_edges(
    times: Doubles,
    states: Indices,
    reflections: NDArray[np.complex128],
    gains: Samples,
    now: int,
    held: Indices,
    ring: Indices,
) -> bool:
    size, last_knot = ring.shape[1], len(gains) - 1
    knots_per_sample = last_knot / max(times[-1] - times[0], 1.0)
    head = now % size
    for path in range(len(ring)):
        row, held_real, held_imag = ring[path], held[path, 0], held[path, 1]
        gain = gains[0, path] * _ONE
        for edge in range(len(times)):
            ahead = times[edge] - (now - 0.5)
            if not 0 <= ahead < size - 1 or not 0 <= states[edge] < len(reflections):
                return False
            if last_knot:
                place = max(0.0, (times[edge] - times[0]) * knots_per_sample)
                knot = min(int(place), last_knot - 1)
                gain = (gains[knot, path] + (place - knot) * (gains[knot + 1, path] - gains[knot, path])) * _ONE
            weight = reflections[np.uint64(states[edge])] * gain
            real, imag = int(weight.real) - held_real, int(weight.imag) - held_imag
            held_real, held_imag = held_real + real, held_imag + imag
            whole = int(ahead)
            late = int((ahead - whole) * 2**24)
            deferred = (real * late >> 24) + ((imag * late >> 24) << 32)
            first = head + whole if head + whole < size else head + whole - size
            row[np.uint64(first)] += real + (imag << 32) - deferred
            row[np.uint64(first + 1 if first + 1 < size else 0)] += deferred
        held[path, 0], held[path, 1] = held_real, held_imag
    return True


@kernel
def _render(incident: Floats, delays: Indices, now: int, ring: Indices, sums: Indices, out: Floats) -> None:
    count, size = len(out) // 2, ring.shape[1]
    scale = np.float32(1 / _ONE)
    weights = np.empty(_TILE_SAMPLES, np.int64)
    done = 0
    while done < count:
        head = (now + done) % size
        tile = min(_TILE_SAMPLES, count - done, size - head)
        target = out[2 * done :]
        target[: 2 * tile] = 0
        for path in range(len(delays)):
            differences, total = ring[path, head:], sums[path]
            for n in range(tile):
                total += differences[n]
                weights[n], differences[n] = total, 0
            sums[path] = total
            source = incident[len(incident) - len(out) + 2 * (done - delays[path]) :]
            for n in range(tile):
                real = np.float32(np.int32(weights[n])) * scale
                imag = np.float32(np.int32((weights[n] + 2**31) >> 32)) * scale
                target[2 * n] += real * source[2 * n] - imag * source[2 * n + 1]
                target[2 * n + 1] += real * source[2 * n + 1] + imag * source[2 * n]
        done += tile
