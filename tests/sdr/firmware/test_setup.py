"""The harness notices the loss of any one step of the chip's set-up."""

import re
import shutil

import numpy as np
import pytest

from dsp.waveform.access.downlink import Downlink, Page
from sdr.base.errors import OfcError
from sdr.firmware.build import build_image, source_folder
from sdr.firmware.uf2 import with_loader_crc
from tests.sdr.firmware.bench import Bench
from tests.sdr.firmware.joining import run_on_the_bench

FILES = {name: (source_folder() / "rp2040" / name).read_text() for name in ("boot.c", "setup.c")}
SETUP = "".join(FILES.values())
# Every statement of a function, but for the fault handler's endless loop.
STATEMENT = re.compile(r"^    (?!for \(;;\)|\[)(\S.*?(?:;|\{\}))(?: +/\*.*)?$", re.MULTILINE)
STEPS = STATEMENT.findall(SETUP)
KINDS = ("flash", "ram", "joining")
# One build of a kind serves all: each step asks if it is the deleted one, whose number is patched into the image.
MARKER = 0xDE1E7ED5
DELETED = f"""
__attribute__((always_inline)) static inline unsigned deleted(void) {{
    unsigned step = {MARKER}u;
    __asm volatile("" : "+r"(step));
    return step;
}}
"""


@pytest.fixture(scope="module")
def check_without(toolchain, tmp_path_factory):
    # No setting is what a register holds after its reset.
    board = {"comparator_inverted": True, "rest_code": 5, "switch_pin": 10}
    bench, joining = Bench(board=board), Bench({"code_length": 4}, code=None, id="a", board=board)
    sources = shutil.copytree(source_folder(), tmp_path_factory.mktemp("setup") / "firmware")
    numbers = iter(range(len(STEPS)))
    for name, text in FILES.items():
        guarded = STATEMENT.sub(lambda step: f"    if (deleted() != {next(numbers)}) {{ {step[1]} }}", text)
        (sources / "rp2040" / name).write_text(DELETED + guarded)
    images = {
        kind: build_image((joining if kind == "joining" else bench).header, in_ram=kind == "ram", sources=sources)[0]
        for kind in KINDS
    }

    def check(step, kind):
        image = images[kind]
        data = image.data.replace(MARKER.to_bytes(4, "little"), step.to_bytes(4, "little"))
        image = image._replace(data=data if kind == "ram" else with_loader_crc(data))
        if kind == "joining":
            _, errors_s = run_on_the_bench(joining, {2: Downlink(Page(1, 0, (1,), 3), 0)}, 5, image=image)
            assert np.abs(errors_s).max() < 1e-7
            return
        outputs = bench.run(4, missed=[3], typed=b"hi\n", image=image)
        assert np.abs(bench.errors_s(outputs, [2, 3], [b"hi"])).max() < 1e-7
        assert outputs.printed.startswith(b"\r\nofc-backscatter tag 3: ook, sends uart\r\nsend rises=5 marks=3")
        assert outputs.watchdog and not outputs.warnings

    return check


def test_it_works_with_every_step(check_without):
    assert len(STEPS) == len(re.findall(r"^    [^\[]", SETUP, re.MULTILINE)) - 1 > 60
    for kind in KINDS:
        check_without(len(STEPS), kind)


@pytest.mark.parametrize("step", range(len(STEPS)), ids=[" ".join(step.split()[:4]) for step in STEPS])
def test_it_fails_without(check_without, step):
    text = STEPS[step]
    kind = "joining" if "look" in text.lower() else "ram" if "SCRATCH" in text or "in_ram" in text else "flash"
    with pytest.raises((OfcError, AssertionError)) as failure:
        check_without(step, kind)
    assert "emulator ended" not in str(failure.value)
