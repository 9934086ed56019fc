"""What a transmitter adds before its antenna, so that every path and tag gets it: its carrier, and compression."""

import numpy as np

from dsp.channel.impairments import Impairments, amplitude
from dsp.compiled.kernel import Samples
from dsp.transmitter import TX_RMS


def compress(samples: Samples, saturation: float, smoothness: float) -> Samples:
    """Rapp's amplifier: y = x / (1 + |x / saturation|^(2 p))^(1 / (2 p)), with p the smoothness. It keeps the phase.

    >>> [round(abs(complex(y)), 3) for y in compress(np.complex64([0.01, 1j, 100]), 1.0, 2.0)]
    [0.01, 0.841, 1.0]
    """
    drive = np.square(np.abs(samples) * np.float32(1 / saturation))
    # Written round the larger of the drive and 1, so that no power overflows.
    larger = np.maximum(drive, 1)
    knee = (1 + (np.minimum(drive, 1) / larger) ** np.float32(smoothness)) ** np.float32(-0.5 / smoothness)
    return samples * (knee / np.sqrt(larger))


class Emitter:
    """The mixer's leak, then the amplifier. The signal keeps its small-signal gain, so compression costs power."""

    def __init__(self, impairments: Impairments, rng: np.random.Generator) -> None:
        self.leak = np.complex64(TX_RMS * amplitude(impairments.leak_dbc) * np.exp(2j * np.pi * rng.random()))
        self._saturation = TX_RMS * amplitude(impairments.amplifier_backoff_db)
        self._smoothness = impairments.amplifier_smoothness

    def process(self, chunk: Samples) -> Samples:
        samples = chunk + self.leak if self.leak else chunk
        return compress(samples, self._saturation, self._smoothness) if self._saturation else samples
