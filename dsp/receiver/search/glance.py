"""A glance: each address's energy in the first few blocks of a look. It says whether the rest is worth its cost."""

from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Doubles, Flags, Floats, Indices, Samples, kernel
from dsp.receiver.search.excess import Excess, energies
from dsp.receiver.search.scan import Scan

_DRIFT, _ALARM = 1.6, 5.0  # of a cumulative-sum test, in standard deviations. Empirical, like the rest.
_ACTIVE = 5.0  # deviations
_PEAK = 2.0  # an on/off tag's harmonic in a few blocks, against its mean
_MEMORY = 0.95  # from look to look


class _State(NamedTuple):
    """The arrays are [code, shift], but for the groups."""

    possible: Flags
    groups: Indices
    period_blocks: int
    of_others: Doubles
    evidence: Doubles


class Glance:
    def __init__(self, possible: Flags, groups: Indices, period_blocks: int) -> None:
        self._state = _State(possible, groups, period_blocks, np.zeros(possible.shape), np.zeros(possible.shape))

    def judge(self, scan: Scan, known: Flags, active_blocks: Doubles) -> tuple[bool, float]:
        """Whether an address that is not `known` has more energy than usual; and the active ones' energy in all.

        If none has, the look ends here, and its period is added to the `active_blocks` of those.
        """
        return _judge(scan.cells, scan.block_powers, self._state, known, active_blocks)

    def get_used_to(self, found: Excess) -> None:
        """Learn from a whole look where the other tags put their mirrors, harmonics and leaks."""
        np.maximum(_MEMORY * self._state.of_others, _PEAK * found.of_others, out=self._state.of_others)
        self._state.evidence[:] = 0


@kernel
def _judge(
    cells: Samples, block_powers: Floats, state: _State, known: Flags, active_blocks: Doubles
) -> tuple[bool, float]:
    (possible, groups, period_blocks, of_others, evidence), active = state, np.empty_like(known)
    (energy, noise, spread), news, tags = energies(cells, block_powers, groups), False, 0.0
    for code in range(len(energy)):
        for place in range(len(groups)):
            own = energy[code, place]
            active[code, place] = possible[code, place] & (own > noise[place] + _ACTIVE * spread[place])
            tags += active[code, place] * (own - 1) * groups[place]
            deviations = (own / (noise[place] + of_others[code, place]) - 1) * noise[place] / spread[place]
            # Over few groups the noise's energy has a long tail, which its square root has not.
            deviations = 2 * deviations / (1 + np.sqrt(max(1 + deviations * spread[place] / noise[place], 0.0)))
            summed = max(evidence[code, place] + deviations - _DRIFT, 0.0)
            evidence[code, place] = summed * (possible[code, place] & ~known[code, place])
            news |= evidence[code, place] > _ALARM - _DRIFT
    for code in range(0 if news else len(energy)):
        for place in range(len(groups)):
            active_blocks[code, place] += active[code, place] * period_blocks
    return news, tags
