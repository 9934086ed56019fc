"""Each compiled kernel against a slow, obvious twin."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from dsp.compiled.kernel import record
from dsp.receiver.sync.delays import path_basis
from dsp.receiver.tags.despread import Cells, despread
from dsp.receiver.tags.detect.projection import project
from dsp.receiver.tags.floor import FloorEstimator, Limits
from dsp.receiver.tags.reference import NullGrid
from dsp.receiver.tags.tails import _chi_square_dof
from dsp.waveform.codes import codes_for, walsh_codes
from dsp.waveform.modulation import constellation
from dsp.waveform.numerology import CODE_LENGTHS, Waveform
from tests.dsp.arrays import ObliqueCodes, OtherCodes, assert_close, noise, signs
from tests.dsp.receiver.tags.cells import flat_floor


@pytest.mark.parametrize("length", CODE_LENGTHS)
def test_walsh_codes_are_sylvesters_and_only_they_take_the_fast_transform(length):
    chips = scipy.linalg.hadamard(length)
    np.testing.assert_array_equal(walsh_codes(length).chips, chips)
    assert codes_for(signs(chips), length).walsh
    assert not codes_for(signs(chips[::-1]), length).walsh


@pytest.mark.parametrize("kind", [Waveform, OtherCodes, ObliqueCodes])
@pytest.mark.parametrize(
    "keys",
    [{"code_length": length} for length in (4, 16, 32, 256)]
    + [{"fft_size": 16, "cp_length": 2, "empty_dc": True, "code_length": 8}, {"modulation": "64qam"}],
    ids=str,
)
def test_despreading_gives_each_code_its_own_channel(kind, keys):
    waveform, rng = kind(**keys), np.random.default_rng(1)
    shape = 2, waveform.blocks_per_frame, waveform.code_length, waveform.active_carriers
    channels, data = noise(rng, *shape), rng.choice(constellation(waveform.bits_per_carrier), (2, 256, shape[3]))
    nulls = np.einsum("pm,fbpk->fbmk", waveform.codes.chips, channels).reshape(data.shape) * data
    cells = despread(waveform, NullGrid(nulls, data, None, None), shift=1)
    assert_close(cells.values, channels)
    assert_close(cells.noise_gain, (np.abs(data) ** -2).reshape(shape).mean(2))


@pytest.mark.parametrize("shift", [-1, 3, -7])
def test_a_residual_is_despread_by_the_conjugate_of_the_data_that_its_shift_echoes(shift):
    waveform, rng, lane = Waveform(modulation="16qam"), np.random.default_rng(1), (shift - 1) // 2
    nulls, data = noise(rng, 1, 256, 32), rng.choice(constellation(4), (1, 256, 32))
    cells = despread(waveform, NullGrid(nulls, data, None, None), shift, residual=True)
    echoed, heard = np.roll(data, lane, axis=2).reshape(16, 16, 32), slice(max(lane, 0), 32 + min(lane, 0))
    gain = 1 / np.mean(np.abs(echoed) ** 2, axis=1)
    expected = scipy.linalg.hadamard(16) @ (nulls.reshape(16, 16, 32) * echoed.conj()) / 16 * gain[:, None]
    assert_close(cells.values[0, ..., heard], expected[..., heard])
    assert_close(cells.noise_gain[0, ..., heard], gain[..., heard])


def pooled(levels, floor, others):
    """Each block's own `levels`, from so many other codes, with what it has borrowed from its frame."""
    own_dof = others * FloorEstimator(Waveform(), 1).limits.dimensions
    frame_level = scipy.stats.gmean(floor.block_level, axis=None) * np.exp(0.5 / own_dof)
    return frame_level + (levels - frame_level) * own_dof / floor.dof[..., None]


