"""When the stage measures a preamble. One costs as much as reading ten frames, so a steady link is seldom measured.

The schedule counts frames and watches the noise that the loop reports, so it depends on the samples alone.
"""

import math

from dsp.receiver.direct.noise import MEMORY_PREAMBLES, SETTLED_PREAMBLES, DirectNoise

_LONGEST_IDLE_FRAMES, _LONGEST_RUNNING_FRAMES = 1024, 32  # between two preambles
_BACK_OFF = 8  # each wait is so many times the last
_IDLE_STEP_FRAMES = 16  # an idle stage looks at one frame in so many, if only at its noise
_IDLE_MEMORY, _RUNNING_MEMORY = 4, 16  # of the change in the loop's noise, in frames looked at
_CHANGED_IDLE_DB, _CHANGED_RUNNING_DB = 2.0, 1.0
_LARGEST_STEP_DB = 4.0  # so that a burst does not count as a change


class Schedule:
    """Its `change_db` is that of the loop's noise, against the preambles that were measured."""

    def __init__(self, noise: DirectNoise) -> None:
        self._noise, self._frames, self._wait, self.change_db = noise, 0, 1, 0.0

    def due(self, loop_noise: float, level: float, running: bool) -> bool:
        """Whether to measure this frame, given its `FrameInfo`. A change of the link restarts the means."""
        noise = self._noise
        if noise.settled:
            step_db = 10 * math.log10(noise.surprise(loop_noise / noise.loop_noise, level))
            step_db = min(max(step_db, -_LARGEST_STEP_DB), _LARGEST_STEP_DB)
            self.change_db += (step_db - self.change_db) / (_RUNNING_MEMORY if running else _IDLE_MEMORY)
            if abs(self.change_db) > (_CHANGED_RUNNING_DB if running else _CHANGED_IDLE_DB):
                noise.restart()
        if not noise.settled:
            self.change_db = 0.0
        if self._in_a_row(running):
            self._wait = _IDLE_STEP_FRAMES
        elif self._frames < min(self._wait, _LONGEST_RUNNING_FRAMES if running else _LONGEST_IDLE_FRAMES):
            return False
        self._frames, self._wait = 0, min(self._wait * _BACK_OFF, _LONGEST_IDLE_FRAMES)
        return True

    def step(self, running: bool) -> int:
        """Move on to the next frame that needs a look, and return how far on that is."""
        frames = 1 if running or self._in_a_row(running) else _IDLE_STEP_FRAMES
        self._frames += frames
        return frames

    def _in_a_row(self, running: bool) -> bool:
        return self._noise.in_doubt or self._noise.count < (MEMORY_PREAMBLES if running else SETTLED_PREAMBLES)
