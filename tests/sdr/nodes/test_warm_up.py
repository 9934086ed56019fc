"""Run in a process of its own, since other tests load kernels too."""

import subprocess
import sys

import pytest

SCRIPT = """
import os, sys
import numpy as np
from numba.extending import is_jitted
from dsp.transmitter import Transmitter
from sdr.config import build, load_config
from sdr.nodes.core.warm_up import warm_up
from sdr.outputs.bits import BitsWriter
from sdr.pipeline.scene import Scene
from sdr.pipeline.session import Session

def loaded():
    ours = [module for name, module in sys.modules.items() if name.split(".")[0] in ("dsp", "sdr", "bd_firmware_model")]
    kernels = [value for module in ours for value in vars(module).values() if is_jitted(value)]
    return {(kernel.__name__, str(types)) for kernel in kernels for types in kernel.signatures}

name, *settings = sys.argv[1:]
config, streams = load_config(name, settings), []
waveform = build.waveform(config)
for faults in ([], ["doppler_hz=30", "leak_dbc=-14"], ["drop_period_s=0.1", "snr_db=3"]):
    scene = Scene(load_config(name, settings + [f"channel.{fault}" for fault in faults]))
    transmitter = Transmitter(waveform, bytes(9000))
    streams += [scene.process(transmitter.read(waveform.frame_samples)) for _ in range(40)]
warm_up(config, with_bits=True)
before, session = loaded(), Session(config, [BitsWriter(os.devnull)], full_scale=1.0)
for chunk in streams + [np.zeros_like(streams[0])] * 15:
    session.process(chunk)
summary = session.summary()
print(summary["frames"], sum(tag["delivered_packets"] for tag in summary["tags"]), *sorted(loaded() - before))
"""


@pytest.mark.parametrize("config", [["loopback"], ["bench", "detector.kind=matched"], ["crowd-60"]], ids=" ".join)
def test_no_kernel_is_loaded_in_mid_stream(config):
    output = subprocess.run([sys.executable, "-c", SCRIPT, *config], check=True, stdout=subprocess.PIPE, text=True)
    frames, messages, *late = output.stdout.split()
    assert int(frames) > 100
    assert int(messages) > 0
    assert late == []
