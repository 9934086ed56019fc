"""A learned detector for tags whose paths move. train_detector.py makes its model; using it needs no scikit-learn.

    ofc run --set detector.kind=learned:LearnedDetector --set detector.options.model=model.npz

One block says too little, so each is set against what its neighbours say of the tag's channel, over several spans of
time. A small network weighs the results. The neighbours are the blocks before it, and the rest of its own frame.
"""

import numpy as np
import scipy.fft
from numpy.typing import NDArray

import ofc_backscatter as ofc

Floats = NDArray[np.float32]

SHAPES = 6  # the slowest cosines over the band, which hold the paths at short delays
GROUPS = (0, 1, 3, SHAPES)  # where each group of shapes starts; the last is the mirror
SPANS_BLOCKS = np.array([1.5, 3, 6, 12, 40], np.float32)
MEMORY_BLOCKS = 96


class Features:
    """Call it with each frame's observation, in order. The training data and the plug-in both come through here."""

    def __init__(self) -> None:
        self._past: NDArray[np.complex64] | None = None  # [tag, block, shape]

    def __call__(self, despread: ofc.Despread) -> Floats:
        """[block, tag, feature]."""
        white = despread.values / np.sqrt(despread.floor)
        cells = np.dstack([scipy.fft.dct(white, norm="ortho")[..., :SHAPES], despread.mirror]).swapaxes(0, 1)
        blocks = cells.shape[1]
        if self._past is None:
            self._past = np.zeros((len(cells), MEMORY_BLOCKS, SHAPES + 1), np.complex64)
        recent = np.concatenate([self._past, cells], axis=1)
        self._past = recent[:, blocks:]

        apart = np.arange(-MEMORY_BLOCKS, blocks, dtype=np.float32) - np.arange(blocks, dtype=np.float32)[:, None]
        near = np.exp(-0.5 * (apart / SPANS_BLOCKS[:, None, None]) ** 2) * (apart != 0)  # [span, block, recent block]
        near = np.where(near > 1e-3, near, 0)[:, None]
        # A neighbour that holds a 0 adds only noise, so each counts by how much it looks like a 1.
        energy = abs(recent) ** 2
        trust = np.clip((energy[..., : GROUPS[2]].sum(axis=2, keepdims=True) - 2) / 8, 0.05, 1)
        expected = near @ (trust * recent) / np.sqrt(near**2 @ trust**2)  # [span, tag, block, shape], noise of power 1

        by_span = [
            _grouped((cells * expected.conj()).real),
            _grouped(abs(expected) ** 2),
            near @ _grouped(energy) / near.sum(axis=3, keepdims=True),
            near @ trust / near.sum(axis=3, keepdims=True),
        ]
        own = [_grouped(abs(cells) ** 2), (abs(white) ** 2).mean(axis=2).T[..., None]]
        features = np.dstack([*own, *np.concatenate(by_span, axis=3)]).swapaxes(0, 1)
        return np.arcsinh(features, dtype=np.float32)  # so that a tag far stronger than any in training stays in range


def _grouped(by_shape: Floats) -> Floats:
    return np.add.reduceat(by_shape, GROUPS, axis=-1)


def llrs(model: dict[str, Floats], features: Floats) -> Floats:
    """The network's logit. It learnt from as many ones as zeros, so that is ln p(features | 1) / p(features | 0)."""
    layer = (features - model["mean"]) / model["deviation"]
    for index in range(2):
        layer = np.maximum(layer @ model[f"weights_{index}"] + model[f"bias_{index}"], 0)
    return (layer @ model["weights_2"] + model["bias_2"])[..., 0]


class LearnedDetector:
    def __init__(self, pfa: float, model: str) -> None:
        with np.load(model) as stored:
            self._model = dict(stored)
        self._features = Features()
        self._threshold = ofc.threshold_for(self._model["held_out_zeros"], pfa)

    def detect(self, despread: ofc.Despread) -> tuple[Floats, float, Floats]:
        llr = llrs(self._model, self._features(despread))
        return np.exp(np.clip(llr - self._threshold, -20, 20) / 4), 1.0, llr  # a ratio to 1 suits the page's plots
