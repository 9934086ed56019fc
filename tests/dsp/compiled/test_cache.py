import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[3]
PROGRAM = """
import settings
from dsp.compiled.kernel import kernel
from helper import doubled
from settings import FACTOR

@kernel
def direct():
    return FACTOR

@kernel
def by_module():
    return settings.TABLE[0]

@kernel
def by_kernel():
    return doubled()

@kernel
def unrelated():
    return 7

print(*(f"{each()}:{len(each.stats.cache_hits)}" for each in (direct, by_module, by_kernel, unrelated)))
"""
HELPER = """
from dsp.compiled.kernel import kernel
from settings import FACTOR

@kernel
def doubled():
    return 2 * FACTOR
"""


def test_a_kernel_follows_an_imported_constant_and_is_otherwise_kept(tmp_path):
    def run(value):
        (tmp_path / "settings.py").write_text(f"import numpy\nFACTOR, TABLE = {value}, numpy.array([{value}])\n")
        env = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", tmp_path / "program.py"]
        return subprocess.run(command, env=env, capture_output=True, text=True, timeout=300, check=True).stdout.split()

    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "helper.py").write_text(HELPER)
    assert run(3) == ["3:0", "3:0", "6:0", "7:0"]  # each result, and whether it came from the cache
    assert run(5) == ["5:0", "5:0", "10:0", "7:1"]
