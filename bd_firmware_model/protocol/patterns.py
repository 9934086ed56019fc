"""Known bit patterns, against which a receiver can count errors without being told the truth."""

from functools import cache

import numpy as np

from dsp.compiled.kernel import Flags


@cache
def prbs9() -> Flags:
    """The 511 bits of b[n] = b[n - 5] xor b[n - 9], from nine ones.

    >>> "".join(str(int(bit)) for bit in prbs9()[:24])
    '111111111000001111011111'
    """
    bits = np.ones(511, np.bool_)
    for n in range(9, len(bits)):
        bits[n] = bits[n - 5] ^ bits[n - 9]
    bits.flags.writeable = False
    return bits


PATTERNS = {"prbs9": prbs9}
