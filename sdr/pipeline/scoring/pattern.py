"""Finds where tags are in the PRBS9 pattern, from the decisions alone."""

from functools import cache

import numpy as np

from bd_firmware_model.protocol.patterns import prbs9
from dsp.compiled.kernel import Flags, Floats, Indices

PERIOD = 511
WINDOW_BLOCKS = 256
_SIGMAS = 5.5  # noise passes this at one of the 511 shifts in about one window of 100,000


@cache
def _shifted_patterns() -> Floats:
    """[shift, place], as -1 and +1."""
    places = np.arange(PERIOD)
    return 2 * np.asarray(prbs9(), np.float32)[(places[:, None] + places) % PERIOD] - 1


class PatternAligner:
    """Holds each tag's place in the pattern from window to window.

    A tag that was once found stays aligned when it fades, so that its misses count. It moves only to a place that
    fits clearly, as after a restart.
    """

    def __init__(self, tags: int) -> None:
        self.slips = np.zeros(tags, np.int64)
        self._shifts = np.full(tags, -1)

    def expected(self, places: Indices, bits: Flags) -> tuple[Flags, Flags]:
        """Return what each tag sent, [block, tag], and whether that is known, [tag].

        Args:
            places: [block], each block's count since frame 0, so that lost blocks keep their room.
            bits: [block, tag], the decisions.
        """
        patterns = _shifted_patterns()[:, places % PERIOD]
        centred = (bits - bits.mean(0)).astype(np.float32)
        fits = patterns @ centred
        best = fits.argmax(0)
        found = fits.max(0) > _SIGMAS * np.linalg.norm(centred, axis=0)
        self.slips += found & (self._shifts >= 0) & (best != self._shifts)
        self._shifts = np.where(found, best, self._shifts)
        return patterns[self._shifts].T > 0, self._shifts >= 0
