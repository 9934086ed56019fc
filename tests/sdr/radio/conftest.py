import json
from dataclasses import dataclass

import pytest

from sdr.radio.pluto.radio import Pluto
from tests.sdr.support import Command


@dataclass
class Pair:
    """`ofc virtual-pluto` in a process of its own."""

    process: Command
    uris: dict

    @property
    def settings(self):
        return [word for name, uri in self.uris.items() for word in ("--set", f"radios.{name}.uri={uri}")]

    def open(self, name):
        return Pluto(name, self.uris[name])

    def is_silent(self, name):
        pluto = self.open(name)
        oscillator = pluto.device("ad9361-phy").find_channel("altvoltage1", True)
        return (
            pluto.sdr.tx_hardwaregain_chan0 == -89.75
            and oscillator.attrs["powerdown"].value == "1"
            and not any(map(float, pluto.sdr.dds_scales))
        )


@pytest.fixture
def start_pair(start_ofc):
    """Its clock is slowed, so that a loaded machine keeps up."""

    def start(*options, speed=0.4):
        process = start_ofc("virtual-pluto", "--speed", speed, *options, stderr=None)
        return Pair(process, json.loads(process.stdout.readline()))

    return start


@pytest.fixture
def pair(start_pair):
    return start_pair()
