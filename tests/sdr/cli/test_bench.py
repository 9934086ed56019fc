import json
from types import SimpleNamespace

import pytest

from dsp.transmitter import Transmitter
from sdr.cli import run_command
from sdr.config import build, load_config
from sdr.experiments import benchmark
from sdr.pipeline.scene import Scene
from sdr.pipeline.session import Session


def test_bench_finds_the_speeds_of_parts_whose_cost_is_known(capsys, monkeypatch):
    """The real parts run, on a clock that moves only by a set time for each sample that they handle."""
    now_s = [0.0]

    def charge(part, method, samples_per_s, count):
        real = getattr(part, method)

        def charged(self, given):
            now_s[0] += count(given) / samples_per_s
            return real(self, given)

        monkeypatch.setattr(part, method, charged)

    charge(Transmitter, "read", 48e6, int)
    charge(Scene, "process", 4.8e6, len)
    charge(Session, "process", 9.6e6, len)
    monkeypatch.setattr(benchmark, "time", SimpleNamespace(thread_time=lambda: now_s[0], perf_counter=lambda: now_s[0]))
    monkeypatch.setattr(benchmark, "_FRAMES", 6)
    narrow = "waveform.fft_size=32"  # 960,000 samples/s
    assert run_command(["bench", "--rounds", "1", "--json", "--set", narrow]) == 0
    result = json.loads(capsys.readouterr().out)

    receivers = dict.fromkeys(("receiver, energy", "receiver, matched", "receiver, 255 codes"), 10)
    speeds = {name: row["times_real_time"] for name, row in result["chains"].items()}
    assert speeds == pytest.approx({"transmitter": 50, "emulator": 5, **receivers})
    assert result["chains"]["transmitter"]["symbols_per_cpu_s"] == pytest.approx(48e6 / 72)
    assert "demodulate, equalise, read a preamble" in result["stages"]
    # A block waits for the rest of its frame: half of it on average. The first frame also waits for the lock.
    frame_ms = build.waveform(load_config(None, [narrow])).frame_samples / 960
    assert 0.4 * frame_ms < result["latency_ms"]["p50"] < 0.8 * frame_ms < result["latency_ms"]["p99"]


def test_bench_says_when_there_is_nothing_to_time(capsys):
    assert run_command(["bench", "--set", "channel.snr_db=-40", "--set", "waveform.fft_size=16"]) == 1
    assert "no frame" in capsys.readouterr().err
