"""When the stage measures a preamble. One costs as much as reading ten frames, so a steady link is seldom measured.

The schedule counts frames and watches the noise that the loop reports, so it depends on the samples alone.
"""

import math

from dsp.receiver.direct.noise import MEMORY_PREAMBLES, SETTLED_PREAMBLES, DirectNoise

_LONGEST_IDLE_FRAMES, _LONGEST_RUNNING_FRAMES = 1024, 32  # between two preambles
_BACK_OFF = 8  # each wait is so many times the last
_WATCHED_FRAMES = 16  # the memory of the change in the loop's noise
_CHANGED_IDLE_DB, _CHANGED_RUNNING_DB = 2.0, 1.0
_LARGEST_STEP_DB = 4.0  # so that a burst of up to four frames does not count as a change


class Schedule:
    """Its `change_db` is that of the loop's noise, against the preambles that were measured."""

    def __init__(self, noise: DirectNoise) -> None:
        self._noise, self._frames, self._wait, self.change_db = noise, 0, 1, 0.0

    def due(self, loop_noise: float, level: float, running: bool) -> bool:
        """Call it for each frame that was heard, with its `FrameInfo`. A change of the link restarts the means."""
        noise = self._noise
        self._frames += 1
        if noise.settled:
            step_db = 10 * math.log10(noise.surprise(loop_noise / noise.loop_noise, level))
            step_db = min(max(step_db, -_LARGEST_STEP_DB), _LARGEST_STEP_DB)
            self.change_db += (step_db - self.change_db) / _WATCHED_FRAMES
            if abs(self.change_db) > (_CHANGED_RUNNING_DB if running else _CHANGED_IDLE_DB):
                noise.restart()
        else:
            self.change_db = 0.0
        if noise.in_doubt or noise.count < (MEMORY_PREAMBLES if running else SETTLED_PREAMBLES):
            self._wait = 1
        longest = _LONGEST_RUNNING_FRAMES if running else _LONGEST_IDLE_FRAMES
        if self._frames < min(self._wait, longest):
            return False
        self._frames, self._wait = 0, min(self._wait * _BACK_OFF, longest)
        return True
