"""ROC curves, pooled recordings, theory beside the measurement, and the PDF."""

import csv
import json
import shutil

import numpy as np
import pytest

import ofc_backscatter as ofc
from sdr.base.job import Job
from sdr.cli import run_command
from sdr.config import load_config
from sdr.experiments import metrics, sweep_plot
from sdr.experiments.expected import Expected
from sdr.experiments.intervals import clustered_rate
from sdr.offline.simulate import simulate
from sdr.outputs.writers import add_outputs
from sdr.pipeline.session import Listener
from tests.sdr.experiments.pdfs import check_fit_for_print

TAGS = [{"code": code, "level_db": -43, "switch": "ideal", "timing": "ideal"} for code in (1, 2, 3)]
IDEAL = {"tags": TAGS, "channel": {"ppm": 0, "snr_db": 26, "path_gains_db": [0]}}


def table(path, **cells):
    with path.open(newline="") as file:
        return [row for row in csv.DictReader(file) if cells.items() <= row.items()]


def columns(rows, *names):
    return [np.array([float(row[name]) for row in rows]) for name in names]


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(sweep_plot, "draw", lambda *_: None)


@pytest.mark.filterwarnings("ignore::UserWarning")  # of packets lost in fades
def test_under_fading_the_roc_curve_and_the_sum_rate_agree_with_theory(tmp_path):
    config = load_config("paper", ["tags.*.level_db=-35", "channel.doppler_hz=0"])
    plot = "roc,pmd,sum_rate_bit_s,goodput_bit_s"
    rows = ofc.sweep(config, {"channel.snr_db": [25]}, seconds=0.15, repeats=40, plot=plot, out=tmp_path)
    pfa, low, high, theory = columns(table(tmp_path / "roc.csv"), "pfa", "pd_low", "pd_high", "theory")
    assert theory == pytest.approx(ofc.theory.roc(pfa, 25, alpha=10 ** (-35 / 20), forward_taps=4), rel=2e-3)
    assert (len(pfa) > 8, (low <= theory).all(), (theory <= high).all(), (high - low).max() < 0.25) == (True,) * 4
    words = check_fit_for_print(tmp_path / "sweep.pdf")
    assert ["(bit/s)" in words, "(dB)" in words, "theory" in words, "Emulated" in words] == [True, True, True, False]
    for metric in ("pmd", "ber", "sum_rate_bit_s"):
        row = next(row for row in rows if row["metric"] == metric)
        assert row["low"] <= row["theory"] <= row["high"], row


@pytest.mark.usefixtures("no_plots")
def test_on_a_still_link_the_roc_curve_agrees_with_theory_as_if_the_noise_were_known(tmp_path, monkeypatch):
    class KnownNoise:
        """Its threshold is negative, as an LLR's may be."""

        def __init__(self, pfa):
            pass

        def detect(self, despread):
            statistic = np.log((abs(despread.values) ** 2).mean(2))
            return statistic, -8.3, statistic + 8.3

    monkeypatch.setattr("sdr.config.sections.detectors._registered", {})
    ofc.register_detector("known", KnownNoise)
    config = IDEAL | {"tags": [TAGS[0] | {"code": code} for code in range(1, 9)]}
    ofc.sweep(config, {"detector.kind": ["energy", "known"]}, seconds=3, plot="roc", out=tmp_path)
    for point in "01":
        pfa, low, high = columns(table(tmp_path / "roc.csv", point=point), "pfa", "pd_low", "pd_high")
        theory = ofc.theory.roc(pfa, 26, alpha=10 ** (-43 / 20), fading="none")
        assert ((low <= theory) & (theory <= high)).all()
        assert (high - low)[pfa > 0.09].max() < 0.05  # a floor from one block alone would be 0.035 under theory
    assert {row["theory"] for row in table(tmp_path / "roc.csv", point="1")} == {""}
    pfa, theory = columns(table(tmp_path / "roc.csv", point="0"), "pfa", "theory")
    assert theory == pytest.approx(ofc.theory.roc(pfa, 26, alpha=10 ** (-43 / 20), fading="none"))


