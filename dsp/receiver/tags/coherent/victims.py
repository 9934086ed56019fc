"""A victim is a tag on whose address another's harmonic lies. To the harmonic's regression, its symbols are noise.

A phase-keyed victim's average out. An on/off victim has a mean, as its source may have, so the regression is on the
source less its mean. That is not exact enough for a detector's threshold. But once it is near enough to show when the
victim absorbs, those blocks give the harmonic's ratio alone.
"""

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Record, Samples, kernel
from dsp.compiled.trig import power
from dsp.receiver.tags.coherent.cells import inner
from dsp.receiver.tags.coherent.group import ShiftGroup

_MEAN_BLOCKS = 16
_NEAR_ENOUGH = 24.0  # an on/off victim's mean power over that of the harmonic's error
_VICTIM = np.dtype(
    [("place", "i8"), ("on_off", "i8"), ("source_power", "f8")]
    # Recent means: of the source, of its ones, and of the victim's ones beside the source's ones and beside its zeros.
    + [(name, "c16") for name in ("source_mean", "source_one", "beside_one", "beside_zero")]
)


def find_victims(sources: ShiftGroup, among: ShiftGroup | None) -> Record:
    """[source]. A `place` is among that group's tags, or -1 if none of them shares the code."""
    victims = np.zeros(len(sources.codes), _VICTIM)
    victims["place"] = -1
    if among:
        _, source, place = np.intersect1d(sources.codes, among.codes, return_indices=True)
        victims["place"][source], victims["on_off"][source] = place, among.on_off[place]
    return victims


@kernel
def mean_powers(amplitudes: Samples) -> Floats:
    powers = np.zeros(amplitudes.shape[1], np.float32)
    for row in amplitudes:
        for tag in range(len(row)):
            powers[tag] += power(row[tag]) / len(amplitudes)
    return powers


@kernel
def add_victims(
    victims: Record,
    amplitudes: Samples,
    shapes: Samples,
    powers: Floats,
    ignore: bool,
    sources: Samples,
    filters: Samples,
    products: Samples,
    information: Floats,
    seen: Samples,
    noise: Floats,
) -> Samples:
    """Put what the victims have taken back into `seen`, and their power into `noise`. Return what to regress on.

    Args:
        amplitudes, shapes, powers: of the victims' group.
        ignore: learn nothing where there is a victim.
        sources, seen, noise: [block, source].
        products, information: [source], the regression's sums, which are mended if it has gone wrong.
    """
    guard(sources.shape == seen.shape == noise.shape == (len(amplitudes), len(victims)))
    regressors, lately = sources.copy(), mean_powers(amplitudes)
    for tag in range(len(victims)):
        victim, place = victims[tag], victims[tag].place
        if place < 0:
            continue
        overlap, usual = inner(shapes[place], filters[tag]), max(powers[place], lately[place] / 2, 1e-20)
        skipped = ignore
        error = _follow(victim, sources[:, tag], amplitudes[:, place], usual) if victim.on_off != 0 else 0j
        if error != 0:
            kept = _NEAR_ENOUGH * victim.source_power / usual
            products[tag] = (products[tag] / (information[tag] + 1e-20) - error * overlap) * kept
            information[tag], skipped = kept, True
        for block in range(len(seen)):
            amplitude, source = amplitudes[block, place], sources[block, tag]
            seen[block, tag] += amplitude * overlap
            own = max(usual, power(amplitude) / 2)
            if victim.on_off and power(amplitude) < own / 2 and _NEAR_ENOUGH * power(source) < own * information[tag]:
                own = 0
            elif victim.on_off:
                regressors[block, tag] -= victim.source_mean
            noise[block, tag] += np.inf if skipped else own * power(overlap)
    return regressors


@kernel
def _follow(victim: Record, sources: Samples, amplitudes: Samples, usual: float) -> complex:
    """Update the means, and return the ratio's error if it has settled where it cancels the victim; otherwise 0.

    The victim's ones then look like zeros whenever the source reflects, and its zeros like ones of the opposite sign.
    """
    victim.source_mean += (sources.mean() - victim.source_mean) * min(1, len(sources) / _MEAN_BLOCKS)
    for block in range(len(sources)):
        source, amplitude = sources[block], amplitudes[block]
        victim.source_power += (power(source) - victim.source_power) / _MEAN_BLOCKS
        reflects = power(source) > victim.source_power / 2
        if reflects:
            victim.source_one += (source - victim.source_one) / _MEAN_BLOCKS
        if power(amplitude) > usual / 2 and reflects:
            victim.beside_one += (amplitude - victim.beside_one) / _MEAN_BLOCKS
        elif power(amplitude) > usual / 2:
            victim.beside_zero += (amplitude - victim.beside_zero) / _MEAN_BLOCKS
    opposed = -(victim.beside_one * victim.beside_zero.conjugate()).real > usual
    if not opposed or power(victim.source_one) < victim.source_power:
        return 0j
    error = (victim.beside_zero - victim.beside_one) / (2 * victim.source_one)
    victim.beside_one = victim.beside_zero
    return error
