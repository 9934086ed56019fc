"""Detectors: despread values in, a statistic and its threshold out."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dsp.compiled.kernel import Doubles, Floats, Indices, Samples, expect_shape, kernel
from dsp.compiled.trig import power
from dsp.receiver.tags.cfar import look_up, threshold_curve


@dataclass(slots=True)
class Despread:
    """The observation: what every detector, built in or plugged in, is given. Some blocks, in order of time.

    Where a tag sent 0, `values` is complex Gaussian noise of power `floor`, independent from null to null.

    Attributes:
        values: [block, tag, null], the mean over the block of chip * null / data.
        floor: [block, tag, null], the noise power in `values`.
        floor_dof: [block], the chi-square degrees of freedom behind the floor's estimate; infinite if it is known.
        mirror: [block, tag], or None: one more value, of noise power 1 and independent of the others' noise,
            taken from the lower sideband. Phase noise is in both sidebands, so a detector that learns gains by it.
        channel: [block, null], or None: the direct link on the data subcarrier below each null. Its mean power is 1.
        codes, shifts: [tag], or None: each tag's address.
    """

    values: Samples
    floor: Floats
    floor_dof: Doubles
    mirror: Samples | None = None
    channel: Samples | None = None
    codes: Indices | None = None
    shifts: Indices | None = None

    def check_shapes(self) -> None:
        blocks, tags, _ = self.values.shape
        expect_shape(self.values.shape, floor=self.floor)
        expect_shape((blocks,), floor_dof=self.floor_dof)
        if self.mirror is not None:
            expect_shape((blocks, tags), mirror=self.mirror)


class Detector(Protocol):
    def detect(self, despread: Despread) -> tuple[Floats, Floats] | tuple[Floats, Floats, Floats]:
        """Return (statistic, threshold), each [block, tag]. The bit is 1 where the statistic is the greater.

        A third array, ln p(observation | 1) / p(observation | 0), is what messages are then read from.
        """
        ...


class EnergyDetector:
    """The paper's detector, corrected: U = 2 sum_k |Z[k]|^2 / floor[k], chi-square with 2 degrees for each null."""

    def __init__(self, pfa: float) -> None:
        self.pfa = pfa
        self.needs_mirror = False  # it costs time; whoever keeps the observation sets this

    def detect(self, despread: Despread) -> tuple[Floats, Floats]:
        despread.check_shapes()
        values, floor = np.ascontiguousarray(despread.values), np.ascontiguousarray(despread.floor)
        return _energy(values, floor, despread.floor_dof, *threshold_curve(self.pfa, 2 * values.shape[2]))


@kernel
def _energy(
    values: Samples, floor: Floats, floor_dof: Doubles, knots: Doubles, curve: Doubles
) -> tuple[Floats, Floats]:
    blocks, tags, nulls = values.shape
    statistic, threshold = np.empty((blocks, tags), np.float32), np.empty((blocks, tags), np.float32)
    for block in range(blocks):
        threshold[block] = look_up(floor_dof[block], knots, curve)
        for tag in range(tags):
            total = np.float32(0)
            for null in range(nulls):
                total += power(values[block, tag, null]) / floor[block, tag, null]
            statistic[block, tag] = 2 * total
    return statistic, threshold
