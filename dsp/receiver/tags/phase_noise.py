"""Whitens the one part of phase noise that the floor cannot show.

Phase noise at the subcarrier spacing moves the whole direct signal up by one subcarrier, just as a tag does. So it
lies along the direct channel, within the CP's delays, on every code. This stage measures its power, and shrinks that
one direction of the despread values until it is no noisier than the others.
"""

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Doubles, Flags, Floats, Indices, Record, Samples, kernel, record
from dsp.compiled.trig import power, scaled
from dsp.receiver.tags.despread import Sidebands, as_rows
from dsp.receiver.tags.detectors import Despread
from dsp.receiver.tags.floor import Floor

_GROUPS = 16  # of codes. The median over groups ignores the few that hold a tag too weak to be told from noise.
_MEMORY = 0.95  # for each frame that is studied
_QUIET_SNR = 3.0
_SETTLING_FRAMES, _REFRESH_FRAMES = 8, 4
_SIGNIFICANT = 9.0  # three standard deviations, squared
_STATE = np.dtype(
    [
        # For each group, two weighted estimates: the upper sideband's excess, and what both sidebands share.
        *((name, "f8", _GROUPS) for name in ("excess", "excess_weight", "shared", "shared_weight")),
        ("frames", "i8"),
        ("power", "f8"),  # of `a` in a cell
        ("covariance", "f8"),  # between the sidebands: the same for phase noise, and minus that for amplitude noise
    ]
)

Cells = tuple[Samples, Samples, Floats, Floats, Floats, Samples]  # upper, lower, its noise; level, profile; channel
Whitened = tuple[Samples, Samples, Floats, Doubles, Samples]  # the values as they were; then as in a `Despread`


class PhaseNoiseWhitener:
    def __init__(self) -> None:
        self.state = record(_STATE)

    def study(self, sidebands: Sidebands, floor: Floor, channel: Samples) -> None:
        study(self.state, _cells(sidebands, floor, channel), floor.snr, floor.usable)

    def whiten(
        self, sidebands: Sidebands, floor: Floor, channel: Samples, codes: Indices
    ) -> tuple[Indices, Samples, Despread]:
        """Return the usable blocks, their values on `codes` as they were, and the detector's input."""
        cells = _cells(sidebands, floor, channel)
        blocks = np.flatnonzero(floor.usable)
        out = blank((len(blocks), len(codes), sidebands.upper.shape[2]))
        shrink(cells, floor.dof, floor.usable, codes, self.state, out)
        return blocks, out[0], Despread(*out[1:])


def blank(shape: tuple[int, int, int]) -> Whitened:
    """Room for [block, tag, null]."""
    raw, values, noise = np.empty(shape, np.complex64), np.empty(shape, np.complex64), np.empty(shape, np.float32)
    return raw, values, noise, np.empty(shape[0]), np.empty(shape[:2], np.complex64)


def _cells(sidebands: Sidebands, floor: Floor, channel: Samples) -> Cells:
    return sidebands.upper, sidebands.lower, sidebands.lower_noise, floor.level, floor.profile, as_rows(channel)


@kernel
def _check(
    upper: Samples, lower: Samples, lower_noise: Floats, level: Floats, profile: Floats, channel: Samples
) -> None:
    blocks, codes, nulls = upper.shape
    guard(lower.shape == level.shape == (blocks, codes) and profile.shape == (blocks, nulls))
    guard(len(lower_noise) == blocks and channel.shape[1] == nulls and len(channel) in (1, blocks))


@kernel
def _matched_filter(profile: Floats, channel: Samples, matched: Samples) -> np.float32:
    """Fill `matched`, which gives a cell's multiple of the direct channel. Return its noise for a floor level of 1."""
    norm = np.float32(1e-20)
    for k in range(len(channel)):
        norm += power(channel[k]) / profile[k]
    for k in range(len(channel)):
        matched[k] = scaled(channel[k].conjugate(), np.float32(1) / (profile[k] * norm))
    return np.float32(1) / norm


@kernel
def _along(upper: Samples, block: int, code: int, matched: Samples) -> np.complex64:
    real, imag = np.float32(0), np.float32(0)
    for k in range(len(matched)):
        term = upper[block, code, k] * matched[k]
        real, imag = real + term.real, imag + term.imag
    return np.complex64(complex(real, imag))


