"""From an observation to a detector's decisions."""

import numpy as np

from dsp.compiled.kernel import Floats, Indices, Samples
from dsp.receiver.tags.detectors import Despread, Detector
from dsp.receiver.tags.results import TagDecisions


def detect(detector: Detector, blocks: Indices, raw: Samples, despread: Despread) -> TagDecisions:
    shape = raw.shape[:2]
    answer = (np.zeros(shape, np.float32),) * 2 if 0 in shape else detector.detect(despread)
    statistic, threshold = _checked(answer[0], shape), _checked(answer[1], shape)
    decisions = TagDecisions(blocks, despread, raw, statistic, threshold, statistic > threshold)
    if len(answer) > 2:
        decisions.llr = _checked(answer[2], shape)
    return decisions


def observed_part(whole: Despread, rows: Indices | slice, columns: Indices | slice) -> Despread:
    """A copy of some blocks, or of some tags."""

    def cut(values: np.ndarray) -> np.ndarray:
        return np.array(values[rows, columns], order="C")

    return Despread(
        cut(whole.values),
        cut(whole.floor),
        whole.floor_dof[rows].copy(),
        None if whole.mirror is None else cut(whole.mirror),
        None if whole.channel is None else whole.channel[rows].copy(),
        None if whole.codes is None else whole.codes[columns].copy(),
        None if whole.shifts is None else whole.shifts[columns].copy(),
    )


def _checked(result: Floats, shape: tuple[int, int]) -> Floats:
    """A user's detector may return other types, one threshold for a whole block, or an array that it reuses."""
    result = np.array(result, np.float32)
    if result.shape == shape:
        return result
    if result.ndim == 0 or (
        result.ndim == 2 and all(size in (1, full) for size, full in zip(result.shape, shape, strict=True))
    ):
        return np.broadcast_to(result, shape).copy()
    raise ValueError(f"a detector must return arrays of shape [block, tag] = {shape}, not {result.shape}")
