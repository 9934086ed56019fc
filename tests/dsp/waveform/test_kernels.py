"""Each compiled kernel against a slow, obvious twin."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dsp.waveform import fec
from dsp.waveform.modulation import constellation, pack_labels, to_points
from tests.dsp.arrays import seeds


@given(seeds, st.sampled_from([1, 2, 4, 6]))
def test_labels_and_bytes(seed, bits):
    data = np.frombuffer(np.random.default_rng(seed).bytes(24), np.uint8)
    labels = (np.unpackbits(data).reshape(-1, bits) @ 2 ** np.arange(bits)[::-1]).astype(np.uint8)
    np.testing.assert_array_equal(to_points(data, bits, constellation(bits)), constellation(bits)[labels])
    pack_labels(labels, bits, packed := np.empty_like(data))
    np.testing.assert_array_equal(packed, data)


@given(seeds)
def test_convolutional_code_is_decoded_to_the_likeliest_word(seed):
    words = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
    taps = [[1, 0, 1, 1, 0, 1, 1], [1, 1, 1, 1, 0, 0, 1]]
    coded = np.array([np.transpose([np.convolve(word, row) % 2 for row in taps]).ravel() for word in words])
    evidence = np.random.default_rng(seed).standard_normal(28, np.float32)
    best = ((2 * coded - 1) @ evidence).argmax()
    np.testing.assert_array_equal(fec.decode(evidence), words[best])
    np.testing.assert_array_equal(fec.encode(words[best]), coded[best])
