from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest

from bd_firmware_model.protocol.patterns import prbs9
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.packets import PacketFormat
from dsp.waveform.tag.formats import codec_for
from sdr.base.truth import PrimaryBits, TagBits
from sdr.pipeline.scoring.rates import interval
from sdr.pipeline.scoring.scorer import Scorer

WAVEFORM = Waveform()
PACKETS = PacketFormat(WAVEFORM)
BLOCKS = WAVEFORM.blocks_per_frame


def frame(number, bits=None, blocks=None, filler=True, air_bytes=None, slots=8, good_slots=8, sure_slots=None):
    """A batch of one."""
    bits = np.zeros((BLOCKS, 1), bool) if bits is None else bits
    blocks, start = np.arange(BLOCKS) if blocks is None else blocks, number * WAVEFORM.frame_samples
    held = {"slots": slots, "good_slots": good_slots, "sure_slots": slots if sure_slots is None else sure_slots}
    return SimpleNamespace(
        frames=[SimpleNamespace(number=number, start=start, filler=filler, **held)],
        air_bytes=(PACKETS.air_bytes(number) if air_bytes is None else air_bytes)[None],
        block_bounds=[0, len(blocks)],
        block_starts=start + WAVEFORM.block_offsets[blocks],
        tags=SimpleNamespace(blocks=blocks, symbols=np.uint8(bits[blocks])),
    )


def truth(number, codes, bits, alone=True, unsent=False):
    return TagBits(number, tuple(map(Address, codes)), np.uint8(bits), np.ones(len(codes), bool), alone, unsent)


def new_scorer(codes, with_pattern=(), modulation="ook", late_s=0):
    codecs = [codec_for(Address(code), modulation) for code in codes]
    return Scorer(WAVEFORM, codecs, set(map(Address, with_pattern)), late_s)


def counts(tag):
    return [tag[key] for key in ("ones", "misses", "zeros", "false_alarms")]


def pattern(number, shift):
    return prbs9()[(number * BLOCKS + np.arange(BLOCKS) + shift) % 511, None]


@given(st.integers(0, 2**32))
def test_counts_equal_a_plain_loop_whatever_is_lost(seed):
    rng = np.random.default_rng(seed)
    listened, emulated = (5, 2, 9), (2, 7, 5)
    scorer, expected = new_scorer(listened), np.zeros((3, 4), int)
    for number in range(80):
        sent, decided = rng.random((2, BLOCKS, 3)) < 0.5
        blocks, (has_truth, arrives) = np.flatnonzero(rng.random(BLOCKS) < 0.3), rng.random(2) < 0.95
        if has_truth:
            scorer.add_truth(truth(number, emulated, sent))
        if arrives:
            scorer.push(frame(number, decided, blocks))
        for block in blocks if has_truth and arrives else ():
            for column, code in enumerate(listened):
                one, bit = code in emulated and sent[block, emulated.index(code)], decided[block, column]
                expected[column] += [one, one and not bit, not one, not one and bit]
    assert [counts(tag) for tag in scorer.tags(0)] == expected.tolist()


@pytest.mark.parametrize(("alone", "pfa", "source"), [(True, 1.0, "emulator"), (False, None, None)])
def test_a_code_that_is_not_emulated_is_known_only_if_no_real_tag_can_be_heard(alone, pfa, source):
    scorer = new_scorer([4])
    scorer.add_truth(truth(0, (), np.zeros((0, 0), bool), alone))
    scorer.push(frame(0, np.ones((BLOCKS, 1), bool)))
    (tag,) = scorer.tags(0)
    assert (tag["pfa"], tag["pmd"], tag["truth"]) == (pfa, None, source)


def test_truth_of_another_code_length_is_ignored():
    scorer = new_scorer([1])
    scorer.add_truth(truth(0, (1,), np.ones((4, 1), bool)))
    scorer.push(frame(0))
    assert counts(scorer.tags(0)[0]) == [0, 0, 0, 0]


