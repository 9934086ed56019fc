"""Sweeps of many tags: periodic sensors, and a shelf that is counted."""

import json

import pytest

import ofc_backscatter as ofc
from sdr.config import load_config
from sdr.experiments.expected import Expected
from tests.sdr.experiments.pdfs import check_fit_for_print


def pooled(rows, metric):
    return [row for row in rows if row["metric"] == metric and row["code"] in ("all", None)]


def test_sensors_in_an_area_are_late_stale_and_lossy_at_a_low_power():
    with pytest.warns(UserWarning, match="leave them out|never woke") as warned:
        rows = ofc.sweep("sensors", {"site.eirp_dbm": [-4, 20]}, seconds=2)
    assert any("eirp_dbm=-4.0: Some tags delivered nothing" in str(each.message) for each in warned)
    (lossy, whole), (late, prompt), (stale, fresh) = (
        pooled(rows, metric) for metric in ("delivery_ratio", "message_latency_s", "age_s")
    )
    assert lossy["high"] < 0.7 < 0.9 < whole["low"]
    assert prompt["value"] == pytest.approx(prompt["theory"], abs=0.003)
    assert fresh["value"] == pytest.approx(prompt["theory"] + 0.5 / 2, abs=0.02)
    assert (late["value"] > 2 * prompt["value"], stale["value"] > 1.5 * fresh["value"]) == (True, True)


def test_theorys_age_counts_the_periods_that_losses_add():
    tag = {"code": 1, "modulation": "bpsk", "fec": "convolutional", "message": "a", "every_s": 0.3, "level_db": -58.6}
    config = load_config({"tags": [tag]})
    theory = Expected(config)
    share, latency_s, age_s = (
        theory.of_tags(metric, ["1"]) for metric in ("delivery_ratio", "message_latency_s", "age_s")
    )
    assert 0.1 < share < 0.9
    assert age_s == pytest.approx(latency_s + 0.3 / 2 + 0.3 * (1 - share) / share)  # and so many periods missed
    queued = load_config(config, ["tags.0.every_s=0.1"])
    assert Expected(queued).of_tags("message_latency_s", ["1"]) is None


def test_theory_is_the_mean_over_the_places_that_the_runs_draw():
    crowd = {"count": 3, "area": [[1, 1], [30, 30]]}
    runs = [load_config({"tags": [], "crowds": [crowd], "site": {"eirp_dbm": -20}, "seed": seed}) for seed in (1, 2)]
    for theory in (lambda point: point.of_link("sum_rate_bit_s"), lambda point: point.of_tags("pmd", ["6", "10"])):
        one, two = (theory(Expected(run)) for run in runs)
        assert (one != two, theory(Expected(*runs))) == (True, pytest.approx((one + two) / 2, rel=1e-12))


def test_a_shelf_is_counted_beside_theory_and_aloha_on_one_address(tmp_path):
    with pytest.warns(UserWarning, match="access.addresses=1: A run ended before 99%"):
        rows = ofc.sweep("shelf", {"crowds.0.count": [20], "access.addresses": [1, 180]}, seconds=2, out=tmp_path)
    (one, many), (some, whole) = pooled(rows, "time_to_99_s"), pooled(rows, "ids_read")
    assert (one["value"], 0 < some["value"] < 1, whole["events"], whole["trials"]) == (None, True, 20, 20)
    assert [row["value"] for row in pooled(rows, "unlisted_ids")] == [0, 0]
    slots = sum((1 - 1 / left) ** (1 - left) for left in range(2, 21)) + 1
    aloha = [row["theory"] for row in pooled(rows, "aloha_time_to_99_s")]
    assert [one["theory"], *aloha] == pytest.approx([slots * 5 * 0.030975] * 3)
    summary = json.loads((tmp_path / "runs/point-0001-run-0.json").read_text())["summary"]
    assert many["theory"] < many["value"] == max(tag["first_heard_s"] for tag in summary["tags"])
    assert summary["seconds"] < many["value"] + 0.1
    assert "ALOHA" in check_fit_for_print(tmp_path / "sweep.pdf")


def test_tags_with_an_id_share_a_row_beside_the_fixed_ones():
    tags = [{"code": 1, "every_s": 0.4, "modulation": "qpsk"}, *({"id": name, "every_s": 0.4} for name in ("a1", "b2"))]
    rows = ofc.sweep({"tags": tags}, {"seed": [1]}, seconds=2.5)
    delivered, latency = (
        {row["code"]: row for row in rows if row["metric"] == metric}
        for metric in ("delivery_ratio", "message_latency_s")
    )
    assert list(delivered) == list(latency) == ["all", 1, "id"]
    counts, latencies_s = (
        [own[code][name] for code in own] for own, name in ((delivered, "events"), (latency, "value"))
    )
    assert counts[0] == counts[1] + counts[2] > 2 * counts[1]
    assert latencies_s[1] < latencies_s[0] < latencies_s[2]  # they first have to join
