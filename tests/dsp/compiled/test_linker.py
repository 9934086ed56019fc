import os
import subprocess
import sys
from pathlib import Path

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


PROGRAM = """
import sys
import numpy as np
from dsp.compiled.kernel import kernel

EXTRA = int(sys.argv[1])

@kernel
def callee():
    return np.ones(2)

@kernel
def caller():
    return len(callee()) + EXTRA

print(caller(), callee().sum(), len(caller.stats.cache_hits), len(callee.stats.cache_hits))
"""


def test_a_kernel_comes_from_the_cache_after_it_was_compiled_as_part_of_another(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    env = os.environ | {"PYTHONPATH": str(Path(__file__).parents[3]), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    env["PYTHONHASHSEED"] = "0"  # so that each process gives the callee the same name
    said = [
        subprocess.check_output([sys.executable, "-B", tmp_path / "program.py", extra], env=env, text=True)
        for extra in "122"
    ]
    assert said == ["3 2.0 0 0\n", "4 2.0 0 1\n", "4 2.0 1 1\n"]
