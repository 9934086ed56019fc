"""Scenes in which a tag's presence, level or delivery is easily got wrong."""

import numpy as np
import pytest

import ofc_backscatter as ofc
from sdr.config import load_config
from sdr.offline.simulate import simulate
from sdr.pipeline.session import Listener

RATE = 1_920_000


def readings(folder, *times_s):
    (folder / "r.csv").write_text("time_s,v\n" + "".join(f"{time_s},ok\n" for time_s in times_s))
    return {"file": str(folder / "r.csv"), "column": "v"}


def run(config, seconds):
    """(the summary's tags, the events as (key, arrived, time in s))"""
    listener, events = Listener(), []
    listener.on_event = lambda event: events.append((event.key, event.arrived, event.sample / RATE))
    return simulate(load_config(config), seconds, listeners=[listener])["tags"], events


def test_a_tag_is_present_between_its_reports_and_leaves_when_it_was_last_heard(tmp_path):
    tags = [{"code": 1, "readings": readings(tmp_path, 0.1, 1.1, 2.1)}, {"code": 2, "message": "a", "on_s": [0.3, 1]}]
    _, events = run({"tags": tags}, 3.0)
    expected = [(0, True, 0.13), (1, True, 0.36), (1, False, 1.0)]
    assert events == [(key, arrived, pytest.approx(time_s, abs=0.05)) for key, arrived, time_s in expected]


def test_a_tag_that_is_cut_off_in_its_second_packet_is_not_waited_for():
    (tag,), events = run({"tags": [{"code": 1, "message": "a", "on_s": [0, 0.23]}]}, 0.9)
    assert tag["delivered_packets"] == 1 and events[1:] == [(0, False, pytest.approx(0.23, abs=0.03))]


@pytest.mark.parametrize(("modulation", "level_db"), [("ook", -49), ("bpsk", -61), ("qpsk", -59)])
def test_a_faint_tag_beside_strong_ones_is_proven_by_its_test_pattern(modulation, level_db):
    strong = [{"code": code, "modulation": "qpsk", "level_db": -25, "message": "a"} for code in (6, 10)]
    faint = {"code": 12, "modulation": modulation, "level_db": level_db, "pattern": "prbs9"}
    empty = {"code": 4, "modulation": modulation, "physical": True}
    tags, _ = run({"tags": [faint, empty, *strong], "channel": {"snr_db": 40}}, 0.8)
    assert [tag["present"] for tag in tags] == [True, False, True, True]


def test_a_weak_tags_level_leaves_out_its_pauses():
    weak = [{"code": code, "level_db": -46, "message": "a", "every_s": 0.4} for code in range(1, 13)]
    tags, _ = run({"tags": weak, "channel": {"snr_db": 35}}, 2.0)
    assert [tag["mean_level_db"] for tag in tags] == pytest.approx([-46] * 12, abs=1)


@pytest.mark.parametrize(
    "source",
    [{"message": "a"}, {}, {"modulation": "bpsk"}, {"pattern": "prbs9"}],
    ids=["packets", "bits", "keyed", "pattern"],
)
@pytest.mark.parametrize("kind", ["ook", "bpsk"])
def test_a_mirror_address_is_never_present(source, kind):
    mirror = {"code": 5, "subcarrier_shift": -1, "modulation": kind, "physical": True}
    _, events = run({"tags": [mirror, {"code": 5, "switch": "onoff"} | source]}, 0.6)
    assert [(key, arrived) for key, arrived, _ in events] == [(1, True)]


@pytest.mark.parametrize("kinds", [("ook", "ook"), ("bpsk", "ook"), ("bpsk", "bpsk")])
def test_two_tags_without_packets_on_mirror_addresses_are_both_present(kinds):
    tags = [{"code": 5, "subcarrier_shift": s, "modulation": kind} for s, kind in zip((1, -1), kinds, strict=True)]
    assert [tag["present"] for tag in run({"tags": tags}, 0.4)[0]] == [True, True]


