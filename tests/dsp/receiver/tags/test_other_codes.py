"""The whole link on codes that are not Walsh's."""

import numpy as np
import pytest

from dsp.receiver.receiver import Receiver
from dsp.receiver.tags.detect.energy import EnergyDetector
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.formats import codec_for
from sdr.config import load_config
from sdr.offline.simulate import simulate
from tests.dsp.arrays import signs
from tests.dsp.link import at_most, hear, make_air, tags
from tests.dsp.receiver.tags.link import link, tag

LEVELS_DB = [-24, -30, -36]


def balanced(rows, seed):
    return signs(np.random.default_rng(seed).permuted(np.tile([1, -1], (rows, 8)), axis=1))


def unbalanced(rows, seed):
    return signs(np.random.default_rng(seed).choice([1, -1], (rows, 16)))


@pytest.mark.parametrize(
    ("code_set", "codes"),
    [
        ("random", (1, 2, 3, 4)),
        ("gold", (15, 2, 14, 13)),
        (balanced(8, 1), (0, 1, 2, 3)),
        (unbalanced(16, 1), (0, 1, 2, 3)),
    ],
    ids=["random", "gold", "balanced", "unbalanced"],
)
def test_tags_deliver_at_their_true_levels_and_an_empty_code_holds_its_false_alarm_rate(code_set, codes):
    specs = [tag(code, 1, level_db, "ook") for code, level_db in zip(codes, LEVELS_DB, strict=False)]
    waveform = Waveform(code_set=code_set, listed_codes=codes)
    result = link(40, specs, [tag(codes[3], modulation="ook")], waveform, detector=EnergyDetector(1e-3))
    assert at_most(np.count_nonzero(result.symbols[:, 3]), len(result.symbols), 1e-3)
    assert result.present == [True, True, True, False]
    assert np.all(result.delivered[:3] >= result.due[:3] - 1)
    assert [figures.level_db for figures in result.figures[:3]] == pytest.approx(LEVELS_DB, abs=0.7)


@pytest.mark.parametrize("listed", [range(1, 16), range(1, 7)], ids=["all listed", "one on a row that is not parted"])
def test_false_alarms_hold_on_random_codes(listed):
    waveform = Waveform(code_set="random", listed_codes=tuple(listed))
    assert waveform.codes.offered[15] == (15 in listed)
    heard = hear(make_air(40, tags(-30, (2, 3, 15)), waveform=waveform), EnergyDetector(1e-2), listed)
    assert (heard.ones > 500, heard.misses) == (True, 0)
    assert 0.1e-2 < heard.alarms / heard.zeros < 1.5e-2


def test_all_kinds_of_tag_deliver_on_several_shifts():
    specs = [tag(1, modulation="ook"), tag(2, modulation="bpsk"), tag(3), tag(3, -3), tag(15, 3, fec="convolutional")]
    result = link(40, specs, silent=[tag(6), tag(2, -3, modulation="ook")], waveform=Waveform(code_set="gold"))
    assert result.present == [True] * 5 + [False] * 2
    assert np.all(result.delivered[:5] >= np.maximum(result.due[:5] - 1, 1))
    assert [figures.level_db for figures in result.figures[:5]] == pytest.approx([-40] * 5, abs=1.5)


def test_a_crowd_on_codes_that_are_far_from_orthogonal_loses_only_their_noise_gain():
    summary = simulate(load_config("crowd-60", ["waveform.codes=random"]), 0.7)
    silent = [entry["code"] for entry in summary["tags"] if not entry["delivered_packets"]]
    assert silent in ([], [9])  # the weakest tag on the row with 14 dB of it is left about 6 dB, too little for QPSK


@pytest.mark.parametrize("unlisted", [[], [9], [4, 15]])
def test_a_tag_on_a_row_that_is_not_parted_is_named(unlisted):
    waveform = Waveform(code_set="random", listed_codes=(1, 2, 3))
    receiver = Receiver(waveform, [codec_for(Address(code), "ook", "none") for code in (1, 2, 3)])
    receiver.process(make_air(40, tags(-30, (1, 2, 3, *unlisted)), waveform=waveform).samples)
    assert receiver.occupancy.busy_codes() == [1, 2, 3, *unlisted]
