"""The canceller's kernels against plain twins."""

import numpy as np
import pytest

from dsp.compiled.kernel import select
from dsp.compiled.planes import from_planes, to_planes
from dsp.compiled.simd import WIDTH
from dsp.receiver.tags.cancel.canceller import TagCanceller
from dsp.receiver.tags.cancel.fit import FrameInput, Learnt, fit_round, start_fit
from dsp.receiver.tags.cancel.offsets import add_chips, carrier_weights, gather
from dsp.receiver.tags.despread import chips_to_codes, codes_to_chips, despread
from dsp.receiver.tags.floor import FloorEstimator
from dsp.receiver.tags.reference import NullGrid
from dsp.waveform.numerology import Waveform
from tests.dsp.arrays import ObliqueCodes, OtherCodes, noise
from tests.dsp.kernels import compiled
from tests.dsp.receiver.tags.cells import roster_of

WAVEFORM = Waveform()


def qpsk(rng, *shape):
    return (1j ** rng.integers(4, size=shape)).astype(np.complex64)


def plain_echo(cells, data, offset, waveform=WAVEFORM):
    """[symbol, null] from [block, code, carrier]."""
    chips = np.einsum("pm,bpk->bmk", waveform.codes.chips, cells).reshape(data.shape)
    return (chips * data) @ np.eye(data.shape[1], k=(offset - 1) // 2)


def plain_cells(nulls, data, offset, waveform=WAVEFORM):
    chips = nulls @ np.eye(data.shape[1], k=(1 - offset) // 2) * data.conj()
    return np.linalg.solve(waveform.codes.chips.T, chips.reshape(-1, waveform.code_length, data.shape[1]))


def with_spare_rows(nulls):
    return np.pad(nulls, ((1, 1), (0, 0))).astype(np.complex64)


@pytest.fixture
def to_the_noise(monkeypatch):
    """The canceller otherwise stops once every tag is far enough above what is left."""
    monkeypatch.setattr("dsp.receiver.tags.cancel.need._AMPLE_ES_N0", 1e12)


class Canceller:
    """Takes one frame at a time, on the active carriers."""

    def __init__(self, addresses, cancels_harmonics, waveform=WAVEFORM):
        self.waveform, self.roster = waveform, roster_of(addresses)
        self.stage, self._floor = TagCanceller(waveform, cancels_harmonics), FloorEstimator(waveform, 1)

    def cancel(self, nulls, data, noise_power):
        """(the residual, each shift's echoes)."""
        direct, trusted = np.ones((1, 16, data.shape[1]), np.complex64), np.ones((1, 16), bool)
        grid = NullGrid(np.array([nulls], np.complex64), np.array([data], np.complex64), direct, trusted)
        cells = despread(self.waveform, grid, 1)
        result = self.stage.cancel(
            grid, cells, self._floor.measure(cells, trusted), np.array([noise_power]), self.roster
        )
        return result.residual.nulls[0], {shift: select(echoes, 0) for shift, echoes in result.echoes.items()}


@pytest.mark.parametrize("offset", [1, -1, 3, -3, 17, -19, 41, -41, 63, -63, 201])
@pytest.mark.parametrize(
    ("kind", "code_length", "carriers"),
    [
        (Waveform, 4, WIDTH),
        (Waveform, 8, 3 * WIDTH),
        (Waveform, 16, 32),
        (OtherCodes, 16, 32),
        (ObliqueCodes, 8, 3 * WIDTH),
    ],
)
def test_between_nulls_and_cells(offset, kind, code_length, carriers):
    rng, waveform = np.random.default_rng(1), kind(code_length=code_length)
    nulls, data = noise(rng, 2, 3 * code_length, carriers)
    rest, sent, heard = to_planes(nulls, 1), to_planes(data, 0), carrier_weights(np.ones(carriers, "f4"), offset)
    assert heard.tolist() == np.eye(carriers, k=(offset - 1) // 2).sum(axis=1).tolist()
    for block, expected in enumerate(plain_cells(nulls, data, offset, waveform)):
        cells = np.empty((2, code_length, carriers), np.float32)
        compiled(gather)(rest, sent, block, offset, cells)
        compiled(chips_to_codes)(waveform.codes, cells.ravel(), carriers)
        np.testing.assert_allclose(from_planes(cells, 0) * heard, expected, atol=1e-5)

    echoes = noise(rng, 3, code_length, carriers)
    for block in range(3):
        cells = to_planes(echoes[block] * heard, 0)
        compiled(codes_to_chips)(waveform.codes, cells.ravel(), carriers)
        compiled(add_chips)(cells, sent, block, offset, rest)
    expected = with_spare_rows(nulls + plain_echo(echoes, data, offset, waveform))
    np.testing.assert_allclose(from_planes(rest, 0), expected, atol=1e-4)


def test_a_round_of_the_fit():
    rng, shifts = np.random.default_rng(7), np.array([-3, 1])
    channels, weights = noise(rng, 2, 16, 32), rng.uniform(0.8, 1.2, 32).astype(np.float32)
    nulls, data = noise(rng, 256, 32), qpsk(rng, 256, 32)
    for shift, own in zip(shifts, channels, strict=True):
        nulls += plain_echo(0.2 * qpsk(rng, 16, 16, 1) * (rng.random((16, 1)) < 0.3) * own, data, shift)
    fit = start_fit(
        WAVEFORM, shifts, Learnt(channels, *np.zeros((2, 2, 16), "f4")), FrameInput(nulls, data, weights, 1.0)
    )
    change, expected_change = fit_round(fit), 0
    for index, (shift, own) in enumerate(zip(shifts, channels, strict=True)):
        cells, heard = plain_cells(nulls, data, shift), weights @ np.eye(32, k=(1 - shift) // 2)
        gains = 1 / (np.abs(own) ** 2 @ heard)
        matched = np.sum(cells * own.conj() * heard, axis=2) * gains
        misfits = cells - matched[:, :, None] * own
        level = np.mean(np.abs(misfits) ** 2 @ heard, axis=1) / (np.count_nonzero(heard) - 1)
        noises = level[:, None] * gains
        amplitudes = matched * np.maximum(0, 1 - noises / np.abs(matched) ** 2)
        gradients = np.sum(misfits * (matched.conj() / gains)[:, :, None], axis=0) * heard
        np.testing.assert_allclose(fit.level[index], level, rtol=1e-4)
        np.testing.assert_allclose(fit.matched_energy[index], np.sum(np.abs(matched) ** 2 / gains, axis=0), rtol=1e-3)
        np.testing.assert_allclose(fit.amplitudes[index], amplitudes, atol=1e-5)
        np.testing.assert_allclose(from_planes(fit.gradients, 0).reshape(2, 16, 32)[index], gradients, atol=1e-2)
        expected_change += np.sum(np.abs(amplitudes) ** 2 / noises)
        nulls = nulls - plain_echo(amplitudes[:, :, None] * own, data, shift)
    np.testing.assert_allclose(from_planes(fit.rest, 0), with_spare_rows(nulls), atol=1e-4)
    assert change == pytest.approx(expected_change / data.size, rel=1e-4)


@pytest.mark.parametrize(
    "waveform",
    [WAVEFORM, Waveform(fft_size=76), Waveform(empty_dc=True), OtherCodes()],
    ids=["64", "76", "no DC", "other codes"],
)
def test_the_canceller_finds_the_least_squares_fit_and_the_noise_with_no_silent_code(waveform, to_the_noise):
    rng, shifts, active = np.random.default_rng(2), (1, -1, 3), waveform.active
    canceller = Canceller([(code, shift) for shift in shifts for code in range(16)], False, waveform)
    cells, data = np.eye(16)[:, None, :, None] * np.ones(len(active)), qpsk(rng, 16, len(active)) * active
    echoes = [plain_echo(cell, data, shift, waveform)[:, active].ravel() for shift in shifts for cell in cells]
    signatures = np.stack(echoes, 1)  # [symbol and null, tag], the same in every block
    for _ in range(3):  # it learns the channels
        nulls = qpsk(rng, 16, 48) @ signatures.T + 0.1 * noise(rng, 16, len(signatures))
        residual, found = canceller.cancel(nulls.reshape(256, -1), np.tile(data[:, active], (16, 1)), 0.01)
    fitted = np.hstack(
        [own.amplitudes * own.channels.sum(1) / np.count_nonzero(own.channels, 1) for own in found.values()]
    )
    least_squares = np.linalg.lstsq(signatures, nulls.T)[0].T
    np.testing.assert_allclose(fitted, least_squares, atol=0.005)
    left = np.mean(np.abs(nulls - least_squares @ signatures.T) ** 2)
    assert np.mean(np.abs(residual) ** 2) == pytest.approx(left, rel=0.1)
    assert np.mean(np.abs(residual) ** 2) * found[1].dof_correction == pytest.approx(0.01, rel=0.15)


def test_a_channel_is_the_first_principal_component():
    rng, canceller, seen = np.random.default_rng(3), Canceller([(5, -1)], False), []
    channel = np.exp(2j * np.pi * np.outer(WAVEFORM.carriers, [-2.5, 1.2]) / 64) @ [0.8, 0.6j]
    for _ in range(30):
        cells, data = np.zeros((16, 16, 32), complex), qpsk(rng, 256, 32)
        cells[:, 5] = 0.1 * qpsk(rng, 16, 1) * channel
        nulls = plain_echo(cells, data, -1) + noise(rng, 256, 32)
        learnt = canceller.cancel(nulls, data, 1.0)[1][-1].channels[5, :-1]  # the lowest carrier's echo is not heard
        seen.append(plain_cells(nulls, data, -1)[:, 5, 1:])
    for reference in (channel[1:], np.linalg.svd(np.concatenate(seen))[2][0]):
        assert abs(np.vdot(reference, learnt)) ** 2 > 0.95 * 31 * np.vdot(reference, reference).real


def test_a_late_switch_is_timed_by_its_harmonic(to_the_noise):
    rng, canceller = np.random.default_rng(4), Canceller([(5, -3)], True)
    ratio = -np.exp(2j * np.pi * 4 * -45e3 * 1e-6) / 3
    for _ in range(4):
        cells, data = np.zeros((16, 16, 32), complex), qpsk(rng, 256, 32)
        cells[:, 5] = qpsk(rng, 16, 1)
        nulls = plain_echo(cells, data, -3) + ratio * plain_echo(cells, data, 9) + 0.03 * noise(rng, 256, 32)
        residual, _ = canceller.cancel(nulls, data, 0.03**2)
    assert canceller.stage.timing_errors_us(canceller.roster) == pytest.approx([1], abs=0.02)
    assert np.mean(np.abs(residual) ** 2) == pytest.approx(0.03**2, rel=0.1)
