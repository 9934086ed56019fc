import subprocess
import sys

import numba
import pytest

from sdr.base.children import start_module
from sdr.config import load_config
from sdr.pipeline import compile_ahead

SCRIPT = """
import sys
from numba.extending import is_jitted
from dsp.receiver.rehearsal import Rehearsal
from sdr.config import build, load_config
from sdr.nodes.core.warm_up import warm_up

def loaded():
    ours = [module for name, module in sys.modules.items() if name.startswith("dsp.receiver.tags")]
    kernels = [value for module in ours for value in vars(module).values() if is_jitted(value)]
    return {(kernel.__name__, str(types)) for kernel in kernels for types in kernel.signatures}

config = load_config(sys.argv[1])
Rehearsal(build.waveform(config), build.codecs(config), build.detector(config)).rehearse()
ahead = loaded()
warm_up(config, with_bits=False)
print(*{name for name, _ in ahead} - {name for name, _ in loaded() - ahead})
"""


@pytest.mark.parametrize(("config", "detector"), [("loopback", "_energy"), ("crowd-60", "_combine")])
def test_the_kernels_are_compiled_for_the_types_that_a_stream_brings(config, detector):
    output = subprocess.run([sys.executable, "-c", SCRIPT, config], check=True, stdout=subprocess.PIPE, text=True)
    assert {"divide_and_correlate", "_pool", "fit_round", detector} <= set(output.stdout.split())


@pytest.fixture
def helpers(monkeypatch):
    started = []

    def start(*arguments, **options):
        started.append(start_module(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(compile_ahead, "start_module", start)
    monkeypatch.setattr(compile_ahead, "local_cores", lambda: 2)
    return started


def test_one_helper_starts_when_something_is_compiled_and_ends_with_the_block(helpers):
    with compile_ahead.compiling_ahead(load_config()):
        assert not helpers
        assert numba.njit(lambda: 1)() + numba.njit(lambda: 2)() == 3
    assert [helper.returncode is not None for helper in helpers] == [True]


def test_no_helper_starts_after_the_block(helpers):
    with compile_ahead.compiling_ahead(load_config()):
        pass
    assert numba.njit(lambda: 1)() == 1
    assert not helpers
