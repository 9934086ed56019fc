"""Whitens the one part of phase noise that the floor cannot show.

Phase noise at the subcarrier spacing moves the whole direct signal up by one subcarrier, just as a tag does. So it
lies along the direct channel, within the CP's delays, on every code. This stage measures its power, and shrinks that
one direction of the despread values until it is no noisier than the others.
"""

import numpy as np

from dsp.despread import Sidebands
from dsp.detectors import Despread
from dsp.floor import Floor
from dsp.kernel import Doubles, Flags, Floats, Indices, Samples, kernel
from dsp.trig import power, scaled

_GROUPS = 16  # of codes. The median over groups ignores the few that hold a tag too weak to be told from noise.
_MEMORY = 0.96  # for each frame
_QUIET_SNR = 3.0
_REFRESH_FRAMES = 8
_SIGNIFICANT = 9.0  # three standard deviations, squared


class PhaseNoiseWhitener:
    def __init__(self) -> None:
        self._sums = np.zeros((4, _GROUPS))
        self._frames = 0
        self._power = 0.0  # of `a`, in a cell
        self._shared = 0.0  # its covariance between the sidebands: `_power` for phase noise, minus that for amplitude

    def whiten(self, sidebands: Sidebands, floor: Floor, channel: Samples, blocks: Indices, codes: Indices) -> Despread:
        """The detector's input for the listed blocks and codes."""
        along, unit_noise = _project(sidebands.upper, floor.profile, channel)
        self._sums *= _MEMORY
        quiet = (floor.snr < _QUIET_SNR) & floor.usable[:, None]
        _accumulate(self._sums, along, unit_noise, floor.level, sidebands.lower, sidebands.lower_noise, quiet)
        if self._frames < _REFRESH_FRAMES or self._frames % _REFRESH_FRAMES == 0:
            self._refresh()
        self._frames += 1
        values, noise, mirror = _shrink(
            sidebands.upper,
            sidebands.lower,
            sidebands.lower_noise,
            floor.level,
            floor.profile,
            along,
            unit_noise,
            channel,
            self._power,
            self._shared,
            blocks,
            codes,
        )
        return Despread(values, noise, floor.dof[blocks], mirror)

    def _refresh(self) -> None:
        excess, excess_weight, shared, shared_weight = self._sums[:, self._sums[1] > 0]
        if not len(excess):
            return
        middle = [(len(excess) - 1) // 2, len(excess) // 2]
        in_upper = float(np.sort(excess / excess_weight)[middle].mean())
        in_both = float(np.sort(shared / shared_weight)[middle].mean())
        # Weak four-state tags on most codes raise the first, but never the second.
        significant = in_both**2 * shared_weight.sum() > _SIGNIFICANT
        self._power = max(0.0, min(in_upper, abs(in_both))) if significant else 0.0
        self._shared = float(np.clip(in_both, -self._power, self._power))


@kernel
def _project(upper: Samples, profile: Floats, channel: Samples) -> tuple[Samples, Floats]:
    """Each cell's multiple of the direct channel, and for each block the noise in that for a floor level of 1."""
    blocks, codes, nulls = upper.shape
    along, unit_noise = np.empty((blocks, codes), np.complex64), np.empty(blocks, np.float32)
    matched = np.empty(nulls, np.complex64)
    for block in range(blocks):
        norm = np.float32(0)
        for k in range(nulls):
            matched[k] = scaled(channel[k].conjugate(), np.float32(1) / profile[block, k])
            norm += power(channel[k]) / profile[block, k]
        unit_noise[block] = np.float32(1) / norm
        for code in range(codes):
            real, imag = np.float32(0), np.float32(0)
            for k in range(nulls):
                term = upper[block, code, k] * matched[k]
                real, imag = real + term.real, imag + term.imag
            along[block, code] = complex(real / norm, imag / norm)
    return along, unit_noise


@kernel
def _accumulate(
    sums: Doubles, along: Samples, unit_noise: Floats, level: Floats, lower: Samples, lower_noise: Floats, quiet: Flags
) -> None:
    """Add the quiet cells to both estimates of the phase noise, each weighted by the inverse of its variance."""
    for block in range(len(along)):
        for code in range(1, along.shape[1]):  # the direct signal leaks into code 0
            if quiet[block, code]:
                noise, group = np.float64(level[block, code] * unit_noise[block]), code % _GROUPS
                weight = 2 / (noise * (lower_noise[block] + 1e-3 * noise))
                sums[0, group] += (power(along[block, code]) - noise) / noise**2
                sums[1, group] += 1 / noise**2
                sums[2, group] += (along[block, code] * lower[block, code].conjugate()).real * weight
                sums[3, group] += weight


@kernel
def _shrink(
    upper: Samples,
    lower: Samples,
    lower_noise: Floats,
    level: Floats,
    profile: Floats,
    along: Samples,
    unit_noise: Floats,
    channel: Samples,
    phase_noise: float,
    shared: float,
    blocks: Indices,
    codes: Indices,
) -> tuple[Samples, Floats, Samples]:
    shape = len(blocks), len(codes), upper.shape[2]
    values, floor = np.empty(shape, np.complex64), np.empty(shape, np.float32)
    mirror = np.empty(shape[:2], np.complex64)
    for row, block in enumerate(blocks):
        for tag, code in enumerate(codes):
            white = level[block, code] * unit_noise[block]
            excess = scaled(along[block, code], np.float32(1 - np.sqrt(white / (white + phase_noise))))
            for k in range(shape[2]):
                values[row, tag, k] = upper[block, code, k] - excess * channel[k]
                floor[row, tag, k] = level[block, code] * profile[block, k]
            # What the upper sideband does not predict of the lower is independent of it.
            slope = shared / (white + phase_noise)
            left = phase_noise + max(lower_noise[block], white) - slope * shared
            mirror[row, tag] = (lower[block, code] - along[block, code] * slope) / np.sqrt(left)
    return values, floor, mirror
