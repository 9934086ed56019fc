"""The direct link and the tags seen in the delay domain."""

from functools import cache

import numpy as np

from dsp.compiled.kernel import Doubles, Floats, Samples
from dsp.waveform.numerology import Waveform

_LEAKAGE = 1e-5  # the share of a path's power that may fall outside the basis


@cache
def path_basis(waveform: Waveform) -> Doubles:
    """[active carrier, dimension], orthonormal: it spans any channel whose paths lie within half a CP of the centre.

    These are the prolate sequences. Plain delay taps would not do: a path between two leaks into all the others.
    A quarter of the dimensions always stays outside, where only noise can be.
    """
    carriers = waveform.carriers[waveform.active]
    overlap = np.sinc((carriers[:, None] - carriers) * waveform.cp_length / waveform.fft_size)
    strengths, vectors = np.linalg.eigh(overlap)
    left_out = int(np.sum(np.cumsum(strengths) < _LEAKAGE * len(carriers)))
    return vectors[:, max(left_out, -(-len(carriers) // 4)) :]


@cache
def smooth_shapes(waveform: Waveform) -> Floats:
    """[shape, carrier]: the span of `path_basis`, the flattest first. A short delay spread needs only the first few."""
    basis, steps = path_basis(waveform), np.diff(waveform.carriers[waveform.active])[:, None]
    differences = np.diff(basis, axis=0) / np.sqrt(steps)
    shapes = np.zeros((basis.shape[1], len(waveform.carriers)), np.float32)
    shapes[:, waveform.active] = (basis @ np.linalg.eigh(differences.T @ differences).eigenvectors).T
    return shapes


def delay_centre(waveform: Waveform, channel: Samples, noise: float) -> float:
    """Midway between the first and the last path, in samples. Centring on the strongest would cut off a weak first.

    Args:
        channel: [carrier].
        noise: the power of the error in each of its values.
    """
    if waveform.empty_dc:
        dc = waveform.fft_size // 4
        channel = channel.copy()
        channel[dc] = (channel[dc - 1] + channel[dc + 1]) / 2
    taper = np.hanning(len(channel) + 2)[1:-1]
    steps = 4 * waveform.fft_samples  # eight to a sample
    profile = np.abs(np.fft.fftshift(np.fft.ifft(channel * taper, steps, norm="forward"))) ** 2
    delays = (np.arange(steps) - steps // 2) / 8
    near = np.abs(delays) <= waveform.cp_samples + 4 * waveform.oversampling
    peak = profile[near].max()
    heard = delays[near & (profile >= min(peak, max(peak / 300, 12 * noise * np.sum(taper**2))))]
    return float(heard[0] + heard[-1]) / 2
