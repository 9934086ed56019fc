"""Shortens a first start: while the receiver compiles its front end, another process compiles its tag stages.

The two meet only in the kernels' cache. If the other fails or is late, the receiver compiles them itself.
"""

import gc
import math
import os
import pickle
import subprocess
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import BinaryIO

import numpy as np

from dsp.channel.impairments import complex_noise
from dsp.receiver.primary.equaliser import Equaliser
from dsp.receiver.sync.lock import LOCK, Lock
from dsp.receiver.tags.decoder import TagDecoder
from dsp.waveform.address import Address
from dsp.waveform.numerology import DATA_SYMBOLS, Waveform
from sdr.base.children import start_module
from sdr.base.compiling import on_first_compile
from sdr.base.streams import take_input
from sdr.base.system import local_cores
from sdr.config import Config, build
from sdr.config.sections.detectors import BUILT_IN, find_factory

_FRAMES = 12


@contextmanager
def compiling_ahead(config: Config) -> Iterator[None]:
    """The other process starts only once something must be compiled, and ends with the block."""
    kind = config.detector.kind if config.detector.kind in BUILT_IN else "energy"  # a user's code runs only once
    orders = build.waveform(config), config.addresses, [tag.modulation for tag in config.all_tags], kind

    def start() -> None:
        with suppress(OSError):
            helper = start_module(__name__, stderr=subprocess.DEVNULL)
            stack.callback(helper.communicate)
            stack.callback(helper.kill)
            assert helper.stdin is not None
            helper.stdin.write(pickle.dumps(orders))
            helper.stdin.flush()

    with ExitStack() as stack:
        if local_cores() > 1:
            stack.callback(on_first_compile(start))
        yield


def load_tag_stages(waveform: Waveform, addresses: list[Address], modulations: list[str], kind: str) -> None:
    """Decide some frames of noise, and then one with a block that cannot be trusted."""
    tags = TagDecoder(waveform, addresses, find_factory(kind)(1e-3), True, modulations)
    run, rng = Equaliser(waveform).blank(_FRAMES), np.random.default_rng(0)
    shape = _FRAMES, DATA_SYMBOLS, waveform.active_carriers
    run.nulls, run.decided = complex_noise(rng, math.prod(shape), 0.01).reshape(shape), np.ones(shape, np.complex64)
    run.channels = np.ones((_FRAMES, 1, shape[2]), np.complex64)
    blank = Lock(*np.zeros(1, LOCK).item())
    locks = [blank._replace(number=number, noise=1e-4, follows_on=True) for number in range(_FRAMES)]
    trusted = np.ones((_FRAMES, waveform.blocks_per_frame), bool)
    trusted[-2, 0] = False
    tags.decide(locks, run, trusted, [True] * _FRAMES)
    tags.status()


def _main() -> None:
    gc.set_threshold(50_000)
    line_in = take_input()
    orders = pickle.load(line_in)
    threading.Thread(target=_end_with_parent, args=(line_in,), daemon=True).start()
    try:
        load_tag_stages(*orders)
    finally:
        os._exit(0)


def _end_with_parent(line_in: BinaryIO) -> None:
    line_in.read()
    os._exit(0)


if __name__ == "__main__":
    _main()