def test_the_primary_link_is_scored_on_filler_and_on_known_payload_only():
    scorer, payload = new_scorer([1]), PACKETS.air_bytes(1, bytes(range(256)) * 20)
    scorer.push(frame(0, filler=False, air_bytes=payload))
    assert scorer.primary(0)["ber"] is None
    scorer.add_truth(PrimaryBits(1, payload))
    scorer.push(frame(1, filler=False, air_bytes=payload ^ np.eye(1, len(payload), 7, np.uint8)[0], good_slots=7))
    cut = PACKETS.air_bytes(2).copy()
    cut[0] ^= 0b1011
    cut[2 * PACKETS.slot_bytes :] = 0
    scorer.push(frame(2, air_bytes=cut, slots=2, good_slots=1))
    primary = scorer.primary(0)
    assert (primary["bit_errors"], primary["bits"]) == (4, 10 * 8 * PACKETS.slot_bytes)
    assert (primary["packet_errors"], primary["packets"]) == (2, 18)


@given(st.integers(0, 510), st.integers(0, 2**31))
def test_prbs9_is_found_at_any_shift_across_lost_frames(shift, first):
    rng, scorer = np.random.default_rng(shift), new_scorer([3], {3})
    expected = np.zeros(4, int)
    for number in first + np.flatnonzero(rng.random(50) < 0.8):
        sent = pattern(number, shift)
        wrong = rng.random(sent.shape) < np.where(sent, 0.1, 0.02)
        scorer.push(frame(int(number), sent ^ wrong))
        expected += [sent.sum(), (sent & wrong).sum(), (~sent).sum(), (~sent & wrong).sum()]
    scorer.flush()
    (tag,) = scorer.tags(0)
    assert (tag["truth"], tag["pattern_slips"]) == ("prbs9", 0)
    assert np.all(counts(tag) <= expected)
    assert tag["unscored_blocks"] < 64


@pytest.mark.parametrize("share_of_ones", [0, 0.001, 0.5, 1])
def test_bits_that_are_not_the_pattern_give_no_rate(share_of_ones):
    rng, scorer = np.random.default_rng(1), new_scorer([3], {3})
    for number in range(200):
        scorer.push(frame(number, rng.random((BLOCKS, 1)) < share_of_ones))
    scorer.flush()
    assert scorer.tags(0)[0]["pmd"] is None


