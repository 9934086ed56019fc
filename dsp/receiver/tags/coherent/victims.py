"""A victim is a tag on whose address another's harmonic lies. To the harmonic's regression, its symbols are noise.

A phase-keyed victim's average out. An on/off victim has a mean, as its source may have, so the regression is on the
source less its mean. That is not exact enough for a detector's threshold. But once it is near enough to show when the
victim absorbs, those blocks give the harmonic's ratio alone.
"""

import numpy as np

from dsp.compiled.kernel import Floats, Record, Samples, kernel
from dsp.compiled.trig import power

_MEAN_BLOCKS = 16
_NEAR_ENOUGH = 24.0  # an on/off victim's mean power over that of the harmonic's error
# A harmonic's victim is a tag, or -1. The rest are recent means: of the source's power, of the source, of its ones, and
# of the victim's ones beside the source's ones and beside its zeros.
VICTIM_FIELDS = [("victim", "i8"), ("source_power", "f8")]
VICTIM_FIELDS += [(name, "c16") for name in ("source_mean", "source_one", "beside_one", "beside_zero")]


@kernel
def add_victim(
    harmonic: Record,
    amplitudes: Samples,
    on_off: bool,
    usual: float,
    overlap: np.complex64,
    ignore: bool,
    seen: Samples,
    noise: Floats,
    regressors: Samples,
) -> None:
    """Put what the victim has taken back into `seen`, and its power into `noise`. Mend a regression that went wrong.

    Args:
        amplitudes: [block, tag].
        on_off, usual: the victim's modulation, and its recent power.
        overlap: its shape's multiple of the source's.
        ignore: learn nothing.
        seen, noise, regressors: [block]. The last are the source's amplitudes, from which their mean may be taken.
    """
    error = _follow(harmonic, amplitudes, usual) if on_off else 0j
    if error != 0:
        kept = _NEAR_ENOUGH * harmonic.source_power / usual
        harmonic.product = (harmonic.product * (1 / (harmonic.information + 1e-20)) - error * overlap) * kept
        harmonic.information, ignore = kept, True
    for block in range(len(seen)):
        amplitude, source = amplitudes[block, harmonic.victim], amplitudes[block, harmonic.tag]
        seen[block] += amplitude * overlap
        own = max(usual, power(amplitude) / 2)
        if on_off and power(amplitude) < own / 2 and _NEAR_ENOUGH * power(source) < own * harmonic.information:
            own = 0
        elif on_off:
            regressors[block] -= harmonic.source_mean
        noise[block] += np.inf if ignore else own * power(overlap)


@kernel
def _follow(harmonic: Record, amplitudes: Samples, usual: float) -> complex:
    """Update the means, and return the ratio's error if it has settled where it cancels the victim; otherwise 0.

    The victim's ones then look like zeros whenever the source reflects, and its zeros like ones of the opposite sign.
    """
    blocks, mean = len(amplitudes), 0j
    for block in range(blocks):
        source, amplitude = amplitudes[block, harmonic.tag], amplitudes[block, harmonic.victim]
        mean += source * (1 / blocks)
        harmonic.source_power += (power(source) - harmonic.source_power) / _MEAN_BLOCKS
        reflects = power(source) > harmonic.source_power / 2
        if reflects:
            harmonic.source_one += (source - harmonic.source_one) / _MEAN_BLOCKS
        if power(amplitude) > usual / 2 and reflects:
            harmonic.beside_one += (amplitude - harmonic.beside_one) / _MEAN_BLOCKS
        elif power(amplitude) > usual / 2:
            harmonic.beside_zero += (amplitude - harmonic.beside_zero) / _MEAN_BLOCKS
    harmonic.source_mean += (mean - harmonic.source_mean) * min(1, blocks / _MEAN_BLOCKS)
    opposed = -(harmonic.beside_one * harmonic.beside_zero.conjugate()).real > usual
    if not opposed or power(harmonic.source_one) < harmonic.source_power:
        return 0j
    error = (harmonic.beside_zero - harmonic.beside_one) / (2 * harmonic.source_one)
    harmonic.beside_one = harmonic.beside_zero
    return error
