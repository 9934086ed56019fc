"""The matched detector: it learns each tag's channel from the stream, and follows it as it changes."""

from functools import cache, lru_cache

import numpy as np
import scipy.fft
import scipy.special

from dsp.compiled.kernel import Doubles, Floats, Samples, kernel
from dsp.compiled.trig import power, scaled
from dsp.receiver.tags.cfar import look_up, threshold_curve
from dsp.receiver.tags.detectors import Despread

# The tests. The last three use a signature that was learnt from earlier blocks alone.
_ENERGY, _SMOOTH, _ANY_PHASE, _FAST, _SLOW = range(5)
_TESTS = 5
_MEMORY_ONES = (1.0, 1.0, 48.0, 8.0, 200.0)  # of each test's signature
_SMOOTH_SHARE = 3 / 16  # of the nulls' dimensions: paths within about 2.5 us of the direct link's, by default
_SCORE_MEMORY_BLOCKS = 48.0
# On an empty code a signature would settle on whatever is least Gaussian in the noise. Energy is safer there.
_LEAST_SCORE = 0.4
_ENOUGH_EVIDENCE = 40.0  # nats. Beyond it the tests tie, and the first, which assumes the least, is used.


class MatchedDetector:
    """Correlates each block with the tag's learnt channel, which gains about 4 dB over summing energy.

    Five tests run side by side: energy, for a tag not yet learnt; the energy at short delays, for a channel that moves
    too fast to learn; the channel's shape at any phase; and shape and phase with a short and a long memory. Each block
    is decided by the test that has lately given the most evidence. That choice, like the signatures, never looks at
    the block itself, so the false-alarm rate holds however bad they are.
    """

    def __init__(self, pfa: float) -> None:
        self.pfa = pfa
        self._signatures = np.zeros((0, 0, 0), np.complex64)  # [tag, test, null and then the mirror]
        self._scores = np.zeros((0, 0), np.float32)  # [tag, test]

    def detect(self, despread: Despread) -> tuple[Floats, Floats]:
        despread.check_shapes()
        blocks, tags, nulls = despread.values.shape
        if self._signatures.shape != (tags, _TESTS, nulls + 1):
            self._signatures = np.zeros((tags, _TESTS, nulls + 1), np.complex64)
            self._scores = np.zeros((tags, _TESTS), np.float32)
        mirror = np.zeros((blocks, tags), np.complex64) if despread.mirror is None else despread.mirror
        values, floor = np.ascontiguousarray(despread.values), np.ascontiguousarray(despread.floor)
        dof, curves = np.ascontiguousarray(despread.floor_dof, np.float64), _threshold_curves(self.pfa, nulls)
        return _detect(values, floor, dof, mirror, _smooth_shapes(nulls), *curves, self._signatures, self._scores)


@cache
def _smooth_shapes(nulls: int) -> Floats:
    """[shape, null], orthonormal: the slowest cosines."""
    return scipy.fft.dct(np.eye(nulls, dtype=np.float32), norm="ortho", axis=0)[: max(2, round(_SMOOTH_SHARE * nulls))]


@lru_cache(maxsize=64)
def _threshold_curves(pfa: float, nulls: int) -> tuple[Doubles, Doubles]:
    """The knots, and each test's curve. One side of a real statistic passes half as often as its square does."""
    knots, both_sides = threshold_curve(min(2 * min(pfa, 1 - pfa), 1 - 1e-12), 1)
    curves = [threshold_curve(pfa, dof)[1] for dof in (2 * nulls, 2 * len(_smooth_shapes(nulls)), 2)]
    return knots, np.array(curves + 2 * [both_sides if pfa < 0.5 else -both_sides])


