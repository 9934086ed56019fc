"""The rate-1/2 convolutional code of constraint length 7 (generators 133 and 171 octal), with soft decoding."""

import numpy as np

from dsp.compiled.kernel import Bytes, Floats, kernel

TAIL_BITS = 6
_GENERATORS = (0o133, 0o171)
# The two outputs for each content of the register, whose newest bit is its highest.
_OUTPUTS = (np.bitwise_count(np.arange(128)[:, None] & _GENERATORS) % 2).astype(np.uint8)
# The same as +-1, for input 0 in each of the decoder's states whose oldest bit is 0. A state has its newest bit lowest.
_SIGNS = np.ascontiguousarray(2.0 * _OUTPUTS[[int(f"{state:06b}"[::-1], 2) for state in range(32)]].T - 1, np.float32)


@kernel
def encode(bits: Bytes) -> Bytes:
    """Two coded bits for each input bit, and for each of six zeros that flush the register.

    >>> encode(np.uint8([1]))[::2].tolist()
    [1, 0, 1, 1, 0, 1, 1]
    """
    coded = np.empty(2 * (len(bits) + TAIL_BITS), np.uint8)
    register = np.int64(0)
    for step in range(len(bits) + TAIL_BITS):
        register = register >> 1 | (np.int64(bits[step]) << 6 if step < len(bits) else 0)
        coded[2 * step], coded[2 * step + 1] = _OUTPUTS[register, 0], _OUTPUTS[register, 1]
    return coded


@kernel
def decode(llrs: Floats) -> Bytes:
    """The most likely input of `encode` (by Viterbi's algorithm), from LLRs that are positive for a coded 1."""
    steps = len(llrs) // 2
    came_from_upper = np.empty((steps, 2, 32), np.uint8)
    metric = np.full(64, -1e30, np.float32)
    metric[0] = 0
    after_zero, after_one = np.empty(32, np.float32), np.empty(32, np.float32)
    for step in range(steps):
        first, second = llrs[2 * step], llrs[2 * step + 1]
        for state in range(32):
            # Both generators tap the newest and the oldest bit, so changing either negates the branch.
            branch = first * _SIGNS[0, state] + second * _SIGNS[1, state]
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
