"""The tags of one shift. Their codes keep them apart, so all of them are fitted at once.

A tag's cell is `amplitude[block] * shape[carrier]`. The amplitude holds its symbol and its path's phase, and is free in
each block. The shape is its channel across the band: the first principal component of its cells, learnt as they come.
So nothing here needs a tag's modulation, or where its packets start.
"""

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Flags, Floats, Indices, Samples, kernel
from dsp.compiled.trig import power, scaled
from dsp.receiver.tags.coherent.cells import carrier_weights, gather, inner, matched_filters, subtract
from dsp.waveform.numerology import Waveform

_LEAST_FLOOR = 1e-14
_SMOOTHING = 0.2  # the noise that the smoother assumes, against a channel of power 1
_EVIDENCE_MEMORY_BLOCKS = 600
# Evidence is Es/N0 summed over blocks. A shape of D dimensions that rests on E of it loses D / 2E of the tag's power.
_LEAST_EVIDENCE, _MOST_EVIDENCE = 4.0, 50.0  # for each dimension
_FEWEST_BLOCKS = 12  # behind a strong tag's shape
_POWER_MEMORY_BLOCKS = 16


class ShiftGroup:
    """
    Attributes:
        shapes: [tag, carrier], of mean power 1 where the echo is in the band.
        power: [tag], the recent mean of |amplitude|^2.
        amplitudes: [block, tag], what has been taken from the nulls.
        matched: [block, tag], each cell's multiple of its shape, with the other tags taken out.
        noise: [block, tag], the power of the error in `matched`.
        cells: [block, tag, carrier], behind `matched`.
        level: [block], the noise power in a cell, on a null of weight 1.
        null_noise: [carrier], the quiet cells' noise against their blocks' level, summed over `quiet_cells` cells.
    """

    def __init__(self, waveform: Waveform, shift: int, codes: Indices, on_off: Flags | None = None) -> None:
        self.shift, self.codes = shift, codes
        self.on_off = np.zeros(len(codes), np.bool_) if on_off is None else on_off
        self._code_length, self._active = waveform.code_length, waveform.active.astype(np.float32)
        self.heard = carrier_weights(self._active, self._active, shift)  # [carrier], 1 if its echo is on a null
        if self.heard.sum() < 2:
            raise ValueError(f"a shift of {shift} leaves the band of {waveform.fft_size} subcarriers")
        # Paths lie within half a CP of the direct link's, and most of them much nearer.
        apart = (waveform.carriers[:, None] - waveform.carriers) * waveform.cp_length / waveform.fft_size
        self._likeness = (np.sinc(apart) + np.sinc(apart / 4)) / 2
        self._smoothed_for = np.zeros_like(self._active)
        self.shapes = np.ones((len(codes), len(self._active)), np.complex64)
        self.power = np.zeros(len(codes), np.float32)
        self._evidence = np.zeros(len(codes), np.float32)

    def begin(self, blocks: int, null_weights: Floats) -> None:
        """Start on a frame, from which nothing has been taken yet."""
        shape = blocks, len(self.codes)
        self.weights = carrier_weights(null_weights, self._active, self.shift)
        self.filters, self._gains = matched_filters(self.shapes, self.weights)
        self.amplitudes, self.matched = np.zeros(shape, np.complex64), np.empty(shape, np.complex64)
        self.cells = np.empty((*shape, len(self.weights)), np.complex64)
        self.level, self.null_noise = np.empty(blocks, np.float32), np.empty_like(self.weights)

    def fit(self, rest: Samples, data: Samples, scratch: Samples) -> float:
        """Fit the amplitudes again, and take their change from `rest`. Return its power over the noise on a null."""
        gather(rest, data, self.shift, scratch)
        self.quiet_cells = _match(
            scratch, self.codes, self.shapes, self.filters, self.weights, self.amplitudes,
            self.matched, self.cells, self.level, self.null_noise,
        )  # fmt: skip
        change = _refit(self.matched, self.level, self._gains, self.codes, self.shapes, self.amplitudes, scratch)
        subtract(scratch, data, self.shift, rest)
        return change

    def restore(self, rest: Samples, data: Samples, scratch: Samples) -> None:
        """Put these tags' wanted sidebands back into `rest`."""
        scratch.fill(0)
        scratch[:, self.codes] = -self.amplitudes[:, :, None] * self.shapes
        subtract(scratch, data, self.shift, rest)

    def learn(self, direct: Samples, phase_noise: float, crowding: float) -> None:
        """End the frame: set `noise`, and move the shapes towards the cells.

        Args:
            direct: [block or 1, carrier], the direct link, along which the phase noise lies.
            phase_noise: its power in a cell.
            crowding: the factor by which fitting the other shifts' tags has hidden noise from `level`.
        """
        if np.any(np.abs(self.weights - self._smoothed_for) > 0.3 * self.weights):
            self._make_smoother()
        self.noise, steps = _steps(
            self.cells, self.matched, self.shapes, self.filters, self._gains, self.level * np.float32(crowding),
            direct, phase_noise, self._dimensions, self._evidence, self.power,
        )  # fmt: skip
        shapes = self.shapes + steps @ self._smoother
        self.shapes = shapes / np.sqrt((shapes.real**2 + shapes.imag**2) @ self.heard / self.heard.sum())[:, None]

    def _make_smoother(self) -> None:
        """The Wiener filter across the band. It also reaches the carriers whose wanted sideband is not heard."""
        weighted = self._likeness * self.weights
        smoother = np.linalg.solve(weighted + _SMOOTHING * np.eye(len(weighted)), weighted)
        self._smoother, self._dimensions = smoother.T.astype(np.complex64), float(np.trace(smoother))
        self._smoothed_for = self.weights


