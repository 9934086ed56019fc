"""The direct link and the tags seen in the delay domain."""

from functools import cache

import numpy as np

from dsp.compiled.kernel import Doubles, Floats, Indices, Samples
from dsp.receiver.sync.kalman import SIGNIFICANT
from dsp.waveform.numerology import Waveform

_LEAKAGE = 1e-5  # the share of a path's power that may fall outside the basis
_WEAKEST_PATH = 1 / 300  # of the strongest: 25 dB down, which is above the Hann window's sidelobes at 31 dB


@cache
def path_basis(waveform: Waveform) -> Doubles:
    """[active carrier, dimension], orthonormal: it spans any channel whose paths lie within half a CP of the centre.

    These are the discrete prolate spheroidal sequences. Plain delay taps would not do: a path between two leaks into
    all the others. A quarter of the dimensions always stays outside, as the noise subspace.
    """
    carriers = waveform.carriers[waveform.active]
    overlap = np.sinc((carriers[:, None] - carriers) * waveform.cp_length / waveform.fft_size)
    strengths, vectors = np.linalg.eigh(overlap)
    left_out = int(np.sum(np.cumsum(strengths) < _LEAKAGE * len(carriers)))
    return vectors[:, max(left_out, -(-len(carriers) // 4)) :]


@cache
def smooth_basis(waveform: Waveform) -> Floats:
    """[vector, carrier]: the span of `path_basis`, the flattest first. A short delay spread needs only a few."""
    basis, steps = path_basis(waveform), np.diff(waveform.carriers[waveform.active])[:, None]
    differences = np.diff(basis, axis=0) / np.sqrt(steps)
    vectors = np.zeros((basis.shape[1], len(waveform.carriers)), np.float32)
    vectors[:, waveform.active] = (basis @ np.linalg.eigh(differences.T @ differences).eigenvectors).T
    return vectors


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
    taper, delays, places = _profile_axes(waveform)
    profile = np.abs(np.fft.ifft(channel * taper, 4 * waveform.fft_samples, norm="forward")[places]) ** 2
    peak = profile.max()
    heard = delays[profile >= min(peak, max(_WEAKEST_PATH * peak, SIGNIFICANT * noise * (taper @ taper)))]
    return float(heard[0] + heard[-1]) / 2


@cache
def _profile_axes(waveform: Waveform) -> tuple[Doubles, Doubles, Indices]:
    """The window over the carriers; and the delays at which a path can be, eight to a sample, with their places."""
    places = np.arange(-2 * waveform.fft_samples, 2 * waveform.fft_samples)
    places = places[np.abs(places) <= 8 * (waveform.cp_samples + 4 * waveform.oversampling)]
    return np.hanning(len(waveform.carriers) + 2)[1:-1], places / 8, places
