import json

import pytest

from sdr.cli import run_command


def test_bench_reports_every_chain_in_consistent_units(capsys):
    waveform = ["--set", "waveform.fft_size=32"]
    assert run_command(["bench", "--rounds", "1", "--json", *waveform]) == 0
    result = json.loads(capsys.readouterr().out)
    receivers = {"receiver, energy", "receiver, matched", "receiver, 255 codes"}
    assert set(result["chains"]) == {"transmitter", "emulator", *receivers}
    assert {"demodulate", "read a preamble"} < set(result["stages"])
    for row in (result["chains"] | result["stages"]).values():
        assert row["samples_per_cpu_s"] == pytest.approx(72 * row["symbols_per_cpu_s"])
        assert row["samples_per_cpu_s"] == pytest.approx(960e3 * row["times_real_time"])
    assert result["latency_ms"]["p99"] > 20  # the first block of a frame waits for the rest of it


def test_bench_says_when_there_is_nothing_to_time(capsys):
    assert run_command(["bench", "--set", "channel.snr_db=-40", "--set", "waveform.fft_size=16"]) == 1
    assert "no frame" in capsys.readouterr().err
