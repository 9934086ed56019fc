"""Stands between the receiver and a user's detector, so that its mistakes get a plain message."""

import traceback

import numpy as np

from dsp.compiled.kernel import Floats
from dsp.receiver.tags.detectors import Despread
from sdr.base.errors import InputError, OfcError
from sdr.config.sections.detectors import Factory


class UserDetector:
    def __init__(self, kind: str, factory: Factory, pfa: float) -> None:
        self._kind, self._factory = kind, factory
        self.pfa = pfa

    @property
    def pfa(self) -> float:
        """Setting it makes a new detector, since the user's is told the rate only when it is made."""
        return self._pfa

    @pfa.setter
    def pfa(self, pfa: float) -> None:
        try:
            self._detect, self._pfa = self._factory(pfa).detect, pfa
        except Exception as error:
            raise InputError(
                f"detector.kind: {self._kind} is not a detector ({_describe(error)}). "
                "It must take the false-alarm rate and have a method detect(despread)."
            ) from error

    def detect(self, despread: Despread) -> tuple[Floats, Floats]:
        try:
            answer = self._detect(despread)
        except Exception as error:
            raise OfcError(f"The detector {self._kind} failed ({_describe(error)}). Fix it there.") from error
        shape = despread.values.shape[:2]
        try:
            statistic, threshold = (np.asarray(part) for part in answer)
            if statistic.shape == shape and (threshold.ndim == 0 or threshold.ndim == 2):
                threshold = np.broadcast_to(threshold, shape)
                return statistic.astype(np.float32, casting="same_kind"), threshold.astype(
                    np.float32, casting="same_kind"
                )
        except (TypeError, ValueError):
            pass
        raise OfcError(
            f"The detector {self._kind} must return (statistic, threshold): real arrays of shape [block, tag], "
            f"here {shape}. The threshold may also be one number, or [block, 1]."
        )


def _describe(error: Exception) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    where = "" if place.filename == __file__ else f", in {place.filename} line {place.lineno}"
    return f"{type(error).__name__}: {error}{where}"