@kernel
def study(state: Record, cells: Cells, snr: Floats, usable: Flags) -> None:
    """Measure the phase noise in a frame's tag-free cells. Each is weighted by the inverse of its variance."""
    upper, lower, lower_noise, level, profile, channel = cells
    _check(upper, lower, lower_noise, level, profile, channel)
    guard(snr.shape == level.shape and len(usable) == len(upper))
    excess, excess_weight, shared, shared_weight = state.excess, state.excess_weight, state.shared, state.shared_weight
    for group in range(_GROUPS):
        excess[group], excess_weight[group] = _MEMORY * excess[group], _MEMORY * excess_weight[group]
        shared[group], shared_weight[group] = _MEMORY * shared[group], _MEMORY * shared_weight[group]
    matched = np.empty_like(channel[0])
    for block in range(len(upper)):
        unit_noise = _matched_filter(profile[block], channel[block % len(channel)], matched)
        for code in range(1, upper.shape[1]):  # the direct signal leaks into code 0
            if usable[block] and snr[block, code] < _QUIET_SNR:
                along = _along(upper, block, code, matched)
                noise, group = np.float64(level[block, code] * unit_noise), code % _GROUPS
                weight = 2 / (noise * (lower_noise[block] + 1e-3 * noise))
                excess[group] += (power(along) - noise) / noise**2
                excess_weight[group] += 1 / noise**2
                shared[group] += (along * lower[block, code].conjugate()).real * weight
                shared_weight[group] += weight
    if state.frames < _SETTLING_FRAMES or state.frames % _REFRESH_FRAMES == 0:
        _refresh(state)
    state.frames += 1


@kernel
def _refresh(state: Record) -> None:
    excess, shared, count, weight = np.empty(_GROUPS), np.empty(_GROUPS), 0, 0.0
    for group in range(_GROUPS):
        if state.excess_weight[group] > 0:
            excess[count] = state.excess[group] / state.excess_weight[group]
            shared[count] = state.shared[group] / state.shared_weight[group]
            count, weight = count + 1, weight + state.shared_weight[group]
    if not count:
        return
    in_upper, in_both, variance = _median(excess[:count]), _median(shared[:count]), 1 / weight
    # Weak four-state tags on most codes raise the first, but never the second. They do scatter it, though.
    if count >= _GROUPS // 2:
        for group in range(count):
            shared[group] = abs(shared[group] - in_both)
        spread = 1.48 * _median(shared[:count])  # a robust standard deviation
        variance = max(variance, np.pi / 2 * spread**2 / count)
    state.power = max(0.0, min(in_upper, abs(in_both))) if in_both**2 > _SIGNIFICANT * variance else 0.0
    state.covariance = min(max(in_both, -state.power), state.power)


@kernel
def _median(values: Doubles) -> float:
    """Sorts them in place, by insertion: Numba's own median takes seconds to compile."""
    for last in range(1, len(values)):
        while last and values[last - 1] > values[last]:
            values[last - 1], values[last], last = values[last], values[last - 1], last - 1
    return float(values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2


@kernel
def shrink(cells: Cells, dof: Doubles, usable: Flags, codes: Indices, state: Record, out: Whitened) -> None:
    """Fill `out` with a row for each usable block."""
    (upper, lower, lower_noise, level, profile, channel), (raw, values, floor, floor_dof, mirror) = cells, out
    phase_noise, shared, shape = state.power, state.covariance, raw.shape
    _check(upper, lower, lower_noise, level, profile, channel)
    guard(len(dof) == len(usable) == len(upper) and shape == (usable.sum(), len(codes), upper.shape[2]))
    guard(values.shape == floor.shape == shape and mirror.shape == shape[:2] and len(floor_dof) == shape[0])
    for code in codes:
        guard(0 <= code < upper.shape[1])
    matched, row = np.empty_like(channel[0]), 0
    for block in range(len(usable)):
        if not usable[block]:
            continue
        floor_dof[row] = dof[block]
        unit_noise = _matched_filter(profile[block], channel[block % len(channel)], matched)
        direct = channel[block % len(channel)]
        for tag, code in enumerate(codes):
            along, cell_level = _along(upper, block, code, matched), level[block, code]
            white = cell_level * unit_noise
            excess = scaled(along, np.float32(1 - np.sqrt(white / (white + phase_noise))))
            for k in range(shape[2]):
                raw[row, tag, k] = upper[block, code, k]
            for k in range(shape[2]):
                values[row, tag, k] = upper[block, code, k] - excess * direct[k]
            for k in range(shape[2]):
                floor[row, tag, k] = cell_level * profile[block, k]
            # What the upper sideband does not predict of the lower is independent of it.
            slope = shared / (white + phase_noise)
            left = phase_noise + max(lower_noise[block], white) - slope * shared
            mirror[row, tag] = (lower[block, code] - along * slope) * (1 / np.sqrt(left))
        row += 1
