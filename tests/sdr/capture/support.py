import tracemalloc

import numpy as np

from sdr.capture import open_capture

RATE_HZ = 1.92e6


def noise(count, seed=1):
    return np.random.default_rng(seed).uniform(-1, 1, 2 * count).astype(np.float32).view(np.complex64)


def open_with_flags(path, flags):
    options = dict(zip(flags[::2], flags[1::2], strict=True))
    rate_hz = float(options["--rate"]) if "--rate" in options else None
    return open_capture(path, rate_hz=rate_hz, format=options.get("--format"))


def read_all(capture, **options):
    return np.concatenate([np.empty(0, np.complex64), *capture.chunks(**options)])


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
