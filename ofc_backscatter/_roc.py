"""Judging a detector by its scores: the receiver operating characteristic (ROC), and a threshold for a wanted rate."""

import math
from typing import Any

import numpy as np
import scipy.stats
from numpy.typing import ArrayLike, NDArray

from ofc_backscatter._link import UNKNOWN
from sdr.base.errors import InputError
from sdr.pipeline.scoring.rates import interval

_RATES_A_DECADE = 10


def roc(scores: ArrayLike, labels: ArrayLike, pfa: ArrayLike | None = None) -> dict[str, NDArray[Any]]:
    """The miss rate at each false-alarm rate, as columns, with Wilson's 95% intervals.

    Each row has the lowest `threshold` that lets no more than that share of the zeros through. The intervals are those
    of `pfa` and `pmd` at that threshold, and take errors to be independent.

    Args:
        scores: of any shape, and the higher, the likelier a 1. For a `Reception`, `statistic / threshold`.
        labels: 0 or 1 for each score, or -1 to leave it out.
        pfa: unless given, ten rates a decade, from one false alarm up.
    """
    given, sent = np.asarray(scores), np.asarray(labels)
    if given.shape != sent.shape or not np.isin(sent, (UNKNOWN, 0, 1)).all():
        raise InputError(
            f"labels must be 0, 1 or -1, in the scores' shape {given.shape}, and have the shape {sent.shape}. "
            "Leave phase-keyed tags out."
        )
    zeros, ones = _sorted(given[sent == 0], "scores"), _sorted(given[sent == 1], "scores")
    if not len(zeros) or not len(ones):
        raise InputError(f"An ROC needs both zeros and ones, and the labels have {len(zeros)} and {len(ones)}.")
    if pfa is None:
        pfa = 10.0 ** (np.arange(-int(_RATES_A_DECADE * math.log10(len(zeros))), 0) / _RATES_A_DECADE)
    rates = np.ravel(np.asarray(pfa, np.float64))
    for rate in rates:
        _check_share("pfa", rate)
    allowed = np.minimum(np.floor(rates * len(zeros) + 1e-9).astype(np.int64), len(zeros) - 1)
    threshold = zeros[-1 - allowed]
    false_alarms, misses = len(zeros) - zeros.searchsorted(threshold, "right"), ones.searchsorted(threshold, "right")
    columns = {"threshold": threshold}
    for name, errors, trials in (("pfa", false_alarms, len(zeros)), ("pmd", misses, len(ones))):
        low, high = np.array([interval(count, trials) for count in errors.tolist()]).reshape(-1, 2).T
        columns |= {name: errors / trials, f"{name}_low": low, f"{name}_high": high}
    return columns


def threshold_for(zeros: ArrayLike, pfa: float, *, confidence: float | None = None) -> float:
    """The threshold that new zeros exceed at a rate of at most `pfa`, whatever their distribution.

    Of n independent zeros, a new one exceeds the k-th highest with the chance k / (n + 1).

    Args:
        zeros: the scores of blocks in which a 0 was sent, and from which the detector has not learnt.
        confidence: unless given, the rate holds on average over sets of zeros. With 0.95, it holds for 95% of them.
    """
    ordered = _sorted(np.asarray(zeros), "zeros")
    _check_share("pfa", pfa)
    if confidence is None:
        rank, needed = math.floor(pfa * (len(ordered) + 1) + 1e-9), math.ceil(1 / pfa - 1 - 1e-9)
    else:
        _check_share("confidence", confidence)
        rank = int(scipy.stats.binom.ppf(1 - confidence, len(ordered), pfa))
        needed = math.ceil(math.log1p(-confidence) / math.log1p(-pfa))
    if rank < 1:
        raise InputError(
            f"A false-alarm rate of {pfa:g} cannot be set from {len(ordered)} zeros. Give at least {needed}, "
            "and a hundred times that for a rate that is right to about 10%."
        )
    return float(ordered[-min(rank, len(ordered))])


def _sorted(scores: np.ndarray, name: str) -> NDArray[np.float64]:
    if scores.dtype.kind not in "biuf" or np.isnan(scores).any():
        raise InputError(f"{name} must be real numbers, and none of them NaN.")
    return np.sort(scores.astype(np.float64), axis=None)


def _check_share(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise InputError(f"{name} is {value:g}. Give a number above 0 and below 1.")