@pytest.mark.parametrize(("shift", "faded"), [(5, True), (99, False)])
def test_a_silence_is_a_fade_only_if_the_pattern_goes_on_in_step(shift, faded):
    scorer, silence = new_scorer([3], {3}), np.zeros((BLOCKS, 1), bool)
    for number in range(80):
        scorer.push(
            frame(number, [silence, pattern(number, 5), silence, pattern(number, shift), silence][number // 16])
        )
    (tag,) = scorer.tags(0)
    assert tag["misses"] == faded * sum(pattern(number, 5).sum() for number in range(32, 48))
    assert (tag["false_alarms"], tag["pattern_slips"]) == (0, 1 - faded)
    assert tag["unscored_blocks"] == pytest.approx((3 - faded) * 256, abs=16)
    assert ["fade" in warning for warning in scorer.warnings()] == [False, True][: 1 + faded]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("modulation", ["ook", "bpsk", "qpsk"])
def test_with_sleep_death_and_outages_at_random_the_pattern_agrees_with_the_truth(modulation, seed):
    rng, codec = np.random.default_rng(seed), codec_for(Address(3), modulation)
    told, blind = (new_scorer([3], {3}, modulation) for _ in range(2))
    period, error_rate = codec.modulate(np.tile(prbs9(), codec.modulation.bits_per_symbol)), rng.choice([0, 0.01, 0.03])
    parts = []
    for _ in range(6):  # it sleeps or dies in any block, and goes on or starts again
        parts += [
            np.zeros(rng.integers(40, 1500), np.uint8),
            np.resize(np.roll(period, rng.integers(511)), rng.integers(200, 3000)),
        ]
    sent = np.concatenate([*parts, np.zeros(rng.integers(900), np.uint8)])
    wrong, step = rng.random(len(sent)) < error_rate, {"ook": 0, "bpsk": 2, "qpsk": 1}[modulation]
    if step:
        turned = (sent + step * (1 + wrong) - 1) % 4 + 1
        decided = np.where(sent, turned, 1 + step * rng.integers(4 // step, size=len(sent)))
    else:
        decided = np.where(sent, rng.random(len(sent)) > 15 * error_rate, rng.random(len(sent)) < 1e-3)
    heard = np.repeat(rng.random(len(sent) // 160 + 1) < 0.85, 10)[: len(sent) // BLOCKS]
    for number in np.flatnonzero(heard).tolist():
        blocks = slice(number * BLOCKS, (number + 1) * BLOCKS)
        told.add_truth(truth(number, (3,), sent[blocks, None]))
        for scorer in (told, blind):
            scorer.push(frame(number, decided[blocks, None]))
    (right,), (found,) = told.tags(0), blind.tags(0)
    for rate, trials in [("ber", "bits")] if step else [("pmd", "ones"), ("pfa", "ones")]:
        low, high = found[f"{rate}_interval"]
        assert low <= right[rate] <= high
        assert found[trials] > 0.9 * right[trials]


def test_echoes_that_never_went_out_are_counted_apart_even_if_that_is_learnt_late():
    scorer = new_scorer([1], {1}, late_s=1.0)
    for number in range(100):
        scorer.add_truth(truth(number, (1,), pattern(number, 0), alone=False))
        scorer.push(frame(number, pattern(number, 0) & (not 20 <= number < 30)))
        if number == 50:
            for lost in range(20, 30):
                scorer.add_truth(truth(lost, (1,), pattern(lost, 0), alone=False, unsent=True))
    scorer.flush()
    (tag,) = scorer.tags(0)
    assert (tag["misses"], tag["unsent_blocks"], tag["ones"] + tag["zeros"]) == (0, 10 * BLOCKS, 90 * BLOCKS)


@pytest.mark.parametrize("told", [True, False])
def test_recent_rates_follow_while_the_totals_remember(told):
    rng, scorer = np.random.default_rng(1), new_scorer([3], {3})
    for number in range(600):
        if told:
            scorer.add_truth(truth(number, (3,), pattern(number, 0)))
        missed = rng.random((BLOCKS, 1)) < (0.4 if number < 450 else 0)
        scorer.push(frame(number, pattern(number, 0) & ~missed, good_slots=4 if number < 450 else 8))
    now = 600 * WAVEFORM.frame_samples
    (tag,), primary = scorer.tags(now), scorer.primary(now)
    assert (tag["pmd"], tag["recent"]["pmd"]) == (pytest.approx(0.3, abs=0.02), 0)
    assert (primary["per"], primary["recent"]["per"]) == (0.375, 0)
    assert scorer.tags(2 * now)[0]["recent"]["pmd"] is None


def test_a_real_tag_is_scored_on_its_pattern_beside_an_emulated_one():
    scorer = new_scorer([1, 2], {1, 2})
    for number in range(16):
        scorer.add_truth(truth(number, (1,), pattern(number, 0), alone=False))
        scorer.push(frame(number, np.hstack([pattern(number, 0), pattern(number, 40)])))
    tags = [(tag["truth"], tag["ones"] + tag["zeros"], tag["misses"]) for tag in scorer.tags(0)]
    assert tags == [("emulator", 256, 0), ("prbs9", 256, 0)]


@pytest.mark.parametrize(("errors", "trials"), [(0, 1), (0, 4000), (3, 4000), (50, 100), (7, 7)])
def test_intervals_are_wilsons(errors, trials):
    assert interval(errors, trials) == pytest.approx(binomtest(errors, trials).proportion_ci(method="wilson"))


@given(st.integers(0, 70))
def test_the_scores_do_not_depend_on_how_early_a_late_starting_truth_comes(first):
    early, late, bits = new_scorer([1]), new_scorer([1]), np.ones((BLOCKS, 1), bool)
    early.add_truth(truth(first, (1,), bits))
    for number in range(200):
        for scorer in (early, late):
            if number >= first:
                scorer.add_truth(truth(number, (1,), bits))
            scorer.push(frame(number))
    now = 200 * WAVEFORM.frame_samples
    assert late.tags(now) == early.tags(now)
    assert (late.tags(now)[0]["unscored_blocks"], late.tags(now)[0]["misses"]) == (
        first * BLOCKS,
        (200 - first) * BLOCKS,
    )
