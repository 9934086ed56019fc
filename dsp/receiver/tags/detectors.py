"""Detectors: despread values in, a statistic and its threshold out."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np
import scipy.special

from dsp.compiled.kernel import Doubles, Floats, Samples, kernel
from dsp.compiled.trig import power

_MOST_DOF, _FEWEST_DOF = 1e5, 1.0


@dataclass(slots=True)
class Despread:
    """A detector's input: some blocks, in order of time.

    Where a tag sent 0, `values` is complex Gaussian noise of power `floor`, independent from null to null.

    Attributes:
        values: [block, tag, null], the mean over the block of chip * null / data.
        floor: [block, tag, null], the noise power in `values`.
        floor_dof: [block], the chi-square degrees of freedom behind the floor's estimate; infinite if it is known.
        mirror: [block, tag], or None: one more value, of noise power 1 and independent of the others' noise,
            taken from the lower sideband. Phase noise is in both sidebands, so a detector that learns gains by it.
    """

    values: Samples
    floor: Floats
    floor_dof: Doubles
    mirror: Samples | None = None


class Detector(Protocol):
    def detect(self, despread: Despread) -> tuple[Floats, Floats]:
        """Return (statistic, threshold), each [block, tag]. The bit is 1 where the statistic is the greater."""
        ...


def energy_threshold(pfa: float, dof: int, floor_dof: Doubles) -> Floats:
    """What a chi-square statistic of `dof` degrees, divided by an estimated floor, passes at the rate `pfa`.

    >>> energy_threshold(1e-3, 64, np.array([np.inf, 540.0])).round().tolist()
    [105.0, 109.0]
    """
    inverse_dofs, thresholds = _threshold_curve(pfa, dof)
    return np.interp(1 / floor_dof, inverse_dofs, thresholds).astype(np.float32)


@lru_cache(maxsize=64)
def _threshold_curve(pfa: float, dof: int) -> tuple[Doubles, Doubles]:
    """The F distribution's quantile is slow to compute, and nearly straight against 1 / floor_dof."""
    floor_dofs = np.geomspace(_MOST_DOF, _FEWEST_DOF, 200)
    share = scipy.special.betaincinv(floor_dofs / 2, dof / 2, pfa)
    thresholds = floor_dofs * (1 - share) / share
    return np.r_[0, 1 / floor_dofs], np.r_[scipy.special.chdtri(dof, pfa), thresholds]


class EnergyDetector:
    """The paper's detector, corrected: U = 2 sum_k |Z[k]|^2 / floor[k], chi-square with 2 degrees for each null."""

    def __init__(self, pfa: float) -> None:
        self.pfa = pfa

    def detect(self, despread: Despread) -> tuple[Floats, Floats]:
        values, floor = np.ascontiguousarray(despread.values), np.ascontiguousarray(despread.floor)
        return _energy(values, floor, despread.floor_dof, *_threshold_curve(self.pfa, 2 * values.shape[2]))


@kernel
def _energy(
    values: Samples, floor: Floats, floor_dof: Doubles, knots: Doubles, curve: Doubles
) -> tuple[Floats, Floats]:
    blocks, tags, nulls = values.shape
    if floor.shape != values.shape or len(floor_dof) != blocks:
        raise ValueError("a Despread's floor must have the shape of its values, and floor_dof one value for each block")
    statistic, threshold = np.empty((blocks, tags), np.float32), np.empty((blocks, tags), np.float32)
    for block in range(blocks):
        threshold[block] = _look_up(floor_dof[block], knots, curve)
        for tag in range(tags):
            total = np.float32(0)
            for null in range(nulls):
                total += power(values[block, tag, null]) / floor[block, tag, null]
            statistic[block, tag] = 2 * total
    return statistic, threshold


@kernel
def _look_up(floor_dof: float, knots: Doubles, curve: Doubles) -> float:
    """`np.interp` at 1 / floor_dof, for the knots of `_threshold_curve`."""
    place = np.log(_MOST_DOF / min(floor_dof, 2 * _MOST_DOF)) / np.log(_MOST_DOF / _FEWEST_DOF) * (len(knots) - 2) + 1
    knot = min(max(int(place), 0), len(knots) - 2)
    return curve[knot] + (curve[knot + 1] - curve[knot]) * (1 / floor_dof - knots[knot]) / (
        knots[knot + 1] - knots[knot]
    )
