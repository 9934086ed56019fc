"""Each check runs in a process of its own, since other tests load kernels too. They share only the imports."""

import multiprocessing
import os
import subprocess
import sys

import numpy as np
from numba.extending import is_jitted

from dsp.transmitter import Transmitter
from sdr.base.changes import Change
from sdr.config import build, load_config
from sdr.nodes import bd
from sdr.nodes.core.warm_up import warm_up
from sdr.outputs.bits import BitsWriter
from sdr.pipeline.scene import Scene
from sdr.pipeline.session import Session


def loaded():
    ours = [module for name, module in sys.modules.items() if name.split(".")[0] in ("dsp", "sdr", "bd_firmware_model")]
    kernels = [value for module in ours for value in vars(module).values() if is_jitted(value)]
    return {(kernel.__name__, str(types)) for kernel in kernels for types in kernel.signatures}


def check_receiver(name, *settings):
    config, streams, truths = load_config(name, settings), [], []
    waveform = build.waveform(config)
    for faults in ([], ["doppler_hz=30", "leak_dbc=-14"], ["drop_period_s=0.1", "snr_db=3"]):
        scene = Scene(load_config(name, [*settings, *(f"channel.{fault}" for fault in faults)]))
        transmitter = Transmitter(waveform, bytes(9000))
        streams += [scene.process(transmitter.read(waveform.frame_samples)) for _ in range(40)]
        truths = truths or scene.take_truth()
    warm_up(config, with_bits=True)
    before, session = loaded(), Session(config, [BitsWriter(os.devnull)], full_scale=1.0)
    session.add_truth(truths)
    for chunk in streams + [np.zeros_like(streams[0])] * 15:
        session.process(chunk)
    summary = session.summary()
    assert summary["frames"] > 100 and any(tag["delivered_packets"] for tag in summary["tags"]), name
    assert loaded() == before, (name, loaded() - before)


def check_tags_that_start_late():
    late = {"on_s": [0.2, 9], "modulation": "qpsk", "fec": "convolutional", "message": "late"}
    tags = [{"code": 1, "timing": "ideal"}, {"code": 2, "circuit": {"transition_us": 2}}, {"id": "c0ffee01"}]
    config = load_config({"tags": [tag | late for tag in tags], "channel": {"snr_db": None, "doppler_hz": 1}})
    scene = Scene(config)
    bd.warm_up(config, scene)
    before, transmitter = loaded(), Transmitter(scene.waveform)
    scene.apply(Change("snr_db", 20.0))
    scene.process(transmitter.read(60 * scene.waveform.frame_samples))
    assert all(tag["bits_sent"] or tag.get("replies_sent") for tag in scene.reports().values())
    assert loaded() == before, loaded() - before


def test_no_kernel_is_loaded_in_mid_stream():
    subprocess.run([sys.executable, "-P", __file__], check=True)


if __name__ == "__main__":
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        for words in (["loopback"], ["bench", "detector.kind=matched"], ["crowd-60"]):
            pool.apply(check_receiver, words)
        pool.apply(check_tags_that_start_late)
