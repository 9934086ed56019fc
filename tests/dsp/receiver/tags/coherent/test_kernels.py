"""The kernels against plain twins, and the tracker on made-up symbols."""

import numpy as np
import pytest

from dsp.receiver.tags.coherent.cells import gather, subtract
from dsp.receiver.tags.coherent.errors import SymbolErrors
from dsp.receiver.tags.coherent.group import ShiftGroup
from dsp.receiver.tags.coherent.separator import Separator
from dsp.receiver.tags.coherent.tracker import PhaseTracker
from dsp.theory.keying import tag_ber
from dsp.waveform.codes import hadamard
from dsp.waveform.numerology import Waveform

WAVEFORM = Waveform()


def gaussian(rng, *shape):
    return ((rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)).astype(np.complex64)


def qpsk(rng, *shape):
    return (1j ** rng.integers(4, size=shape)).astype(np.complex64)


def plain_echo(cells, data, offset):
    """[symbol, null] from [block, code, carrier]."""
    chips = np.einsum("pm,bpk->bmk", hadamard(cells.shape[1]), cells).reshape(data.shape)
    return (chips * data) @ np.eye(data.shape[1], k=(offset - 1) // 2)


@pytest.mark.parametrize("offset", [1, -1, 3, -3, 17, -19, 41, -41])
@pytest.mark.parametrize(("code_length", "carriers"), [(4, 9), (16, 32)])
def test_gather_and_subtract(offset, code_length, carriers):
    rng = np.random.default_rng(1)
    nulls, data = gaussian(rng, 2, 3 * code_length, carriers)
    cells = gaussian(rng, 3, code_length, carriers)
    gather(nulls, data, offset, cells)
    chips = (nulls @ np.eye(carriers, k=(1 - offset) // 2) * data.conj()).reshape(cells.shape)
    np.testing.assert_allclose(cells, hadamard(code_length) @ chips / code_length, atol=1e-5)

    cells = gaussian(rng, *cells.shape)
    expected = nulls - plain_echo(cells, data, offset)
    subtract(cells, data, offset, nulls)
    np.testing.assert_allclose(nulls, expected, atol=1e-4)


def test_the_separator_finds_the_least_squares_fit_and_the_floor_with_no_silent_code():
    rng, codes, shifts = np.random.default_rng(2), np.arange(16), (1, -1, 3)
    data = qpsk(rng, 16, 32)
    cells = np.eye(16)[:, None, :, None] * np.ones(32)
    signatures = np.stack([plain_echo(cell, data, shift).ravel() for shift in shifts for cell in cells], axis=1)
    nulls = (signatures @ qpsk(rng, 48)).reshape(16, 32).astype(np.complex64) + 0.1 * gaussian(rng, 16, 32)
    groups = [ShiftGroup(WAVEFORM, shift, codes) for shift in shifts]
    separator = Separator(WAVEFORM, groups, cancel_harmonics=False)
    separator.fit(nulls.copy(), data)
    fitted = np.concatenate([group.matched[0] for group in groups])
    np.testing.assert_allclose(fitted, np.linalg.lstsq(signatures, nulls.ravel())[0], atol=0.005)
    assert groups[0].level[0] * separator.crowding(1) == pytest.approx(0.01 / 16, rel=0.15)


def test_a_shape_is_the_first_principal_component():
    rng, group = np.random.default_rng(3), ShiftGroup(WAVEFORM, 1, np.array([5]))
    channel = np.exp(2j * np.pi * np.outer(WAVEFORM.carriers, [-2.5, 1.2]) / 64) @ [0.8, 0.6j]
    separator, seen = Separator(WAVEFORM, [group], cancel_harmonics=False), []
    for _ in range(30):
        cells, data = np.zeros((16, 16, 32), complex), qpsk(rng, 256, 32)
        cells[:, 5] = 0.1 * qpsk(rng, 16, 1) * channel
        nulls = plain_echo(cells, data, 1).astype(np.complex64) + gaussian(rng, 256, 32)
        separator.fit(nulls, data)
        separator.learn(nulls, data, np.ones((1, 32), np.complex64))
        seen.append(group.cells[:, 0])
    for reference in (channel, np.linalg.svd(np.concatenate(seen))[2][0]):
        assert abs(np.vdot(reference, group.shapes[0])) ** 2 > 0.95 * 32 * np.vdot(reference, reference).real


def test_a_late_switch_is_timed_by_its_harmonic():
    rng, group = np.random.default_rng(4), ShiftGroup(WAVEFORM, -3, np.array([5]))
    separator, ratio = Separator(WAVEFORM, [group], True), -np.exp(2j * np.pi * 4 * -45e3 * 1e-6) / 3
    for _ in range(4):
        cells, data = np.zeros((16, 16, 32), complex), qpsk(rng, 256, 32)
        cells[:, 5] = qpsk(rng, 16, 1)
        nulls = plain_echo(cells, data, -3) + ratio * plain_echo(cells, data, 9) + 0.03 * gaussian(rng, 256, 32)
        nulls = nulls.astype(np.complex64)
        separator.fit(nulls, data)
        separator.learn(nulls, data, np.ones((1, 32), np.complex64))
    assert separator.overtones.timing_error_us(-3, 0) == pytest.approx(1, abs=0.02)
    assert np.mean(np.abs(nulls) ** 2) == pytest.approx(0.03**2, rel=0.1)


@pytest.mark.parametrize("restarts", [True, False], ids=["a clock's ramp in each frame", "a steady Doppler shift"])
@pytest.mark.parametrize(("modulation", "bits", "es_n0_db"), [("bpsk", 1, 3), ("qpsk", 2, 7)])
def test_the_tracker_follows_a_frequency_error(modulation, bits, es_n0_db, restarts):
    rng, tags, blocks, error_hz = np.random.default_rng(5), 8, np.arange(16), 4.0
    tracker, counter, errors = PhaseTracker(WAVEFORM, np.full(tags, bits)), SymbolErrors([modulation] * tags), []
    gains = 10 ** (es_n0_db / 20) * np.exp(2j * np.pi * rng.random(tags))
    for frame in range(160):
        times_s = (WAVEFORM.block_offsets + (not restarts) * frame * WAVEFORM.frame_samples) / WAVEFORM.sample_rate_hz
        quarters = rng.integers(2**bits, size=(16, tags)) * (3 - bits)
        heard = gains * 1j**quarters * np.exp(2j * np.pi * error_hz * times_s)[:, None] + gaussian(rng, 16, tags)
        _, symbols = tracker.follow(frame, blocks, heard.astype(np.complex64), np.ones((16, tags), np.float32))
        errors.append(counter.count(symbols, np.uint8(1 + quarters)))
    assert np.mean(errors[80:]) / bits < tag_ber(es_n0_db - 0.7, modulation)
    measured = [tracker.measured(tag) for tag in range(tags)]
    assert np.mean([each.frequency_error_hz for each in measured]) == pytest.approx(error_hz, abs=0.5)


def test_symbol_errors_forgive_the_turn_but_not_a_slip():
    sent = np.uint8(1 + np.random.default_rng(6).integers(4, size=(60, 1)))
    turns = np.uint8(np.arange(60)[:, None] >= 30) + 2
    errors = SymbolErrors(["qpsk"]).count((sent - 1 + turns) % 4 + 1, sent).ravel()
    assert np.flatnonzero(errors).tolist() == [30, 31, 32, 33, 34, 35]
