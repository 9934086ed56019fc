"""Each eight-lane operation against NumPy."""

import numpy as np
import pytest

from dsp.compiled import simd
from dsp.compiled.kernel import kernel
from dsp.compiled.simd import WIDTH, load, store
from tests.dsp.arrays import assert_close, noise

RNG = np.random.default_rng(1)
Z, W, X = noise(RNG, WIDTH), noise(RNG, WIDTH), 3 * RNG.standard_normal(WIDTH, np.float32)
EXPECTED = {
    "add": Z + W,
    "subtract lanes": Z - X,
    "multiply": Z * W,
    "multiply by lanes and scalars": 2 * X * Z * (1 + 2j),
    "divide": X / (X * X + 1) + 1j / X,
    "add a product": Z + W * Z + W * (1 + 2j),
    "conj": Z.conj(),
    "powers and total": np.abs(Z) ** 2 + 1j * X.sum(),
    "floor and clip": np.floor(X) + 1j * np.clip(X, -1, 2),
    "phasors": np.exp(2j * np.pi * X.astype(float)),
    "even": np.r_[Z, W][::2][list(simd.MIXED)],
    "odd": np.r_[Z, W][1::2][list(simd.MIXED)],
    "keep and fetch": W,
    "mixed lanes": (Z * X)[list(simd.MIXED)],
}


@kernel
def apply_each(z_values, w_values, x_values, out):
    z, w, x = load(z_values, 0), load(w_values, 0), load(x_values, 0)
    scratch = np.zeros(4 * WIDTH, np.float32)
    simd.keep(scratch, 1, w)
    simd.prefetch(scratch, 10**9)
    even, odd = simd.unzip(z, w)
    results = (
        z + w,
        z - x,
        z * w,
        2 * x * z * (1 + 2j),
        simd.pairs(x / (x * x + 1), 1 / x),
        simd.add_product(simd.add_product(z, w, z), w, np.complex64(1 + 2j)),
        simd.conj(z),
        simd.pairs(simd.powers(z), simd.fill(simd.total(x))),
        simd.pairs(simd.floor(x), simd.clip(x, -1, 2)),
        simd.phasors(x),
        even,
        odd,
        simd.fetch(scratch, 1),
        simd.load_mixed(z_values, 0) * simd.load_mixed(x_values, 0),
    )
    for row, result in enumerate(results):
        store(out, row * WIDTH, result)


@pytest.mark.parametrize(("row", "name"), list(enumerate(EXPECTED)))
def test_operation(row, name):
    out = np.empty((len(EXPECTED), WIDTH), np.complex64)
    apply_each(Z, W, X, out)
    assert_close(out[row], EXPECTED[name], 1e-5)


@kernel
def transpose(m):
    rows = (load(m, 0), load(m, 8), load(m, 16), load(m, 24), load(m, 32), load(m, 40), load(m, 48), load(m, 56))
    for index, row in enumerate(simd.transpose(rows)):
        store(m, index * WIDTH, row)


def test_transpose():
    matrix = noise(RNG, WIDTH, WIDTH)
    transpose(turned := matrix.copy())
    np.testing.assert_array_equal(turned, matrix.T)


@kernel
def clip_to_bytes(values, out):
    store(out, 1, simd.clip(load(values, 1), 3, 200))


def test_unaligned_bytes_are_stored_and_nan_clips_low():
    out = np.full(10, 7, np.uint8)
    clip_to_bytes(np.float32([0, np.nan, -np.inf, np.inf, 4.9, 5, 199, 201, 2, 0]), out)
    assert out.tolist() == [7, 3, 3, 200, 4, 5, 199, 200, 3, 7]