@kernel
def _match(
    rest: Samples,
    codes: Indices,
    shapes: Samples,
    filters: Samples,
    weights: Floats,
    amplitudes: Samples,
    matched: Samples,
    cells: Samples,
    level: Floats,
    null_noise: Floats,
) -> int:
    """Fill the last four from `rest`, [block, code, carrier], which is used up. Return the number of quiet cells.

    The floor is what is left of each cell beside its tag's shape, so it needs no silent code. A cell that stands out
    from the median holds a tag that is not listened to, or not yet learnt.
    """
    blocks, code_length, carriers = rest.shape
    guard(cells.shape == (blocks, len(codes), carriers) and shapes.shape == filters.shape == cells.shape[1:])
    guard(amplitudes.shape == matched.shape == cells.shape[:2] and len(level) == blocks)
    guard(len(weights) == len(null_noise) == carriers)
    heard, quiet_cells = np.count_nonzero(weights), 0
    dof, powers = np.full(code_length, heard, np.float32), np.empty(code_length, np.float32)
    for code in codes:
        guard(0 <= code < code_length)
        dof[code] = heard - 1
    sums = np.empty(carriers, np.float32)
    null_noise[:] = 0
    for block in range(blocks):
        for tag, code in enumerate(codes):
            left, shape, cell, taken = rest[block, code], shapes[tag], cells[block, tag], amplitudes[block, tag]
            more = inner(left, filters[tag])
            matched[block, tag] = taken + more
            for k in range(carriers):
                cell[k] = left[k] + taken * shape[k]
            for k in range(carriers):
                left[k] -= more * shape[k]
        for code in range(code_length):
            left, total = rest[block, code], np.float32(0)
            for k in range(carriers):
                total += weights[k] * power(left[k])
            powers[code] = total / dof[code]
        limit, summed, quiet = _lower_median(powers) * (1 + 5 / np.sqrt(heard)), 0.0, 0
        sums[:] = 0
        for code in range(code_length):
            if powers[code] <= limit:
                left, summed, quiet = rest[block, code], summed + powers[code], quiet + 1
                for k in range(carriers):
                    sums[k] += power(left[k])
        level[block] = summed / max(quiet, 1) + _LEAST_FLOOR
        for k in range(carriers):
            null_noise[k] += sums[k] / level[block]
        quiet_cells += quiet
    return quiet_cells


