"""The rate-1/2 convolutional code of constraint length 7 (generators 133 and 171 octal), with soft decoding."""

import numpy as np

from dsp.kernel import Bytes, Floats, kernel

TAIL_BITS = 6
_GENERATORS = (0o133, 0o171)
_TAPS = np.array([[(generator >> (6 - delay)) & 1 for delay in range(7)] for generator in _GENERATORS], np.uint8)
# The +-1 outputs for input 0 in each state whose oldest bit is 0. A state holds its newest bit lowest.
_SIGNS = (2.0 * (_TAPS[:, 1:] @ ((np.arange(32) >> np.arange(6)[:, None]) & 1) % 2) - 1).astype(np.float32)


def encode(bits: Bytes) -> Bytes:
    """Two coded bits for each input bit, and for each of six zeros that flush the register.

    >>> encode(np.uint8([1]))[::2].tolist()
    [1, 0, 1, 1, 0, 1, 1]
    """
    return (np.stack([np.convolve(bits, taps) for taps in _TAPS], -1) & 1).astype(np.uint8).ravel()


def decode(evidence: Floats) -> Bytes:
    """The most likely input of `encode`, from evidence that is positive where a coded bit is 1."""
    return _viterbi(evidence, _SIGNS)


@kernel
def _viterbi(evidence: Floats, signs: Floats) -> Bytes:
    steps = len(evidence) // 2
    came_from_upper = np.empty((steps, 2, 32), np.uint8)
    metric = np.full(64, -1e30, np.float32)
    metric[0] = 0
    after_zero, after_one = np.empty(32, np.float32), np.empty(32, np.float32)
    for step in range(steps):
        first, second = evidence[2 * step], evidence[2 * step + 1]
        for state in range(32):
            # Both generators tap the newest and the oldest bit, so changing either negates the branch.
            branch = first * signs[0, state] + second * signs[1, state]
            lower, upper = metric[state], metric[state + 32]
            came_from_upper[step, 0, state] = upper - branch > lower + branch
            came_from_upper[step, 1, state] = upper + branch > lower - branch
            after_zero[state] = max(lower + branch, upper - branch)
            after_one[state] = max(lower - branch, upper + branch)
        for state in range(32):
            metric[2 * state], metric[2 * state + 1] = after_zero[state], after_one[state]
    bits = np.empty(steps, np.uint8)
    state = 0
    for step in range(steps - 1, -1, -1):
        bits[step] = state & 1
        state = (state >> 1) + 32 * came_from_upper[step, state & 1, state >> 1]
    return bits[: steps - TAIL_BITS]
