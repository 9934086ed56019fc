"""The slot decoder alone, on made-up nulls."""

import numpy as np
import pytest

from dsp.channel.impairments import complex_noise
from dsp.receiver.access.cells import cell_shifts
from dsp.receiver.access.checks import check
from dsp.receiver.access.echoes import Echoes
from dsp.receiver.access.fixed_tags import FixedTags
from dsp.receiver.access.gains import QUARTER_TURNS, gain_follower
from dsp.receiver.access.guesses import Guesses
from dsp.receiver.access.replies import Addresses, SlotDecoder
from dsp.waveform.access import reply
from dsp.waveform.access.reply import REPLY_BLOCKS, Reply
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.codec import REFLECT

WAVEFORM, ADDRESS, SENT = Waveform(downlink=True), Address(7, 5), Reply("001234")
TURNS = reply.symbols(ADDRESS, 77, SENT).astype(int) - REFLECT


def checked(series):
    """Rows of points near 1, j, -1 and -j, at an Es/N0 of 13 dB."""
    series = np.asarray(series, np.complex64)
    turns = np.rint(np.angle(series) / (np.pi / 2)).astype(int) % 4
    guesses = Guesses(series, turns, 40 * series, np.zeros(len(series)), series)
    return check([ADDRESS] * len(series), guesses, gain_follower(WAVEFORM, REPLY_BLOCKS))


def noise(rng, *shape):
    return complex_noise(rng, int(np.prod(shape))).reshape(shape)


def test_the_crc_settles_the_rotation():
    rows = checked(QUARTER_TURNS[(TURNS + np.arange(4)[:, None]) % 4] + 0.1 * noise(np.random.default_rng(1), 4, 80))
    assert [(each.reply, each.turns.tolist(), each.sure) for each in rows.values()] == [
        (SENT, TURNS.tolist(), True)
    ] * 4


@pytest.mark.parametrize(("faded", "sure"), [(3, True), (9, False)])
def test_blocks_in_a_fade_are_mended_but_many_leave_a_doubt(faded, sure):
    series = QUARTER_TURNS[TURNS] + 0.1 * noise(np.random.default_rng(2), 80)
    series[40 : 40 + faded] *= -1e-3
    (mended,) = checked([series]).values()
    assert (mended.reply, mended.sure) == (SENT, sure)


@pytest.mark.parametrize("level", [0, 1e-3, 1e3])
def test_noise_and_silence_hold_no_reply(level):
    rng, shape = np.random.default_rng(4), (REPLY_BLOCKS, WAVEFORM.code_length, len(WAVEFORM.carriers))
    cells = np.ones((WAVEFORM.code_length, 1), bool) & (np.abs(cell_shifts(WAVEFORM)) <= 11)
    data = QUARTER_TURNS[rng.integers(4, size=shape)]
    decoded = SlotDecoder(WAVEFORM, level * noise(rng, *shape), data, Addresses(cells, cells & False), 0).decode()
    assert not decoded.replies and not decoded.unread.any()


@pytest.mark.parametrize(("read", "first_turn"), [(0, 0), (1, 16), (50, 96)])
def test_the_search_gets_turns_though_replies_never_pause(read, first_turn):
    fixed, rests = FixedTags(WAVEFORM), []
    for _ in range(210):
        fixed.note_slot(read, nothing := np.zeros_like(fixed.passing), nothing)
        rests.append(fixed.rests_search())
    assert rests.index(False) == pytest.approx(first_turn, abs=1) and rests.count(False) >= 8


def test_a_reply_s_level_counts_the_share_of_its_echo_that_the_fit_gave_to_a_guess():
    own, other = 1j ** np.random.default_rng(0).integers(4, size=(2, 128))
    weights = np.zeros((4, 2, 2), np.complex64)  # one function and the leak, at two places
    weights[:, 0] = np.array([[0.5, 0], [-0.5j, 0], [3, 0], [0, 2]])
    echoes = Echoes(np.full(4, 7), np.array([0, 0, 0, 1]), np.array([own, 1j * own, other, own]), weights, weights)
    assert echoes.joined_powers(1) == pytest.approx([1])  # not another tag in its cell, nor its own harmonic