@kernel
def _lower_median(values: Floats) -> np.float32:
    """Within a few percent, by bisection: numba's sort takes seconds to compile, and is slower on so few."""
    low, high = np.float32(_LEAST_FLOOR), np.float32(_LEAST_FLOOR)
    for value in values:
        high = max(high, value)
    for _ in range(10):
        middle, under = np.float32(np.sqrt(low) * np.sqrt(high)), 0
        for index in range(len(values)):
            under += values[index] <= middle
        low, high = (low, middle) if 2 * under >= len(values) else (middle, high)
    return high


@kernel
def _refit(
    matched: Samples, level: Floats, gains: Floats, codes: Indices, shapes: Samples, amplitudes: Samples, out: Samples
) -> float:
    """Shrink each matched value by its share of noise, so that a silent address takes little. `out` gets the change."""
    change = 0.0
    out[:] = 0
    for block in range(len(matched)):
        for tag, code in enumerate(codes):
            value, noise = matched[block, tag], level[block] * gains[tag]
            amplitude = scaled(value, np.float32(1 - noise / max(power(value), noise)))
            step, cell, shape = amplitude - amplitudes[block, tag], out[block, code], shapes[tag]
            amplitudes[block, tag] = amplitude
            change += power(step) / noise
            for k in range(len(shape)):
                cell[k] = step * shape[k]
    return change / out.size


@kernel
def _steps(
    cells: Samples,
    matched: Samples,
    shapes: Samples,
    filters: Samples,
    gains: Floats,
    level: Floats,
    direct: Samples,
    phase_noise: float,
    dimensions: float,
    evidence: Floats,
    powers: Floats,
) -> tuple[Floats, Samples]:
    """Return the noise in `matched`, and each shape's step by Oja's rule. Updates `evidence` and `powers`."""
    blocks, tags, carriers = cells.shape
    guard(direct.shape[1] == carriers and len(direct) in (1, blocks))
    noise, steps = np.empty((blocks, tags), np.float32), np.zeros((tags, carriers), np.complex64)
    for tag in range(tags):
        shape, step = shapes[tag], steps[tag]
        snr, heard, along_shape, overlap = 0.0, 0.0, np.complex64(0), np.complex64(0)
        for block in range(blocks):
            cell, value, link = cells[block, tag], matched[block, tag], direct[block % len(direct)]
            if block < len(direct):
                overlap = inner(link, filters[tag])
            noise[block, tag] = level[block] * gains[tag] + phase_noise * power(overlap)
            share = np.float32(1) / noise[block, tag]
            # Phase noise would pull a weak tag's shape towards the direct link, so its mean pull is taken off.
            pull, bias = scaled(value.conjugate(), share), scaled(overlap.conjugate(), np.float32(phase_noise * share))
            for k in range(carriers):
                step[k] += cell[k] * pull - link[k] * bias
            along_shape += value * pull - overlap * bias
            snr, heard = snr + power(value) * share / blocks, heard + power(value) / blocks
        kept = evidence[tag] * (1 - blocks / _EVIDENCE_MEMORY_BLOCKS) + blocks * (snr - 1)
        most = max(_MOST_EVIDENCE * dimensions, _FEWEST_BLOCKS * snr)
        evidence[tag] = max(min(kept, most), _LEAST_EVIDENCE * dimensions, blocks * snr)
        for k in range(carriers):
            step[k] = scaled(step[k] - along_shape * shape[k], np.float32(1) / evidence[tag])
        powers[tag] = max(heard / 2, powers[tag] + (heard - powers[tag]) * min(1, blocks / _POWER_MEMORY_BLOCKS))
    return noise, steps
