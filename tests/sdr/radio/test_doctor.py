import json
import sys

import pytest

from sdr.cli import run_command


def doctor(capsys, *words):
    status = run_command(["doctor", *map(str, words), "--seconds", "0.1", "--json"])
    report = json.loads(capsys.readouterr().out)
    return status, report, {check["name"]: check for check in report["checks"]}


def test_its_suggestions_cure_a_bench_that_clips(start_pair, capsys, tmp_path):
    pair = start_pair("--path-loss", "22", "--coupling-loss", "10", "--ppm-a", "-10", "--ppm-b", "20", speed=0.5)
    words = ["pluto-tag", *pair.settings, "--set", "radios.buffer_samples=32768"]
    status, report, checks = doctor(capsys, *words, "--save", tmp_path / "doctor.json")
    assert (status, checks["level A"]["status"]) == (1, "failed")
    assert json.loads((tmp_path / "doctor.json").read_text()) == report
    assert run_command(["doctor", "--save", str(tmp_path / "doctor.json")]) == 2

    words += [word for key, value in report["suggested"].items() for word in ("--set", f"{key}={value}")]
    status, report, checks = doctor(capsys, *words)
    assert (status, checks["level A"]["status"], checks["tag level"]["status"]) == (0, "ok", "warning")
    assert report["suggested"]["radios.b.tx_gain_db"] == pytest.approx(-30 + 22 - 10, abs=0.5)
    assert report["receptions"][1]["cfo_hz"] == pytest.approx(-29.6 * 2450, abs=300)
    for name in "AB":  # the pair's clock is slowed, which is no fault of a USB port
        assert "while it was sending too" in checks[f"throughput {name}"]["detail"]
        assert "USB" not in checks[f"throughput {name}"]["detail"]
    assert max(one["rate_hz"] for one in report["receptions"]) < 1.92e6
    assert report["receptions"][1]["leak_dbc"] == pytest.approx(-12.4, abs=1)
    assert checks["leak A"]["status"] == "ok"
    assert report["radios"]["b"]["serial"] == "virtual-b-1"
    assert pair.is_silent("a") and pair.is_silent("b")


def test_it_tells_a_missing_path_from_a_missing_radio(start_pair, capsys):
    pair = start_pair("--path-loss", "200", speed=1)
    status, report, checks = doctor(capsys, "pluto-mixed", *pair.settings)
    assert (status, checks["radio B"]["status"], checks["A to B"]["status"]) == (1, "ok", "failed")
    assert not report["suggested"]
    pair.process.kill()
    pair.process.wait()
    status, report, checks = doctor(capsys, "pluto-mixed", *pair.settings)
    assert status == 1
    assert all("Connection refused" in checks[name]["detail"] for name in ("radio A", "radio B"))
    assert run_command(["run", "pluto-mixed", *pair.settings]) == 2


def test_only_radios_need_libiio(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "iio", None)
    status, report, checks = doctor(capsys)
    assert (status, checks["libiio"]["status"]) == (0, "warning")
    assert report["versions"]["pyadi-iio"] == "0.0.21"
    assert doctor(capsys, "pluto-mixed")[0] == 1
