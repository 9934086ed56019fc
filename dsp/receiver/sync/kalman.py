"""A track: a Kalman filter's state for one angle, in an array that kernels can update."""

import numpy as np

from dsp.compiled.kernel import Doubles, kernel

# Its value and rate (radians, and radians a symbol), their covariance, and how fast each wanders (variance a symbol).
VALUE, RATE, VALUE_VAR, COVARIANCE, RATE_VAR, VALUE_WANDER, RATE_WANDER = range(7)

OUTLIER = 25.0  # five standard deviations, squared


def start_track(rate: float, rate_variance: float, value_wander: float, rate_wander: float) -> Doubles:
    """A track whose value is not known yet."""
    return np.array([0, rate, np.pi**2, 0, rate_variance, value_wander, rate_wander], np.float64)


@kernel
def advance(track: Doubles, symbols: float) -> None:
    track[VALUE] += track[RATE] * symbols
    track[VALUE_VAR] += symbols * (2 * track[COVARIANCE] + symbols * track[RATE_VAR] + track[VALUE_WANDER])
    track[VALUE_VAR] += track[RATE_WANDER] * symbols**3 / 3
    track[COVARIANCE] += symbols * (track[RATE_VAR] + track[RATE_WANDER] * symbols / 2)
    track[RATE_VAR] += symbols * track[RATE_WANDER]


@kernel
def observe(track: Doubles, error: float, variance: float, gain: float) -> None:
    """Take in a measurement of `gain` times the error of the track's value."""
    weight = gain / (gain * gain * track[VALUE_VAR] + variance)
    value_step, rate_step = weight * track[VALUE_VAR], weight * track[COVARIANCE]
    track[VALUE] += value_step * error
    track[RATE] += rate_step * error
    track[RATE_VAR] -= rate_step * gain * track[COVARIANCE]
    track[COVARIANCE] *= 1 - value_step * gain
    track[VALUE_VAR] *= 1 - value_step * gain


@kernel
def anchor(track: Doubles, value: float, variance: float, rate: float, rate_variance: float, symbols: int) -> None:
    """Set a track whose value is 0 to a measured value, `symbols` after the last, and take in a measured rate.

    The value says much about the rate, but only if it can neither have wrapped nor have jumped in between.
    """
    expected = track[VALUE_VAR] + variance
    unwrapped = OUTLIER * expected < (1.3 * np.pi) ** 2
    if unwrapped and value**2 < OUTLIER * expected:
        observe(track, value, variance, 1.0)
    else:
        track[RATE_VAR] += (value / symbols) ** 2 if unwrapped else 0.0
        track[COVARIANCE] = 0
    track[VALUE], track[VALUE_VAR] = value, variance
    error = rate - track[RATE]
    if error**2 > OUTLIER * (track[RATE_VAR] + rate_variance):
        track[RATE_VAR] += error**2
    share = track[RATE_VAR] / (track[RATE_VAR] + rate_variance)
    track[RATE] += share * error
    track[RATE_VAR] *= 1 - share
    track[COVARIANCE] *= 1 - share
