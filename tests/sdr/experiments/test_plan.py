"""`ofc plan` against runs of the link that it predicts."""

import json

import numpy as np
import pytest
import scipy.signal

from dsp.transmitter import Transmitter
from dsp.waveform.numerology import Waveform
from sdr.cli import run_command
from sdr.config import load_config
from sdr.experiments.plan.bands import limits
from sdr.experiments.plan.prediction import Planner
from sdr.offline.simulate import simulate

FAULTS = {"phase_noise_deg": 0.52, "image_dbc": -50, "leak_dbc": -14, "adc_bits": 12}


def placed(site, *positions, channel=FAULTS, **traits):
    tags = [
        {"code": code, "position": at, "message": "21.5", **traits}
        for code, at in zip((6, 10, 12), positions, strict=False)
    ]
    return {"site": site, "tags": tags, "channel": channel}


@pytest.mark.parametrize(
    ("keys", "limit"),
    [
        (placed({"rx_position": [4, 0], "eirp_dbm": -5}, [0, 0.3], [0, 1]), "waking"),
        (placed({}, [0, 1.2], [0, 5]), "phase noise"),
        (placed({"rx_position": [1500, 0]}, [0, 0.25], [0, 5]), "thermal noise"),
        (placed({"rx_position": [2, 0]}, [0, 0.07], [0, 10], channel={}), "near-far"),
        (placed({"eirp_dbm": 30}, [0, 4], [0, 18], modulation="bpsk", fec="convolutional"), "phase noise"),
    ],
)
def test_a_run_agrees_on_a_tag_that_works_and_one_that_does_not(keys, limit):
    config = load_config(keys)
    (near, far), (near_run, far_run) = Planner(config).report()["tags"], simulate(config, 1.2)["tags"]
    assert min(near["delivery_ratio"], near_run["delivery_ratio"]) > 0.9
    assert max(far["delivery_ratio"], far_run["delivery_ratio"]) < 0.1
    assert near_run["mean_level_db"] == pytest.approx(near["level_db"], abs=1)
    assert far["limited_by"] == limit


@pytest.mark.parametrize(
    ("settings", "delivered"),
    [
        ([], 1),
        (["detector.cancel_direct_link=false"], 0),
        (["crowds=[{count: 1, level_db: -28}]"], 0),  # a strong tag takes the gain away
    ],
)
def test_the_deep_tag_needs_the_direct_link_cancelled(settings, delivered):
    config = load_config("deep-tag", settings)
    plan, run = Planner(config).report(), simulate(config, 1.2)
    assert plan["tags"][0]["delivery_ratio"] == pytest.approx(delivered, abs=0.2)
    assert run["tags"][0]["delivery_ratio"] == pytest.approx(delivered, abs=0.2)
    floor_db = 10 * np.log10(sum(10 ** (each_db / 10) for each_db in plan["floor_db"].values()))
    assert floor_db == pytest.approx(run["floor"]["floor_db"], abs=1.5)


def test_a_fast_room_costs_a_phase_keyed_tag_what_the_plan_says():
    tags = [{"code": code, "level_db": -48, "modulation": "qpsk", "message": "21.5 C"} for code in range(1, 9)]
    channel = {"snr_db": 35, "profile": "tdl-a", "fading": "rician", "doppler_hz": 20}
    config = load_config({"tags": tags, "channel": channel})
    plan, run = (
        np.mean([tag["delivery_ratio"] or 0 for tag in each["tags"]])
        for each in (Planner(config).report(), simulate(config, 1.5))
    )
    assert 0.3 < run < 0.7
    assert plan == pytest.approx(run, abs=0.15)


def test_tags_that_join_are_said_to_be_left_out():
    report = Planner(load_config("shelf", ["crowds.0.count=3"])).report()
    assert (report["tags"], "left out (3 here)" in "".join(report["warnings"])) == ([], True)


def test_a_run_has_the_plans_snr_and_at_9_km_no_frame():
    near, far = (
        load_config(placed({"rx_position": [x, 0], "eirp_dbm": -5}, [0, 0.3], channel={})) for x in (200, 9000)
    )
    assert simulate(near, 0.2)["snr_db"] == pytest.approx(Planner(near).report()["snr_db"], abs=0.5)
    (tag,), run = Planner(far).report()["tags"], simulate(far, 0.5)
    assert (tag["delivery_ratio"], tag["limited_by"]) == (0, "the direct link")
    assert (run["frames"], run["tags"][0]["delivery_ratio"]) == (0, 0)


def test_the_room_runs_as_planned():
    config = load_config("room")
    for plan, run in zip(Planner(config).report()["tags"], simulate(config, 4)["tags"], strict=True):
        assert run["mean_level_db"] == pytest.approx(plan["level_db"], abs=1.5)
        assert min(plan["delivery_ratio"], run["delivery_ratio"]) > 0.85


