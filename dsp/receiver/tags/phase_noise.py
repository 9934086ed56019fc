"""Whitens the one part of phase noise that the floor cannot show.

Phase noise at the subcarrier spacing moves the whole direct signal up by one subcarrier, just as a tag does. So it
lies along the direct channel, within the CP's delays, on every code. This stage measures its power, and shrinks that
one direction of the despread values until it is no noisier than the others.
"""

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Doubles, Flags, Floats, Indices, Record, Samples, kernel
from dsp.compiled.trig import power, scaled
from dsp.receiver.tags.despread import Sidebands, as_rows
from dsp.receiver.tags.detectors import Despread
from dsp.receiver.tags.floor import Floor

_GROUPS = 16  # of codes. The median over groups ignores the few that hold a tag too weak to be told from noise.
_MEMORY = 0.95  # for each frame that is studied
_QUIET_SNR = 3.0
_SETTLING_FRAMES, _REFRESH_FRAMES = 8, 4
_SIGNIFICANT = 9.0  # three standard deviations, squared
# For each group, two weighted estimates: the upper sideband's excess, and what both sidebands share.
_SUMS = np.dtype([(name, "f8") for name in ("excess", "excess_weight", "shared", "shared_weight")])

Cells = tuple[Samples, Samples, Floats, Floats, Floats, Samples]  # upper, lower, its noise; level, profile; channel
Whitened = tuple[Samples, Samples, Floats, Doubles, Samples]  # the values as they were; then as in a `Despread`


class PhaseNoiseWhitener:
    def __init__(self) -> None:
        self._sums = np.zeros(_GROUPS, _SUMS)
        self._frames = 0
        # The power of `a` in a cell, and its covariance between the sidebands: the same for phase noise, and minus that
        # for amplitude noise.
        self.whitening = 0.0, 0.0

    def study(self, sidebands: Sidebands, floor: Floor, channel: Samples) -> None:
        """Measure the phase noise in a frame's tag-free cells."""
        cells = _cells(sidebands, floor, channel)
        _accumulate(self._sums, *cells, floor.snr, floor.usable)
        if self._frames < _SETTLING_FRAMES or self._frames % _REFRESH_FRAMES == 0:
            self._refresh()
        self._frames += 1

    def whiten(
        self, sidebands: Sidebands, floor: Floor, channel: Samples, codes: Indices
    ) -> tuple[Indices, Samples, Despread]:
        """Return the usable blocks, their values on `codes` as they were, and the detector's input."""
        cells = _cells(sidebands, floor, channel)
        blocks = np.flatnonzero(floor.usable)
        shape = len(blocks), len(codes), sidebands.upper.shape[2]
        raw, values, noise = np.empty(shape, np.complex64), np.empty(shape, np.complex64), np.empty(shape, np.float32)
        dof, mirror = np.empty(shape[0]), np.empty(shape[:2], np.complex64)
        shrink(cells, floor.dof, floor.usable, codes, self.whitening, (raw, values, noise, dof, mirror))
        return blocks, raw, Despread(values, noise, dof, mirror)

    def _refresh(self) -> None:
        sums = self._sums[self._sums["excess_weight"] > 0]
        if not len(sums):
            return
        middle = [(len(sums) - 1) // 2, len(sums) // 2]
        in_upper = float(np.sort(sums["excess"] / sums["excess_weight"])[middle].mean())
        shared = np.sort(sums["shared"] / sums["shared_weight"])
        in_both, variance = float(shared[middle].mean()), 1 / sums["shared_weight"].sum()
        # Weak four-state tags on most codes raise the first, but never the second. They do scatter it, though.
        if len(shared) >= _GROUPS // 2:
            spread = 1.48 * np.sort(np.abs(shared - in_both))[middle].mean()  # a robust standard deviation
            variance = max(variance, np.pi / 2 * spread**2 / len(shared))
        significant = in_both**2 > _SIGNIFICANT * variance
        noise = max(0.0, min(in_upper, abs(in_both))) if significant else 0.0
        self.whitening = noise, min(max(in_both, -noise), noise)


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
def _accumulate(
    sums: Record,
    upper: Samples,
    lower: Samples,
    lower_noise: Floats,
    level: Floats,
    profile: Floats,
    channel: Samples,
    snr: Floats,
    usable: Flags,
) -> None:
    """Add the quiet cells to both estimates of the phase noise, each weighted by the inverse of its variance."""
    _check(upper, lower, lower_noise, level, profile, channel)
    guard(snr.shape == level.shape and len(usable) == len(upper))
    for group in sums:
        group.excess, group.excess_weight = _MEMORY * group.excess, _MEMORY * group.excess_weight
        group.shared, group.shared_weight = _MEMORY * group.shared, _MEMORY * group.shared_weight
    matched = np.empty_like(channel[0])
    for block in range(len(upper)):
        unit_noise = _matched_filter(profile[block], channel[block % len(channel)], matched)
        for code in range(1, upper.shape[1]):  # the direct signal leaks into code 0
            if usable[block] and snr[block, code] < _QUIET_SNR:
                along = _along(upper, block, code, matched)
                noise, group = np.float64(level[block, code] * unit_noise), sums[code % _GROUPS]
                weight = 2 / (noise * (lower_noise[block] + 1e-3 * noise))
                group.excess += (power(along) - noise) / noise**2
                group.excess_weight += 1 / noise**2
                group.shared += (along * lower[block, code].conjugate()).real * weight
                group.shared_weight += weight


@kernel
def shrink(
    cells: Cells, dof: Doubles, usable: Flags, codes: Indices, whitening: tuple[float, float], out: Whitened
) -> None:
    """Fill `out` with a row for each usable block."""
    (upper, lower, lower_noise, level, profile, channel), (raw, values, floor, floor_dof, mirror) = cells, out
    (phase_noise, shared), shape = whitening, raw.shape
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
