"""Where the echo of a tag with some shift lands."""

from functools import cache
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Floats, Indices
from dsp.compiled.simd import WIDTH
from dsp.waveform.numerology import Waveform


class Landing(NamedTuple):
    """Both are [null], for the nulls above the active carriers."""

    sources: Indices  # the active carrier whose echo it holds; where it holds none, some other
    heard: Floats  # 1 where it holds one, and else 0


@cache
def landing(waveform: Waveform, shift: int) -> Landing:
    """
    >>> landing(Waveform(16, 2), 3).sources.tolist(), landing(Waveform(16, 2), 3).heard[:2].tolist()
    ([7, 0, 1, 2, 3, 4, 5, 6], [0.0, 1.0])
    """
    active = waveform.active
    sources = np.flatnonzero(active) - (shift - 1) // 2
    heard = (sources >= 0) & (sources < len(active)) & active[sources % len(active)]
    return Landing(np.maximum(np.cumsum(active)[sources % len(active)] - 1, 0), heard.astype(np.float32))


def under_nulls(waveform: Waveform, shift: int, values: np.ndarray) -> np.ndarray:
    """Move the last axis of [frame, ..., carrier] from the active carriers to the nulls on which their echoes land."""
    if waveform.empty_dc and shift != 1:
        return values.take(landing(waveform, shift).sources, axis=-1)
    if shift == 1:
        return values
    # Each frame moves as one piece, which is fast. So a null without an echo gets a value of the next row.
    flat, lane = values.reshape(len(values), -1), (shift - 1) // 2
    return np.concatenate([flat[:, -lane:], flat[:, :-lane]], axis=1).reshape(values.shape)


def padded_active(waveform: Waveform) -> Floats:
    """[carrier], padded to whole vectors: 1 where there is data, and else 0."""
    return np.pad(waveform.active, (0, -len(waveform.active) % WIDTH)).astype(np.float32)


def widen(values: np.ndarray, active: Floats) -> np.ndarray:
    """Move the last axis from the active carriers to all those of `active`, which is 1 or 0. The rest get 0."""
    if values.shape[-1] == len(active):
        return values
    wide = np.zeros((*values.shape[:-1], len(active)), values.dtype)
    wide[..., active > 0] = values
    return wide