def test_floor_is_the_other_codes_power_beyond_the_prefix():
    values = noise(np.random.default_rng(1), 1, 16, 16, 32)
    values[:, :, 5] += 30 * np.exp(0.3j * np.arange(32))  # a strong tag, which must not count
    floor = FloorEstimator(Waveform(), 1).measure(Cells(values, np.ones((1, 16, 32), "f4")), np.ones((1, 16), bool))
    whitened = values / np.sqrt(floor.profile[:, :, None])
    noise_subspace = scipy.linalg.null_space((path_basis(Waveform()) / np.sqrt(floor.profile[0, 0, :, None])).T)
    powers = np.mean(np.abs(whitened @ noise_subspace) ** 2, axis=3)
    assert_close(floor.level, pooled((powers.sum(2, keepdims=True) - powers) / 15, floor, 15), 1e-3)
    assert_close(floor.snr, np.mean(np.abs(whitened) ** 2, axis=3) / floor.level)
    assert floor.level.mean() == pytest.approx(1, rel=0.05)


def test_a_code_that_leaks_beyond_the_prefix_is_left_out_of_the_floor():
    values = noise(np.random.default_rng(2), 1, 16, 16, 32)
    values[:, :, 5] *= 30
    floor = FloorEstimator(Waveform(), 1).measure(Cells(values, np.ones((1, 16, 32), "f4")), np.ones((1, 16), bool))
    others = np.delete(floor.subspace_power, 5, axis=2).mean(2, keepdims=True)
    assert_close(floor.level[..., 5:6], pooled(others, floor, 14))
    assert floor.level.mean() == pytest.approx(1, rel=0.05)


def test_blocks_share_their_floor_only_as_far_as_they_agree():
    def measure(values):
        return FloorEstimator(Waveform(), 1).measure(
            Cells(values, np.ones((20, 16, 32), "f4")), np.ones((20, 16), bool)
        )

    values = noise(np.random.default_rng(3), 20, 16, 16, 32)
    steady = measure(values)
    assert steady.level.std() < steady.block_level.std() / 2
    values[:, 7] *= 2
    assert measure(values).level.mean(axis=(0, 2)) == pytest.approx([1] * 7 + [4] + [1] * 8, rel=0.06)


def test_projection_on_the_direct_channel_is_a_weighted_least_squares_fit():
    rng = np.random.default_rng(1)
    values, direct, profile = noise(rng, 3, 4, 8, 9), noise(rng, 3, 4, 9), rng.random((3, 4, 9), np.float32) + 0.5
    along, _ = project(values, profile, direct)
    norms = np.sum(np.abs(direct) ** 2 / profile, axis=2)
    assert_close(along, np.einsum("fbpk,fbk->fbp", values, direct.conj() / profile) / norms[..., None])


def test_busy_blocks_get_fewer_degrees_of_freedom():
    rng, dimensions, nulls, allowed = np.random.default_rng(1), 20, 32, 0.02
    powers, snr = rng.gamma(12, 1 / 12, (16, 16)).astype("f4"), np.ones((16, 16), "f4")
    snr[::2, 3], powers[4, 7], usable = 9, 30, np.arange(16) != 2
    floor = flat_floor()._replace(snr=snr[None], subspace_power=powers[None], usable=usable[None])
    floor.dof[:], spread = 300, record(np.dtype([("excess", "f8"), ("cells", "f8")]), excess=50, cells=100)
    (dof,) = _chi_square_dof(floor, Limits(dimensions, 2.0, 3.0), allowed, spread)
    busy = snr.max(1) > 3
    counted = powers[busy & usable & (powers.max(1) < 3 * powers.mean(1))]
    excesses = 16 * counted.var(1) / counted.mean(1) ** 2 * (dimensions + 1 / 16) - 15
    sums = 0.99 * 50 + excesses.sum(), 0.99 * 100 + 15 * len(counted)
    excess = (sums[0] + 100) / (sums[1] + 500) - allowed + 0.05
    assert len(counted) == 6
    assert (spread["excess"], spread["cells"]) == pytest.approx(sums, rel=1e-4)
    assert_close(dof, np.where(busy, 2 / ((1 + 2 * excess) / 300 + excess / nulls), 600))
