"""Slotted ALOHA on several addresses: how long an ideal reader takes to count a shelf.

It knows how many tags are left, and has them reply at a mean of one for each address. It reads every reply that is
alone on its address and none that is not, and a tag that it has read falls silent at once.
"""

from functools import lru_cache

import numpy as np
import scipy.special

from dsp.compiled.kernel import Doubles

MOST_REPLIES = 400  # in a slot, on average. The work grows with the cube of that.


def read_slots(tags: int, wanted: int, addresses: int) -> float:
    """The mean number of slots until `wanted` of the `tags` have been read, from the Markov chain of the backlog.

    >>> round(read_slots(600, 594, 1)), round(read_slots(600, 594, 180), 1)
    (1608, 10.1)
    """
    if not (1 <= wanted <= tags and addresses >= 1 and min(tags, addresses) <= MOST_REPLIES):
        raise ValueError(f"give 1 <= wanted <= tags, and 1 address or more, with at most {MOST_REPLIES} of either")
    load = min(tags, addresses)
    lone = _lone_replies(min(tags, load + int(8 * load**0.5) + 16), addresses)
    log_factorials, slots = scipy.special.gammaln(np.arange(tags + 1) + 1), np.zeros(tags + 1)  # by the tags left
    for left in range(tags - wanted + 1, tags + 1):
        replies, chance = np.arange(min(len(lone), left + 1)), min(1, addresses / left)
        log_binomial = log_factorials[left] - log_factorials[replies] - log_factorials[left - replies]
        log_binomial += scipy.special.xlogy(replies, chance) + scipy.special.xlog1py(left - replies, -chance)
        read = (np.exp(log_binomial) @ lone[: len(replies)])[: left + 1]
        slots[left] = (1 + read[1:] @ slots[left - 1 :: -1][: len(read) - 1]) / (1 - read[0])
    return float(slots[tags])


@lru_cache(maxsize=8)
def _lone_replies(most: int, addresses: int) -> Doubles:
    """[replies, lone]: the chance that so many of them are alone on their address. They are placed one by one."""
    lone, shared = np.ogrid[: min(most, addresses) + 1, : min(most // 2, addresses) + 1]  # numbers of addresses
    state = np.where((lone == 0) & (shared == 0), 1.0, 0.0)
    chances = [state.sum(1)]
    for _ in range(most):
        before, state = state, state * shared / addresses
        state[1:] += (before * (addresses - lone - shared) / addresses)[:-1]
        state[:-1, 1:] += (before * lone / addresses)[1:, :-1]
        chances.append(state.sum(1))
    return np.array(chances)
