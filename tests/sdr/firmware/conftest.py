import shutil
import subprocess
from pathlib import Path

import pytest

from dsp.waveform.numerology import Waveform
from sdr.base.errors import InputError
from sdr.config.sections.tags import Tag
from sdr.firmware import tools
from sdr.firmware.build import WARNINGS, source_folder
from sdr.firmware.settings import core_settings
from tests.sdr.cli.conftest import ofc  # noqa: F401

CORE = sorted((source_folder() / "core").glob("*.c"))


@pytest.fixture(scope="session")
def toolchain():
    try:
        tools.arm_tool("gcc"), tools.node(), tools.rp2040js()
    except InputError as missing:
        pytest.skip(str(missing))


@pytest.fixture(scope="session")
def gcc():
    return shutil.which("gcc") or pytest.skip("there is no gcc for this host")


@pytest.fixture(scope="session")
def host(gcc, tmp_path_factory):
    program = tmp_path_factory.mktemp("core") / "host"
    fields = " ".join(f"READ({name})" for name in core_settings(Waveform(), Tag(code=1), 4, 512, 0))
    flags = [
        "-std=c11",
        "-Werror",
        *WARNINGS,
        "-fsanitize=undefined,bounds-strict",
        "-fsanitize-undefined-trap-on-error",
    ]
    files = [Path(__file__).with_name("host.c"), *CORE]
    subprocess.run([gcc, *flags, f"-DREAD_FIELDS={fields}", "-I", CORE[0].parent, *files, "-o", program], check=True)
    return program
