"""What the kernels' tests share."""

import numpy as np
from hypothesis import strategies as st

from dsp.channel.impairments import complex_noise

seeds = st.integers(0, 2**32 - 1)


def noise(rng, *shape):
    return complex_noise(rng, int(np.prod(shape))).reshape(shape)


def assert_close(actual, expected, tolerance=1e-4):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def in_two_parts(stream, samples):
    return np.concatenate([stream.process(samples[:1237]), stream.process(samples[1237:])])
