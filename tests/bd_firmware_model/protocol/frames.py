"""Runs of one frame as the message reader sees them, made from given detector outputs."""

from types import SimpleNamespace

import numpy as np
import scipy.stats


def energy_ratios(bits, snr, pfa, rng, dof=64):
    """statistic / threshold of an energy detector, where `snr` is a one's power over the floor in each null."""
    return rng.noncentral_chisquare(dof, dof * snr * bits + 1e-9) / scipy.stats.chi2.isf(pfa, dof)


def matched_ratios(bits, snr, pfa, rng):
    """The same for a detector with one complex dimension, whose zeros have a long tail."""
    return energy_ratios(bits, snr, pfa, rng, dof=2)


def frames_of(waveform, ratios, first_number=0):
    """`ratios` is [block, tag]; a row with a NaN is a withheld block. The last frame may be cut short."""
    ratios = np.float32(ratios).reshape(len(ratios), -1)
    for index, first in enumerate(range(0, len(ratios), waveform.blocks_per_frame)):
        rows = ratios[first : first + waveform.blocks_per_frame]
        blocks = np.flatnonzero(~np.isnan(rows).any(1))
        start = index * waveform.frame_samples
        statistic, threshold = 100 * rows[blocks], np.full_like(rows[blocks], 100)
        yield SimpleNamespace(
            locks=[SimpleNamespace(number=first_number + index, start=float(start))],
            block_starts=start + waveform.block_offsets[blocks],
            tags=SimpleNamespace(blocks=blocks, statistic=statistic, threshold=threshold, llr=None),
        )
