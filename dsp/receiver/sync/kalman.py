"""A track: a two-state Kalman filter for one angle and its rate, with the constant-velocity model."""

import math
from typing import TypeAlias

import numpy as np

from dsp.compiled.kernel import Record, record, subroutine

Track: TypeAlias = Record
_TRACK = np.dtype(
    [
        ("value", "f8"),  # radians
        ("rate", "f8"),  # radians a symbol
        ("value_variance", "f8"),
        ("covariance", "f8"),
        ("rate_variance", "f8"),
        ("value_wander", "f8"),  # the variance that each symbol adds
        ("rate_wander", "f8"),
    ]
)

OUTLIER = 25.0  # five standard deviations, squared
SIGNIFICANT = -math.log(6e-6)  # in variances: a complex Gaussian value passes it 6 times in a million
PHASE_WANDER = 2e-3**2  # of the two oscillators, in radians squared a symbol. Empirical: 2 degrees rms over a frame.


def start_track(rate: float, rate_variance: float, value_wander: float, rate_wander: float) -> Track:
    """A track whose value is not known yet."""
    wander = {"value_wander": value_wander, "rate_wander": rate_wander}
    return record(_TRACK, rate=rate, value_variance=np.pi**2, rate_variance=rate_variance, **wander)


@subroutine
def advance(track: Track, symbols: float) -> None:
    track.value += track.rate * symbols
    track.value_variance += symbols * (2 * track.covariance + symbols * track.rate_variance + track.value_wander)
    track.value_variance += track.rate_wander * symbols**3 / 3
    track.covariance += symbols * (track.rate_variance + track.rate_wander * symbols / 2)
    track.rate_variance += symbols * track.rate_wander


@subroutine
def observe(track: Track, error: float, variance: float, gain: float) -> None:
    """Take in a measurement of `gain` times the error of the track's value."""
    weight = gain / (gain * gain * track.value_variance + variance)
    value_step, rate_step = weight * track.value_variance, weight * track.covariance
    track.value += value_step * error
    track.rate += rate_step * error
    track.rate_variance -= rate_step * gain * track.covariance
    track.covariance *= 1 - value_step * gain
    track.value_variance *= 1 - value_step * gain


@subroutine
def anchor(track: Track, value: float, variance: float, rate: float, rate_variance: float, symbols: int) -> None:
    """Set a track whose value is 0 to a measured value, `symbols` after the last, and take in a measured rate.

    The value says much about the rate, but only if it can neither have wrapped nor have jumped in between.
    """
    expected = track.value_variance + variance
    unwrapped = OUTLIER * expected < (1.3 * np.pi) ** 2  # half a turn is then four standard deviations away
    if unwrapped and value**2 < OUTLIER * expected:
        observe(track, value, variance, 1.0)
    else:
        track.rate_variance += (value / symbols) ** 2 if unwrapped else 0.0
        track.covariance = 0
    track.value, track.value_variance = value, variance
    error = rate - track.rate
    if error**2 > OUTLIER * (track.rate_variance + rate_variance):
        track.rate_variance += error**2
    share = track.rate_variance / (track.rate_variance + rate_variance)
    track.rate += share * error
    track.rate_variance *= 1 - share
    track.covariance *= 1 - share
