"""The receiver with and without cancelling the direct link, on the same samples."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest

from bd_firmware_model.emulator.tag import TagSpec
from dsp.channel.impairments import Impairments
from dsp.channel.paths import Propagation
from dsp.receiver.direct.budget import FloorBudget
from dsp.receiver.receiver import Receiver
from dsp.receiver.tags.detect.matched import MatchedDetector
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.formats import codec_for
from tests.dsp.link import BENCH, DEFAULT, MULTIPATH, at_most, make_air, tags

NEAR, FLAT = replace(BENCH, snr_db=60, leak_dbc=-14), Propagation((0.0,))
FRAMES, SETTLING_FRAMES, PFA = 20, 4, 0.02


@dataclass
class Cells:
    """[block, address], once the receiver has settled. The first addresses are the tags'."""

    sent: np.ndarray
    bits: np.ndarray
    values: np.ndarray
    budget: FloorBudget

    @property
    def floor_db(self):
        return 10 * np.log10(np.mean(np.abs(self.values[~self.sent]) ** 2))

    @property
    def level_db(self):
        return 10 * np.log10(np.mean(np.abs(self.values[self.sent]) ** 2) - 10 ** (self.floor_db / 10))


def receive(air, specs=(), cancels=True, silent=((2, 1), (3, 1)), chunk=None):
    addresses = [spec.address for spec in specs] + [Address(*address) for address in silent]
    receiver = Receiver(
        air.waveform, map(codec_for, addresses), MatchedDetector(PFA), find_tags=False, cancel_direct_link=cancels
    )
    chunks = np.split(air.samples, range(chunk, len(air.samples), chunk)) if chunk else [air.samples]
    batches = [batch for each in chunks for batch in receiver.process(each)]
    blocks = np.abs(np.concatenate([batch.block_starts for batch in batches])[:, None] - air.starts).argmin(axis=1)
    late = blocks >= SETTLING_FRAMES * air.waveform.blocks_per_frame
    sent = air.sent[blocks[late]][:, [address.code for address in addresses]] & (np.arange(len(addresses)) < len(specs))
    bits, values = (
        np.concatenate([getattr(each.tags, name) for each in batches])[late] for name in ("bits", "despread")
    )
    return Cells(sent, bits, values, receiver.direct_link.budget())


def both(specs=(), faults=NEAR, waveform=DEFAULT, paths=FLAT, **options):
    air = make_air(FRAMES, specs, faults, waveform, paths)
    return receive(air, specs, **options), receive(air, specs, cancels=False, **options)


@cache
def deep_air():
    return make_air(FRAMES, tags(-65, [1]), NEAR, propagation=FLAT)


def test_it_reads_a_tag_that_the_phase_noise_hides():
    cancelled, plain = (receive(deep_air(), tags(-65, [1]), cancels) for cancels in (True, False))
    assert cancelled.bits[cancelled.sent].mean() > 0.97
    assert plain.bits[plain.sent].mean() < 0.7
    assert cancelled.budget.won_db == pytest.approx(plain.floor_db - cancelled.floor_db, abs=0.7)
    assert cancelled.budget.won_db > 7
    assert plain.budget.won_db == 0


def test_the_cut_of_the_stream_changes_nothing():
    whole, cut = (receive(deep_air(), tags(-65, [1]), chunk=chunk) for chunk in (None, 25_013))
    np.testing.assert_array_equal(whole.values, cut.values)
    assert whole.budget == cut.budget


@pytest.mark.parametrize("paths", [FLAT, MULTIPATH])
def test_a_tag_keeps_its_level(paths):
    cancelled, plain = both(tags(-52, [1]), paths=paths)
    assert cancelled.floor_db < plain.floor_db - 4
    assert cancelled.level_db == pytest.approx(plain.level_db, abs=0.3)


@pytest.mark.parametrize("level_db", [-74, -66, -50])
def test_a_tag_raises_no_false_alarms_at_its_opposite_address(level_db):
    specs = tags(level_db, [1, 2, 3, 4])
    heard = receive(
        make_air(FRAMES, specs, NEAR, propagation=FLAT), specs, silent=[(code, -1) for code in (1, 2, 3, 4)]
    )
    assert at_most(heard.bits[:, 4:].sum(), heard.bits[:, 4:].size, 1.5 * PFA)


@pytest.mark.parametrize("snr_db", [45, 60])
def test_false_alarms_keep_their_rate(snr_db):
    air = make_air(FRAMES, (), replace(NEAR, snr_db=snr_db))
    heard = receive(air, silent=[(code, 1) for code in range(1, 16)])
    assert 0.5 * PFA < heard.bits.mean() < 1.5 * PFA


@pytest.mark.parametrize(
    ("keys", "least_db"),
    [
        ({"waveform": Waveform(shift="free", modulation="16qam", empty_dc=True)}, 5),
        ({"waveform": Waveform(fft_size=36, cp_length=6, oversampling=3, code_length=64)}, 5),
        ({"faults": replace(NEAR, image_dbc=-30, phase_noise_deg=0)}, 15),
        ({"faults": replace(NEAR, amplifier_backoff_db=6)}, 5),
        ({"specs": tags(-28, [1])}, 2),
        ({"specs": tags(-25, [1]), "paths": MULTIPATH}, -0.1),
        ({"specs": [TagSpec(Address(1, shift), -45, timing="ideal") for shift in (1, -1)]}, -0.1),
    ],
)
def test_the_floor_falls_or_stays(keys, least_db):
    cancelled, plain = both(**keys)
    floors = [np.mean(np.abs(each.values[:, -2:]) ** 2) for each in (plain, cancelled)]
    assert 10 * np.log10(floors[0] / floors[1]) > least_db


def test_it_leaves_thermal_noise_as_it_is():
    cancelled, plain = both(tags(-35, [1]), replace(BENCH, snr_db=25))
    np.testing.assert_array_equal(cancelled.values, plain.values)
    assert cancelled.budget == ("thermal_noise", pytest.approx(-25, abs=0.5), 0)


@pytest.mark.parametrize(
    ("faults", "cause"),
    [
        (replace(NEAR, phase_noise_deg=2), "phase_noise"),
        (Impairments(snr_db=70, ppm=38, adc_bits=8), "converter"),
        (Impairments(snr_db=60, ppm=38, adc_bits=12, gain_db=13), "distortion"),
    ],
)
def test_it_names_what_sets_the_floor(faults, cause):
    assert receive(make_air(8, (), faults)).budget.set_by == cause
