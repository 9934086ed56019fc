import sys

import numpy as np
import pytest

from dsp.compiled.guard import guard
from dsp.compiled.kernel import kernel


@kernel
def tail(values, skipped=1):
    guard(skipped <= len(values))
    return values[skipped:]


@kernel
def tails(floats, integers, skipped):
    return tail(floats).sum() + tail(integers, skipped=skipped).sum()


def test_a_callee_serves_several_types_and_gets_no_machine_code_of_its_own():
    assert tails(np.arange(4.0), np.arange(5), 3) == 6 + 7
    assert tail.signatures == []


def test_an_error_reaches_python_and_no_array_is_leaked():
    floats, integers = np.arange(4.0), np.arange(5)
    tails(floats, integers, 3)
    references = sys.getrefcount(floats)
    tails(floats, integers, 3)
    assert sys.getrefcount(floats) == references
    with pytest.raises(ValueError, match="shape"):
        tails(floats, integers, 6)
