"""A glance: each address's energy in the first few blocks of a look. It says whether the rest is worth its cost."""

import numpy as np

from dsp.compiled.kernel import Doubles, Flags, Floats, Indices, Samples, kernel
from dsp.receiver.search.excess import Excess, energies
from dsp.receiver.search.scan import Scan

_DRIFT, _ALARM = 1.6, 5.0  # of a cumulative-sum test, in standard deviations. Noise raises it in one glance of 30.
_ACTIVE = 5.0  # deviations
_PEAK = 2.0  # an on/off tag's harmonic in a few blocks, against its mean
_MEMORY = 0.95  # from look to look


class Glance:
    """The arrays are [code, shift].

    Attributes:
        active: it had energy in the last glance.
    """

    def __init__(self, possible: Flags, groups: Indices) -> None:
        self._possible, self._groups = possible, groups
        self._of_others, self._evidence = np.zeros((2, *possible.shape))
        self.active = np.zeros_like(possible)

    def judge(self, scan: Scan, known: Flags) -> tuple[bool, float]:
        """Whether an address that is not `known` has more energy than usual; and the active ones' energy in all."""
        return _judge(
            scan.cells,
            scan.block_powers,
            self._groups,
            self._possible,
            known,
            self._of_others,
            self._evidence,
            self.active,
        )

    def get_used_to(self, found: Excess) -> None:
        """Learn from a whole look where the other tags put their mirrors, harmonics and leaks."""
        np.maximum(_MEMORY * self._of_others, _PEAK * found.of_others, out=self._of_others)
        self._evidence[:] = 0


@kernel
def _judge(
    cells: Samples,
    block_powers: Floats,
    groups: Indices,
    possible: Flags,
    known: Flags,
    of_others: Doubles,
    evidence: Doubles,
    active: Flags,
) -> tuple[bool, float]:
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
    return news, tags