@kernel
def _detect(
    values: Samples,
    floor: Floats,
    floor_dof: Doubles,
    mirror: Samples,
    shapes: Floats,
    knots: Doubles,
    curves: Doubles,
    signatures: Samples,
    scores: Floats,
) -> tuple[Floats, Floats]:
    blocks, tags, nulls = values.shape
    statistic, threshold = np.empty((blocks, tags), np.float32), np.empty((blocks, tags), np.float32)
    cell, weights = np.empty(nulls + 1, np.complex64), np.empty(nulls + 1, np.float32)
    results, evidence = np.empty(_TESTS), np.empty(_TESTS)
    white_real, white_imag = np.empty(nulls, np.float32), np.empty(nulls, np.float32)
    for tag in range(tags):
        for block in range(blocks):
            energy, weight_sum = np.float32(0), np.float32(0)
            for k in range(nulls):
                cell[k], weights[k] = values[block, tag, k], np.float32(1) / floor[block, tag, k]
                energy += power(cell[k]) * weights[k]
                weight_sum += weights[k]
            # The mirror's noise is 1. In the others' units, it keeps its size beside them when the floor moves.
            weights[nulls] = weight_sum / nulls
            cell[nulls] = scaled(mirror[block, tag], np.float32(1) / np.sqrt(weights[nulls]))
            results[_ENERGY], evidence[_ENERGY] = 2 * energy, _energy_evidence(energy, nulls)
            for k in range(nulls):
                root = np.sqrt(weights[k])
                white_real[k], white_imag[k] = cell[k].real * root, cell[k].imag * root
            energy = np.float32(0)
            for shape in range(len(shapes)):
                real, imag = np.float32(0), np.float32(0)
                for k in range(nulls):
                    real, imag = real + white_real[k] * shapes[shape, k], imag + white_imag[k] * shapes[shape, k]
                energy += real * real + imag * imag
            results[_SMOOTH], evidence[_SMOOTH] = 2 * energy, _energy_evidence(energy, len(shapes))

            unwind = np.complex64(1)
            for test in range(_ANY_PHASE, _TESTS):
                signature = signatures[tag, test]
                real, imag, norm = np.float32(0), np.float32(0), np.float32(0)
                for k in range(nulls + 1):
                    term = scaled(cell[k] * signature[k].conjugate(), weights[k])
                    real, imag, norm = real + term.real, imag + term.imag, norm + power(signature[k]) * weights[k]
                if norm == 0:
                    results[test], evidence[test] = 0, 0
                elif test == _ANY_PHASE:
                    size = np.hypot(real, imag) + 1e-30
                    results[test], evidence[test] = 2 * size**2 / norm, size**2 / norm
                    unwind = np.complex64(complex(real / size, -imag / size))
                else:
                    results[test] = 2 * np.float64(real) * abs(real) / norm
                    evidence[test] = _with_tail(max(results[test], 0) / 2)

            best = _ENERGY
            for test in range(1, _TESTS):
                if scores[tag, test] > max(1.02 * scores[tag, best], _LEAST_SCORE):
                    best = test
            statistic[block, tag], threshold[block, tag] = results[best], look_up(floor_dof[block], knots, curves[best])

            # Learn from a block by how surely it is a 1. Energy always has a say, or a changed channel would be lost.
            surest = max(evidence[best], evidence[_ENERGY])
            sure = min(max(surest - 1, 0) / 6, 1.0) ** 2
            for test in range(_TESTS):
                gained = min(max(evidence[test] - 3, 0), _ENOUGH_EVIDENCE)
                scores[tag, test] += (gained - scores[tag, test]) / _SCORE_MEMORY_BLOCKS
                if test >= _ANY_PHASE and sure > 0:
                    signature, share = signatures[tag, test], np.float32(sure / _MEMORY_ONES[test])
                    turn = unwind if test == _ANY_PHASE else np.complex64(1)
                    for k in range(nulls + 1):
                        signature[k] += scaled(cell[k] * turn - signature[k], share)
    return statistic, threshold


@kernel
def _energy_evidence(energy: np.float32, dimensions: int) -> float:
    excess = max(float(energy / dimensions), 1.0)
    return _with_tail(dimensions * (excess - 1 - np.log(excess)))


@kernel
def _with_tail(half_square: float) -> float:
    """About minus the log of the chance that a unit Gaussian exceeds sqrt(2 half_square)."""
    return half_square + 0.5 * np.log(4 + 4 * np.pi * half_square)
