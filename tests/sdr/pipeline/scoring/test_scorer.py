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
from sdr.base.truth import PrimaryBits, TagBits
from sdr.pipeline.scoring.rates import interval
from sdr.pipeline.scoring.scorer import Scorer

WAVEFORM = Waveform()
PACKETS = PacketFormat(WAVEFORM)
BLOCKS = WAVEFORM.blocks_per_frame


def frame(number, bits=None, blocks=None, **fields):
    bits = np.zeros((BLOCKS, 1), bool) if bits is None else bits
    blocks = np.arange(BLOCKS) if blocks is None else blocks
    primary = {"filler": True, "air_bytes": PACKETS.air_bytes(number), "slots": 8, "good_slots": 8}
    return SimpleNamespace(number=number, blocks=blocks, bits=bits[blocks], **primary | fields)


def truth(number, codes, bits, alone=True):
    return TagBits(number, tuple(map(Address, codes)), np.uint8(bits), np.ones(len(codes), bool), alone)


def new_scorer(codes, with_pattern=()):
    return Scorer(WAVEFORM, list(map(Address, codes)), set(map(Address, with_pattern)))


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
    assert [counts(tag) for tag in scorer.tags()] == expected.tolist()


@pytest.mark.parametrize(("alone", "pfa", "source"), [(True, 1.0, "emulator"), (False, None, None)])
def test_a_code_that_is_not_emulated_is_known_only_if_no_real_tag_can_be_heard(alone, pfa, source):
    scorer = new_scorer([4])
    scorer.add_truth(truth(0, (), np.zeros((0, 0), bool), alone))
    scorer.push(frame(0, np.ones((BLOCKS, 1), bool)))
    (tag,) = scorer.tags()
    assert (tag["pfa"], tag["pmd"], tag["truth"]) == (pfa, None, source)


def test_truth_of_another_code_length_is_ignored():
    scorer = new_scorer([1])
    scorer.add_truth(truth(0, (1,), np.ones((4, 1), bool)))
    scorer.push(frame(0))
    assert counts(scorer.tags()[0]) == [0, 0, 0, 0]


def test_the_primary_link_is_scored_on_filler_and_on_known_payload_only():
    scorer, payload = new_scorer([1]), PACKETS.air_bytes(1, bytes(range(256)) * 20)
    scorer.push(frame(0, filler=False, air_bytes=payload))
    assert scorer.primary()["ber"] is None
    scorer.add_truth(PrimaryBits(1, payload))
    scorer.push(frame(1, filler=False, air_bytes=payload ^ np.eye(1, len(payload), 7, np.uint8)[0], good_slots=7))
    cut = PACKETS.air_bytes(2).copy()
    cut[0] ^= 0b1011
    cut[2 * PACKETS.slot_bytes :] = 0
    scorer.push(frame(2, air_bytes=cut, slots=2, good_slots=1))
    primary = scorer.primary()
    assert (primary["bit_errors"], primary["bits"]) == (4, 10 * 8 * PACKETS.slot_bytes)
    assert (primary["packet_errors"], primary["packets"]) == (2, 18)


@given(st.integers(0, 510), st.integers(0, 2**31))
def test_prbs9_is_found_at_any_shift_across_lost_frames(shift, first):
    rng, scorer = np.random.default_rng(shift), new_scorer([3], {3})
    expected = np.zeros(4, int)
    for number in first + np.flatnonzero(rng.random(50) < 0.8):
        sent = pattern(number, shift)
        wrong = rng.random(sent.shape) < 0.1
        scorer.push(frame(int(number), sent ^ wrong))
        expected += [sent.sum(), (sent & wrong).sum(), (~sent).sum(), (~sent & wrong).sum()]
    scorer.flush()
    (tag,) = scorer.tags()
    assert (counts(tag), tag["truth"], tag["pattern_slips"]) == (expected.tolist(), "prbs9", 0)


@pytest.mark.parametrize("share_of_ones", [0, 0.001, 0.5, 1])
def test_bits_that_are_not_the_pattern_give_no_rate(share_of_ones):
    rng, scorer = np.random.default_rng(1), new_scorer([3], {3})
    for number in range(200):
        scorer.push(frame(number, rng.random((BLOCKS, 1)) < share_of_ones))
    scorer.flush()
    assert scorer.tags()[0]["pmd"] is None


def test_a_tag_that_fades_is_scored_as_missing_and_one_that_restarts_is_found_again():
    scorer = new_scorer([3], {3})
    for number in range(48):
        scorer.push(frame(number, [pattern(number, 5), np.zeros((BLOCKS, 1), bool), pattern(number, 99)][number // 16]))
    (tag,) = scorer.tags()
    assert tag["misses"] == sum(pattern(number, 5).sum() for number in range(16, 32))
    assert (tag["false_alarms"], tag["pattern_slips"]) == (0, 1)


def test_a_real_tag_is_scored_on_its_pattern_beside_an_emulated_one():
    scorer = new_scorer([1, 2], {1, 2})
    for number in range(16):
        scorer.add_truth(truth(number, (1,), pattern(number, 0), alone=False))
        scorer.push(frame(number, np.hstack([pattern(number, 0), pattern(number, 40)])))
    tags = [(tag["truth"], tag["ones"] + tag["zeros"], tag["misses"]) for tag in scorer.tags()]
    assert tags == [("emulator", 256, 0), ("prbs9", 256, 0)]


@pytest.mark.parametrize(("errors", "trials"), [(0, 1), (0, 4000), (3, 4000), (50, 100), (7, 7)])
def test_intervals_are_wilsons(errors, trials):
    assert interval(errors, trials) == pytest.approx(binomtest(errors, trials).proportion_ci(method="wilson"))