def test_a_fixed_threshold_under_the_leak_is_named():
    config = load_config("bench", ["tags.0.wake_up={threshold_db: off, incident_dbm: -10}"])
    blinded, other, _ = Planner(config).report()["tags"]
    assert (blinded["limited_by"], blinded["delivery_ratio"], other["delivery_ratio"]) == ("carrier leak", 0, 1)
    assert [tag["delivery_ratio"] for tag in simulate(config, 0.4)["tags"][:2]] == [0, 1]


@pytest.mark.parametrize(
    ("config", "settings", "limit"),
    [
        ("loopback", [], "nothing"),
        ("room", ["site.eirp_dbm=30", "channel.phase_noise_deg=0"], "nothing"),
        ("room", ["channel.fading=rayleigh", "channel.phase_noise_deg=0"], "fades at the tag"),
        ("room", ["site.eirp_dbm=5"], "waking"),
    ],
)
def test_waking_is_blamed_only_where_the_mean_power_is_short(config, settings, limit):
    assert Planner(load_config(config, settings)).report()["tags"][1]["limited_by"] == limit


@pytest.mark.parametrize(
    ("keys", "europe_dbm", "usa_dbm"),
    [
        ({}, 10, 29.5),
        ({"channel": {"leak_dbc": -14}}, 10, 21.2),
        ({"waveform": {"fft_size": 256}}, 10, 30),
        ({"waveform": {"fft_size": 32}}, 10, None),
        ({"carrier": 915e6}, None, 29.5),
        ({"carrier": 927.9e6}, None, None),
        ({"carrier": 2400.1e6}, None, None),
        ({"carrier": 1575e6}, None, None),
    ],
)
def test_it_says_what_the_band_allows(keys, europe_dbm, usa_dbm):
    bands = Planner(load_config({"tags": []} | keys)).report()["bands"]
    assert {band["region"]: band["max_eirp_dbm"] for band in bands} == {"Europe": europe_dbm, "USA": usa_dbm}


def test_the_densest_3_khz_of_the_real_signal_keep_the_limit_in_the_usa():
    waveform = Waveform()
    samples = Transmitter(waveform).read(20 * waveform.frame_samples)
    _, density = scipy.signal.welch(samples, nperseg=6400, detrend=False, return_onesided=False)  # bins of 300 Hz
    densest_db = 10 * np.log10(np.convolve(density, np.ones(10)).max() / density.sum())
    assert limits(waveform, 915e6, None)["USA"].max_eirp_dbm + densest_db == pytest.approx(8, abs=1)


def test_a_site_over_the_limit_keeps_its_power_and_is_also_planned_at_the_limit():
    def plan(**site):
        return Planner(load_config(placed({"rx_position": [1, 6]} | site, [0, 1], [0, 6]))).report()

    default, lawful = plan(), plan(eirp_dbm=10)
    assert (default["eirp_dbm"], [tag["delivery_ratio"] for tag in default["tags"]]) == (20, [1, 1])
    assert default["bands"][0]["delivery_ratios"] == [tag["delivery_ratio"] for tag in lawful["tags"]] == [1, 0]
    assert ["Europe allows this signal 10 dBm" in warning for warning in default["warnings"]] == [True]
    assert lawful["warnings"] == []
    crowd = Planner(load_config({"crowds": [{"positions": [[0, 1]]}]})).report()
    assert "lower link_budget.eirp_dbm" in crowd["warnings"][-1]


def test_the_command_prints_a_table_or_json_and_draws_a_map(tmp_path, capsys):
    words = ["plan", "room", "--map", str(tmp_path / "map.png"), "--tag", "5"]
    assert run_command([*words, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert all({"level_db", "wake_margin_db", "delivery_ratio"} <= tag.keys() for tag in report["tags"])
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    assert run_command(words) == 2
    assert "--force" in capsys.readouterr().err
    (tmp_path / "map.png").write_text("earlier")
    assert run_command([*words, "--force"]) == 0
    assert [path.read_bytes()[:4] for path in tmp_path.iterdir()] == [b"\x89PNG"]
    assert run_command(["plan", "room"]) == 0
    printed = capsys.readouterr().out
    assert f"SNR {report['snr_db']:.1f} dB" in printed
    assert "USA, at 915 MHz: at most 21.2 dBm EIRP" in printed


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["loopback", "--map", "a.png"], "needs a config with a site"),
        (["room", "--map", "a.jpg"], ".png or .pdf"),
        (["room", "--map", "no/a.png"], "no folder"),
        (["room", "--map", "a.png", "--tag", "9"], "has 3, 5, 6"),
        (["room", "--tag", "3"], "Add --map"),
    ],
)
def test_mistakes_are_refused(words, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert (run_command(["plan", *words]), cause in capsys.readouterr().err) == (2, True)