@pytest.mark.usefixtures("no_plots")
def test_recordings_pool_into_one_data_set(tmp_path, capsys):
    def record(name, seconds, *overrides):
        listener, path = Listener(), tmp_path / f"{name}.sigmf-meta"
        listener.start = lambda session: add_outputs(session, Job(record=str(path)))
        simulate(load_config(IDEAL, overrides), seconds, listeners=[listener])
        return path

    def sweep(*words):
        return run_command(["sweep", *map(str, words), "--workers", "1", "--out", str(tmp_path / "out")])

    one, two = record("one", 0.3), record("two", 0.5, "seed=2", "tags.0.code=9", "channel.snr_db=30")
    assert (sweep(one), sweep(one, two), "1 kept" in capsys.readouterr().err) == (0, 0, True)
    assert sweep(one, two, "--plot", "roc,roc:9") == 0
    got = [ofc.receive(path) for path in (one, two)]
    scores = np.concatenate([each.statistic / each.threshold for each in got])
    labels = np.concatenate([each.labels for each in got])
    threshold, pfa, pd = columns(table(tmp_path / "out/roc.csv", code="all"), "threshold", "pfa", "pd")
    whole = ofc.roc(scores, labels, pfa)
    assert [*threshold, *pfa, *pd] == pytest.approx([*whole["threshold"], *whole["pfa"], *(1 - whole["pmd"])])
    assert int(table(tmp_path / "out/roc.csv", code="9")[0]["ones"]) == (got[1].labels[:, 0] == 1).sum()
    misses = table(tmp_path / "out/sweep.csv", metric="pmd")
    assert {row["code"]: row["runs"] for row in misses} == {"all": "2", "1": "1", "2": "2", "3": "2", "9": "1"}
    assert (int(misses[0]["trials"]), misses[0]["theory"]) == ((labels == 1).sum(), "")
    (snr,) = table(tmp_path / "out/sweep.csv", metric="snr_db")
    assert float(snr["value"]) == pytest.approx((0.3 * 26 + 0.5 * 30) / 0.8, abs=0.2)

    for name in ("one.sigmf-meta", "one.sigmf-data", "one.truth.jsonl"):
        shutil.copy(tmp_path / name, tmp_path / name.replace("one", "copy"))
    other = record("other", 0.1, "detector.pfa=0.1")
    for second, cause in ((tmp_path / "copy.sigmf-meta", "twice"), (other, "another detector"), ("room", "a config")):
        assert (sweep(one, second), cause in capsys.readouterr().err) == (2, True)


@pytest.mark.parametrize(
    ("overrides", "metric", "expected"),
    [
        ([], "pmd", ofc.theory.miss_rate(10, forward_taps=4)),
        (["tags.*.switch=ssb4", "channel.to_tag={}"], "pmd", ofc.theory.miss_rate(10, alpha=8**0.5 / np.pi)),
        (["tags.*.level_db=-30", "channel.fading=none"], "pmd", ofc.theory.miss_rate(-20, fading="none")),
        (["waveform.modulation=16qam"], "ber", ofc.theory.primary_ber(10, modulation="16qam")),
        (["channel.to_tag={}"], "sum_rate_bit_s", ofc.theory.sum_rate(10)),
        (["detector.kind=matched"], "pfa", 1e-3),
        (["detector.kind=matched"], "pmd", None),
        (["waveform.modulation=16qam"], "pmd", None),
        (["channel.fading=rician"], "ber", None),
        (["channel.profile=tdl-a"], "pmd", None),
        (["channel.snr_db=null"], "pmd", None),
        (["tags.0.on_s=[1]"], "sum_rate_bit_s", None),
        ([], "goodput_bit_s", None),
    ],
)
def test_theory_is_the_formula_that_fits_the_point_or_none(overrides, metric, expected):
    point = Expected(load_config("paper", ["channel.snr_db=10", *overrides]))
    theory = point.of_tags(metric, ["1", "2"]) if metric in metrics.OF_TAGS else point.of_link(metric)
    assert theory is None if expected is None else theory == pytest.approx(expected, rel=2e-3)


def test_delivery_has_the_summarys_counts_and_an_interval_that_covers(tmp_path):
    (tmp_path / "log.csv").write_text("time_s,v\n0.1,a\n")
    config = {"tags": [{"code": 6, "readings": {"file": str(tmp_path / "log.csv"), "column": "v"}}]}
    rows = ofc.sweep(config, {"channel.snr_db": [30]}, seconds=0.5, repeats=2)
    row = next(row for row in rows if (row["metric"], row["code"]) == ("delivery_ratio", 6))
    assert (row["events"], row["trials"], row["value"], row["low"]) == (2, 2, 1, pytest.approx(0.025**0.5))


def test_runs_that_drew_no_deep_fade_do_not_rule_it_out():
    lost = 1000 * (np.random.default_rng(1).random((300, 10)) < 0.05)
    estimates = [clustered_rate(events, [1000] * 10, fading=True) for events in lost]
    assert np.mean([each.low <= 0.05 <= each.high for each in estimates]) > 0.95


@pytest.mark.usefixtures("no_plots")
def test_a_found_tag_adds_no_rows(tmp_path):
    listener, path = Listener(), tmp_path / "a.sigmf-meta"
    listener.start = lambda session: add_outputs(session, Job(record=str(path)))
    simulate(load_config("loopback"), 0.8, listeners=[listener])
    words = ["sweep", str(path), "--set", "tags=[{code: 2}]", "--plot", "roc", "--workers", "1"]
    assert run_command([*words, "--out", str(tmp_path / "out")]) == 0
    assert {row["code"] for row in table(tmp_path / "out/sweep.csv")} == {"", "all", "2"}
    assert list(json.loads((tmp_path / "out/runs/point-0000-run-0.json").read_text())["scores"]) == ["2"]
