"""What the stage tells the detectors."""

from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Flags, Floats


class PhaseNoise(NamedTuple):
    """What is left of the oscillators' noise along the direct channel, where the floor cannot show it.

    All are [frame, code], with one row if it holds for every frame. Powers are of a cell's multiple of that channel.
    """

    power: Floats
    covariance: Floats  # with the opposite shift: the same for phase noise, and minus that for amplitude noise
    folded: Flags  # the opposite shift has been used up


class Leftover:
    """The `PhaseNoise` of every shift. Its arrays have a last axis for the offset."""

    def __init__(self, offsets: PhaseNoise) -> None:
        self.offsets, self._shifts = offsets, dict[int, PhaseNoise]()

    def at(self, shift: int) -> PhaseNoise:
        if shift not in self._shifts:
            self._shifts[shift] = PhaseNoise(*(field[..., (shift - 1) // 2].copy() for field in self.offsets))
        return self._shifts[shift]


def leftover_of(frames: list[Leftover]) -> Leftover:
    """A batch's, from each of its frames'."""
    if frames.count(frames[0]) == len(frames):
        return frames[0]
    return Leftover(PhaseNoise(*map(np.concatenate, zip(*(each.offsets for each in frames), strict=True))))
