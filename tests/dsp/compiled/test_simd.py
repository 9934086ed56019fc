"""Each vector operation against NumPy."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dsp.compiled import simd
from dsp.compiled.kernel import kernel
from dsp.compiled.simd import WIDTH, load, store
from tests.dsp.arrays import assert_close, noise
from tests.dsp.kernels import compiled

RNG = np.random.default_rng(1)
Z, W, X = noise(RNG, WIDTH), noise(RNG, WIDTH), 3 * RNG.standard_normal(WIDTH, np.float32)
BOTH = np.hstack([Z.reshape(-1, 8), W.reshape(-1, 8)])  # the sixteen values of each eight lanes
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
    "even": BOTH[:, ::2].ravel()[list(simd.MIXED)],
    "odd": BOTH[:, 1::2].ravel()[list(simd.MIXED)],
    "first slide": BOTH[:, 2:10].ravel(),
    "last slide": BOTH[:, 6:14].ravel(),
    "fill eights": np.repeat([1 + 2j, 3j], 8)[:WIDTH],
    "keep and fetch": W,
    "mixed lanes": (Z * X)[list(simd.MIXED)],
}


@kernel
def apply_each(z_values, w_values, x_values, out):
    z, w, x = load(z_values, 0), load(w_values, 0), load(x_values, 0)
    scratch = simd.aligned(4 * WIDTH)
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
        simd.slide(z, w)[0],
        simd.slide(z, w)[4],
        simd.fill_eights(1 + 2j, 3j),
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
    def row(index):
        return simd.load_eights(m, 8 * index, 64)

    for index, column in enumerate(simd.transpose((row(0), row(1), row(2), row(3), row(4), row(5), row(6), row(7)))):
        simd.store_eights(m, 8 * index, 64, column)


def test_matrices_are_transposed_side_by_side():
    matrices = noise(RNG, WIDTH // 8, 8, 8)
    transpose(turned := matrices.copy())
    np.testing.assert_array_equal(turned, matrices.swapaxes(1, 2))


@kernel
def clip_to_bytes(values, out):
    store(out, 1, simd.clip(load(values, 1), 3, 200))


def test_unaligned_bytes_are_stored_and_nan_clips_low():
    out, eights = np.full(WIDTH + 2, 7, np.uint8), WIDTH // 8
    clip_to_bytes(np.float32([0, *[np.nan, -np.inf, np.inf, 4.9, 5, 199, 201, 2] * eights, 0]), out)
    assert out.tolist() == [7, *[3, 3, 200, 4, 5, 199, 200, 3] * eights, 7]


def test_scratch_is_aligned():
    arrays = [compiled(simd.aligned)(count) for count in range(1, 40)]
    assert [(len(each), each.ctypes.data % (4 * WIDTH)) for each in arrays] == [(count, 0) for count in range(1, 40)]


def test_a_processor_without_wide_vectors_gets_eight_lanes_and_the_same_answers(tmp_path):
    """The other tests see only this processor's width."""
    here = Path(__file__)
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    tests = [str(here), f"{here.parents[1]}/receiver/sync/test_kernels.py::test_demodulator"]
    script = "import sys, pytest, dsp.compiled.simd as s; sys.exit(s.WIDTH != 8 or pytest.main(sys.argv[1:]))"
    command = [sys.executable, "-c", script, "-q", "-k", "not without_wide_vectors", *tests]
    done = subprocess.run(command, env=os.environ | plain, capture_output=True, text=True, cwd=here.parents[3])
    assert done.returncode == 0, done.stdout