def test_a_level_follows_a_drop_and_a_weak_one_does_not_read_high():
    signal = ofc.transmit(seconds=2.5)
    strong, weak = (ofc.emulate(signal, {"tags": [{"code": 1, "level_db": db}]})[0] for db in (-25, -46))
    got = ofc.receive(np.concatenate([strong[:RATE], weak[RATE:]]), {"tags": [{"code": 1}]})
    assert got.summary["tags"][0]["level_db"] == pytest.approx(-46, abs=1)
    assert np.isnan(got.frames["level_db_1"][55:]).all()


def test_the_expected_error_rate_is_right_in_bursts_and_null_in_fading(tmp_path):
    keyed = {"code": 12, "modulation": "bpsk", "level_db": -51}
    (tag,), _ = run({"tags": [keyed | {"readings": readings(tmp_path, *np.arange(0.1, 2, 0.3))}]}, 2.0)
    assert tag["snr_db"] == pytest.approx(ofc.theory.es_n0_db(-51, 30), abs=1)
    assert 0.5 < tag["expected_ber"] / ofc.theory.tag_ber(tag["snr_db"], "bpsk") < 2
    fading = {"fading": "rayleigh", "doppler_hz": 10, "snr_db": 40}
    (tag,), _ = run({"tags": [keyed | {"level_db": -42}], "channel": fading}, 1.0)
    assert (tag["present"], tag["expected_ber"]) == (True, None)


@pytest.mark.parametrize("outage_s", [(0, 0.5), (0.9, 1.2), (1.0, 1.5)], ids=["first", "between", "last"])
def test_packets_lost_in_an_outage_count_wherever_it_lies(outage_s):
    config = {"tags": [{"code": 1, "message": "a"}]}
    samples, truth = ofc.emulate(ofc.transmit(seconds=1.5), config)
    due = ofc.receive(samples, config, truth=truth).summary["tags"][0]["delivered_packets"]
    samples[round(outage_s[0] * RATE) : round(outage_s[1] * RATE)] = 0
    told, blind = (ofc.receive(samples, config, truth=known).summary["tags"][0] for known in (truth, None))
    assert told["delivered_packets"] < due - 2 and told["due_packets"] in (due, due - 1)  # the last frame is cut
    assert blind["due_packets"] == (due if outage_s[0] == 0.9 else None)


def test_packets_before_the_part_that_is_read_are_not_lost():
    config = {"tags": [{"code": 1, "message": "a"}]}
    samples, truth = ofc.emulate(ofc.transmit(seconds=1.0), config)
    for start_s in (0.3, 0.33, 0.36):
        assert ofc.receive(samples, config, truth=truth, start_s=start_s).summary["tags"][0]["delivery_ratio"] == 1


def test_a_frames_grid_serves_a_despreader_of_ones_own():
    config = {"tags": [{"code": 3, "timing": "ideal"}]}
    frame = list(ofc.stream(ofc.emulate(ofc.transmit(seconds=0.1), config)[0], config))[2]
    chips = np.array([(-1) ** (3 & chip).bit_count() for chip in range(16)])
    own = ((frame.nulls / frame.decided).reshape(16, 16, -1) * chips[:, None]).mean(1)
    assert np.abs(own - frame.despread[:, 0]).mean() < 0.2 * np.abs(own).mean()
    assert np.abs(frame.data - frame.decided).mean() < 0.1


def test_the_bit_rates_are_those_of_what_arrived():
    summary = simulate(load_config({"tags": [{"code": 1, "message": "abc"}]}), 0.5)
    assert summary["goodput_bit_s"] == pytest.approx(summary["primary"]["packets"] * 242 * 8 / 0.5)
    assert summary["tag_bit_s"] == pytest.approx(summary["tags"][0]["delivered_packets"] * 24 / 0.5)
    shannon = 32 * 15e3 * (np.log2(1 + 10**3) + np.log2(1 + 10**0.5) / 16)
    assert summary["sum_rate_bit_s"] == pytest.approx(shannon, rel=0.02)
