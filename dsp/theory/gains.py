"""The laws of a link's power gain, as values with weights, over which a formula for a fixed gain is averaged."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy  # it loads `linalg` when that is first used

from dsp.channel.paths import Propagation, draw_paths
from dsp.channel.taps import response
from dsp.compiled.kernel import Doubles
from dsp.waveform.numerology import Waveform

_STEP = 0.125  # of the gain's logarithm, against which the trapezium rule is nearly exact
_LOG_GAINS = np.arange(-28, 4, _STEP)
_WEAKEST_MODE = 1e-6
_PHASE_DRAWS = 256


class Gains(NamedTuple):
    values: Doubles  # [state] or [state, carrier], with the mean 1
    weights: Doubles  # [state], which sum to 1


@lru_cache(maxsize=64)
def carrier_gains(waveform: Waveform, link: Propagation) -> Gains | None:
    """[state, carrier], of the direct link. None for Rician fading.

    Under Rayleigh fading the law is that of one subcarrier. Paths that keep their size are averaged over their phases.
    """
    if link.k_factor_db is not None and link.k_factor_db > -np.inf:
        return None
    if link.fading == "rayleigh":
        values, weights = _sum_of_exponentials(np.ones(1))
        return Gains(values[:, None].repeat(waveform.active_carriers, 1), weights)
    rng, draws = np.random.default_rng(0), 1 if len(link.path_gains_db) == 1 else _PHASE_DRAWS
    drawn = (draw_paths(waveform, link, rng) for _ in range(draws))
    responses = np.array([response(waveform, paths.delays, paths.rays.sum(1)) for paths in drawn])
    return Gains(np.abs(responses[:, waveform.active]) ** 2, np.full(draws, 1 / draws))


@lru_cache(maxsize=64)
def echo_gains(waveform: Waveform, propagation: Propagation) -> Gains | None:
    """[state], of a tag's two links together, averaged over the band. None unless that is a product of known laws.

    >>> echo_gains(Waveform(), Propagation()).values.tolist()
    [1.0]
    >>> values, weights = echo_gains(Waveform(), Propagation(fading="rayleigh"))
    >>> round(float(values @ weights), 4)
    1.0
    """
    links = propagation.tag_links
    if all(len(link.path_gains_db) > 1 for link in links):
        return None
    if any(link.k_factor_db is not None and link.k_factor_db > -np.inf for link in links):
        return None
    laws = [_sum_of_exponentials(_modes(waveform, link)) for link in links if link.fading == "rayleigh"]
    for link in links:  # paths that keep their size but move add up to a gain that is 1 only on average
        if link.fading == "none" and link.doppler_hz and len(link.path_gains_db) > 1:
            drawn = None if laws else carrier_gains(waveform, link)
            return drawn and Gains(drawn.values.mean(1), drawn.weights)
    if len(laws) < 2:
        return laws[0] if laws else Gains(np.ones(1), np.ones(1))
    weights = np.convolve(laws[0].weights, laws[1].weights)  # the logarithms add
    return Gains(np.exp(2 * _LOG_GAINS[0] + _STEP * np.arange(len(weights))), weights)


def _modes(waveform: Waveform, link: Propagation) -> Doubles:
    """The mean powers of the independent parts of a Rayleigh link over the band: its covariance's eigenvalues."""
    turns = np.outer(waveform.carriers, link.path_delays(waveform)) / waveform.fft_samples
    powers = scipy.linalg.svdvals(np.exp(-2j * np.pi * turns) * 10 ** (np.array(link.path_gains_db) / 20)) ** 2
    return powers[powers > _WEAKEST_MODE * powers.sum()] / powers.sum()


def _sum_of_exponentials(means: Doubles) -> Gains:
    """The hypoexponential law, by its matrix exponential, which also holds where some means are equal."""
    values = np.exp(_LOG_GAINS)
    generator = np.diag(-1 / means) + np.diag(1 / means[:-1], 1)
    weights = scipy.linalg.expm(values[:, None, None] * generator)[:, 0, -1].clip(0) * values
    return Gains(values, weights / weights.sum())
