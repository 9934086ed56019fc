"""Integer samples to floats in one pass. NumPy's two passes would take a tenth of a replay's time."""

import numpy as np

from dsp.kernel import Floats, kernel


@kernel
def scale_integers(stored: np.ndarray, zero: float, factor: float) -> Floats:
    values = np.empty(len(stored), np.float32)
    for n in range(len(stored)):
        values[n] = (np.float32(stored[n]) - np.float32(zero)) * np.float32(factor)
    return values
