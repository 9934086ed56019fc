"""Turns the switch edges of any number of tags into their summed echo.

echo[n] = sum_p w_p[n] x[n - d_p], where w_p[n] is the sum over tags of reflection times the gain of path p.
w_p only changes at edges, so each edge goes into an array of differences, and one running sum serves all tags.
The differences are integers: they add up to the same in any order, and to exactly 0 when every tag absorbs.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dsp.kernel import Doubles, Floats, Indices, Samples, kernel

_ONE = 2.0**40


class Renderer:
    """Sample n takes the mean reflection from n - 1/2 to n + 1/2, so an edge may fall anywhere between samples."""

    def __init__(self, delays: Indices, tags: int, horizon_samples: int) -> None:
        """`delays` is [path], in samples. An edge may lie up to `horizon_samples` past the next sample to render."""
        self.sample = 0
        self._delays = delays
        self._differences = np.zeros((horizon_samples + 2, 2 * len(delays)), np.int64)  # a ring
        self._sums = np.zeros(2 * len(delays), np.int64)
        self._held = np.zeros((tags, 2 * len(delays)), np.int64)

    def add(
        self,
        tag: int,
        times: Doubles,
        states: Indices,
        reflections: NDArray[np.complex128],
        gains: Samples,
        transition_samples: float = 0.0,
    ) -> None:
        """Add a tag's next edges.

        Args:
            times: [edge], in samples, none before `sample - 1/2`.
            states: [edge], the index into `reflections` from that time on.
            gains: [knot, path], at even steps from the first edge to the last; one knot if they stand still.
        """
        parts = 1 if transition_samples == 0 else 1 + math.ceil(2 * transition_samples)
        held, ring = self._held[tag], self._differences
        if not _add_edges(times, states, reflections, gains, transition_samples, parts, self.sample, held, ring):
            raise ValueError("a switch edge lies outside the samples that are still to be rendered")

    def render(self, incident: Samples, out: Samples) -> None:
        """Fill `out` with the next samples. `incident` holds them too, after `max(delays)` earlier ones."""
        lags = len(incident) - len(out) - self._delays
        _render(incident.view(np.float32), lags, self.sample, self._differences, self._sums, out.view(np.float32))
        self.sample += len(out)


@kernel
def _add_edges(
    times: Doubles,
    states: Indices,
    reflections: NDArray[np.complex128],
    gains: Samples,
    transition: float,
    parts: int,
    now: int,
    held: Indices,
    ring: Indices,
) -> bool:
    size, paths, knots = len(ring), gains.shape[1], len(gains)
    origin = now % size - now
    for edge in range(len(times)):
        before = reflections[states[max(edge - 1, 0)]]
        after = reflections[states[edge]]
        knot, past = 0, 0.0
        if knots > 1:
            place = max(0.0, (knots - 1) * (times[edge] - times[0]) / (times[-1] - times[0]))
            knot = min(int(place), knots - 2)
            past = place - knot
        if edge == 0:
            before = reflections[-1]
        for part in range(parts):
            # A slow switch moves in equal parts, spread over its transition.
            time = times[edge] + transition * (part + 0.5) / parts + 0.5
            sample = int(np.floor(time))
            if not now <= sample < now + size - 1:
                return False
            first = sample + origin if sample + origin < size else sample + origin - size
            second = first + 1 if first + 1 < size else 0
            late = time - sample
            value = (after + (before - after) * ((parts - 1 - part) / parts)) * _ONE
            for path in range(paths):
                gain = gains[knot, path] + 0j
                if knots > 1:
                    gain += past * (gains[knot + 1, path] - gain)
                weight = value * gain
                for lane, wanted in ((2 * path, np.int64(weight.real)), (2 * path + 1, np.int64(weight.imag))):
                    change = wanted - held[lane]
                    deferred = np.int64(change * late)
                    ring[first, lane] += change - deferred
                    ring[second, lane] += deferred
                    held[lane] = wanted
    return True


@kernel
def _render(incident: Floats, lags: Indices, now: int, ring: Indices, sums: Indices, out: Floats) -> None:
    out[:] = 0
    scale = np.float32(1 / _ONE)
    for path in range(len(lags)):
        source = incident[2 * lags[path] :]
        lane = np.uint64(2 * path)
        other = np.uint64(2 * path + 1)
        sum_real, sum_imag = sums[lane], sums[other]
        real, imag = np.float32(sum_real) * scale, np.float32(sum_imag) * scale
        place = now % len(ring)
        for n in range(len(out) // 2):
            row, i, q = np.uint64(place), np.uint64(2 * n), np.uint64(2 * n + 1)
            if ring[row, lane] | ring[row, other]:
                sum_real += ring[row, lane]
                sum_imag += ring[row, other]
                ring[row, lane] = ring[row, other] = 0
                real, imag = np.float32(sum_real) * scale, np.float32(sum_imag) * scale
            out[i] += real * source[i] - imag * source[q]
            out[q] += real * source[q] + imag * source[i]
            place = place + 1 if place + 1 < len(ring) else 0
        sums[lane], sums[other] = sum_real, sum_imag
