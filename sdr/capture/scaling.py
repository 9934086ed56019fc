"""Integer samples to floats and back, in one pass. NumPy's several would take a tenth of a replay's time."""

import numpy as np

from dsp.compiled.kernel import Floats, kernel


@kernel
def scale_integers(stored: np.ndarray, zero: float, factor: float) -> Floats:
    values = np.empty(len(stored), np.float32)
    for n in range(len(stored)):
        values[n] = (np.float32(stored[n]) - np.float32(zero)) * np.float32(factor)
    return values


@kernel
def to_int16(values: Floats) -> np.ndarray:
    """Full scale is 1. Larger values are clipped, never wrapped."""
    stored = np.empty(len(values), np.int16)
    for n in range(len(values)):
        stored[n] = np.int32(min(max(np.rint(values[n] * np.float32(32768)), np.float32(-32768)), np.float32(32767)))
    return stored
