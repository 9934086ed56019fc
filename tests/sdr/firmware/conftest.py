import shutil

import pytest

from sdr.base.errors import InputError
from sdr.firmware import tools
from tests.sdr.cli.conftest import ofc  # noqa: F401


@pytest.fixture(scope="session")
def toolchain():
    try:
        tools.arm_tool("gcc"), tools.node(), tools.rp2040js()
    except InputError as missing:
        pytest.skip(str(missing))


@pytest.fixture(scope="session")
def gcc():
    return shutil.which("gcc") or pytest.skip("there is no gcc for this host")
