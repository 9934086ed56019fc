"""The tags' spreading codes: rows of the Sylvester Hadamard matrix."""

from functools import cache

import numpy as np

from dsp.compiled.kernel import Floats


@cache
def hadamard(code_length: int) -> Floats:
    """C[code, chip] = (-1)^(number of ones in `code & chip`).

    >>> hadamard(4)[1].tolist()
    [1.0, -1.0, 1.0, -1.0]
    """
    index = np.arange(code_length)
    codes = np.where(np.bitwise_count(index[:, None] & index) % 2, np.float32(-1), np.float32(1))
    codes.flags.writeable = False
    return codes
