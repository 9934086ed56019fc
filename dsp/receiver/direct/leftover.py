"""What the stage tells the detectors."""

from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Doubles, Flags, Floats


class PhaseNoise(NamedTuple):
    """What is left of the oscillators' noise along the direct channel, where the floor cannot show it.

    All are [frame, code], with one row if it holds for every frame. Powers are of a cell's multiple of that channel.
    """

    power: Floats
    covariance: Floats  # with the opposite shift: the same for phase noise, and minus that for amplitude noise
    folded: Flags  # the opposite shift has been used up


class Leftover:
    """
    Attributes:
        offsets: the `PhaseNoise` of every shift, with a last axis for the offset.
        noise_share: [frame], or one for all: what is left on the nulls of the noise that the loop reports.
    """

    def __init__(self, offsets: PhaseNoise, noise_share: Doubles) -> None:
        self.offsets, self.noise_share, self._shifts = offsets, noise_share, dict[int, PhaseNoise]()

    def at(self, shift: int) -> PhaseNoise:
        if shift not in self._shifts:
            self._shifts[shift] = PhaseNoise._make(field[..., (shift - 1) // 2].copy() for field in self.offsets)
        return self._shifts[shift]


def leftover_of(frames: list[Leftover]) -> Leftover:
    """A batch's, from each of its frames'."""
    if frames.count(frames[0]) == len(frames):
        return frames[0]
    offsets = PhaseNoise(*map(np.concatenate, zip(*(each.offsets for each in frames), strict=True)))
    return Leftover(offsets, np.concatenate([each.noise_share for each in frames]))
