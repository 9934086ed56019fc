"""Shortens a first start: while the receiver compiles its loop, another process compiles the stages after it.

The two meet only in the kernels' cache. If the other fails or is late, the receiver compiles them itself.
"""

import gc
import os
import pickle
import subprocess
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import BinaryIO

from dsp.receiver.rehearsal import Rehearsal, rehearse_search
from sdr.base.children import start_module
from sdr.base.compiling import on_first_compile
from sdr.base.streams import take_input
from sdr.base.system import local_cores
from sdr.config import Config, build
from sdr.config.sections.detectors import BUILT_IN, find_factory


@contextmanager
def compiling_ahead(config: Config) -> Iterator[None]:
    """The other process starts only once something must be compiled, and ends with the block."""
    kind = config.detector.kind if config.detector.kind in BUILT_IN else "energy"  # a user's code runs only once
    orders = build.waveform(config), build.codecs(config), kind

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


def _main() -> None:
    gc.set_threshold(50_000, 100)  # what survives one collection is mostly compiled code, which stays
    line_in = take_input()
    waveform, codecs, kind = pickle.load(line_in)
    threading.Thread(target=_end_with_parent, args=(line_in,), daemon=True).start()
    try:
        Rehearsal(waveform, codecs, find_factory(kind)(1e-3)).rehearse()
        rehearse_search()
    finally:
        os._exit(0)


def _end_with_parent(line_in: BinaryIO) -> None:
    line_in.read()
    os._exit(0)


if __name__ == "__main__":
    _main()
