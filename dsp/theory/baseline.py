"""The random-code baseline, reconstructed: Y = S (Hd + sum_p G_p c_p[m] b_p) + W on every subcarrier.

The paper compares OFC with a symbiotic radio from another paper, which we do not have. Ours assumes that:

- every subcarrier carries data, at the same total power as OFC, so each has half of OFC's energy;
- a tag always reflects, with a bit b and random chips c of +1 or -1, and shifts nothing;
- the receiver knows all channels, and decides S with the tags as noise;
- it then takes the tags apart by linear MMSE on each subcarrier, with S known. That flatters the tags' rate
  wherever decisions on S fail.

`snr_db` is everywhere the SNR that OFC would have on a data subcarrier.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from dsp.channel.impairments import complex_noise
from dsp.compiled.kernel import Bytes, Doubles, Floats, Samples
from dsp.theory import formulas as theory
from dsp.waveform.modulation import axis_levels, constellation, half_spacing
from dsp.waveform.numerology import Waveform

NAME = "random-code baseline, reconstructed"
_ENERGY_SHARE = 0.5


@dataclass(frozen=True)
class Blocks:
    """Some blocks, each with channels and chips of its own."""

    direct: Samples  # Hd, [block, subcarrier]
    echoes: Samples  # G, [block, subcarrier, tag]
    chips: Floats  # c, [block, symbol, tag]


def draw_blocks(waveform: Waveform, count: int, tags: int, alpha: float, taps: int, rng: np.random.Generator) -> Blocks:
    """Direct and forward links of `taps` equal Rayleigh taps, and one Rayleigh tap from each tag to the receiver."""
    gains = complex_noise(rng, count * taps * (1 + tags), taps**-0.5).reshape(count, taps, 1 + tags)
    responses = scipy.fft.fft(gains, waveform.fft_size, axis=1)
    back = complex_noise(rng, count * tags, alpha).reshape(count, 1, tags)
    return Blocks(responses[..., 0], responses[..., 1:] * back, _signs(rng, (count, waveform.code_length, tags)))


def nearest_labels(points: Samples, bits_per_carrier: int) -> Bytes:
    """Hard decisions on equalised points.

    >>> nearest_labels(constellation(4) + np.complex64(0.3 - 0.3j), 4).tolist() == list(range(16))
    True
    """
    levels = axis_levels(bits_per_carrier)

    def gray(axis: Floats) -> Bytes:
        rank = np.clip(axis / (2 * half_spacing(bits_per_carrier)) + levels / 2, 0, levels - 1).astype(np.uint8)
        return np.bitwise_xor(rank, rank >> 1, dtype=np.uint8)

    if bits_per_carrier == 1:
        return gray(points.real)
    return np.add(gray(points.real) * np.uint8(levels), gray(points.imag), dtype=np.uint8)


def simulate_ber(waveform: Waveform, blocks: Blocks, snr_db: float, rng: np.random.Generator) -> Doubles:
    """[block], the share of the primary bits that are decided wrongly."""
    count, subcarriers, tags = blocks.echoes.shape
    bits = waveform.bits_per_carrier
    labels = rng.integers(0, 2**bits, (count, waveform.code_length, subcarriers), np.uint8)
    gains = blocks.direct[:, None] + (blocks.chips * _signs(rng, (count, 1, tags))) @ blocks.echoes.mT
    noise = complex_noise(rng, labels.size, float(np.sqrt(_noise_power(snr_db)))).reshape(labels.shape)
    received = constellation(bits)[labels] * gains + noise
    decided = nearest_labels(received / blocks.direct[:, None], bits)
    return np.bitwise_count(decided ^ labels).mean((1, 2)) / bits


def primary_ber(snr_db: ArrayLike, tags: int, alpha: float, modulation: str) -> Doubles:
    """What `simulate_ber` averages to, for BPSK and QPSK: given the return paths, the echoes are Gaussian noise.

    >>> [round(float(primary_ber(100, 3, alpha, "qpsk")), 2) for alpha in (0.25, 1)]
    [0.07, 0.29]
    """
    if modulation not in ("bpsk", "qpsk"):
        raise ValueError(f"modulation must be bpsk or qpsk, whose points have one size, not {modulation!r}")

    def given(return_gain: float) -> Doubles:
        sinr_db = -10 * np.log10(_noise_power(snr_db) + tags * alpha**2 * return_gain)
        return theory.primary_ber(sinr_db, modulation=modulation)

    return theory.average_over_fading(given, tags or None)


def tag_sinr(blocks: Blocks, snr_db: float) -> Doubles:
    """[block, subcarrier, tag]: 1 / [(I + A^H A / s2)^-1]_pp - 1, where A[m, p] = S[m] G_p c_p[m] and |S| = 1."""
    # The phases of G leave that diagonal as it is, so the matrices can be real.
    sizes = np.abs(blocks.echoes) / np.sqrt(_noise_power(snr_db), dtype=np.float64)
    gram = (blocks.chips.mT @ blocks.chips)[:, None] * sizes[..., :, None] * sizes[..., None, :]
    return 1 / np.linalg.diagonal(np.linalg.inv(np.eye(sizes.shape[-1]) + gram)) - 1


def sum_rates(waveform: Waveform, blocks: Blocks, snr_db: float) -> Doubles:
    """[block], the Shannon rate of the primary link and all tags together, in bit/s."""
    disturbance = _noise_power(snr_db) + (np.abs(blocks.echoes) ** 2).sum(-1)
    primary_bits = np.log2(1 + np.abs(blocks.direct) ** 2 / disturbance).sum(1)
    tag_bits = np.log2(1 + tag_sinr(blocks, snr_db)).sum((1, 2)) / waveform.code_length
    return waveform.subcarrier_spacing_hz * (primary_bits + tag_bits)


def _noise_power(snr_db: ArrayLike) -> Doubles:
    """Against a symbol of unit size."""
    return 10 ** (-np.asarray(snr_db, np.float64) / 10) / _ENERGY_SHARE


def _signs(rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    return np.where(rng.random(shape) < 0.5, np.float32(-1), np.float32(1))
