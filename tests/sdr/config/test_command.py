import json
import os
import subprocess
import sys

from sdr.cli import run_command
from sdr.config import load_config


def test_the_printed_config_loads_back_in_any_locale(tmp_path):
    changes = ["tags.0.message=21 °C", "waveform.fft_size=256"]
    words = [sys.executable, "-m", "ofc_backscatter", "config", "loopback", "--set", changes[0], "--set", changes[1]]
    printed = subprocess.check_output(words, env=os.environ | {"PYTHONIOENCODING": "latin-1"}, timeout=60)
    (tmp_path / "mine.yaml").write_bytes(printed)
    assert load_config(tmp_path / "mine.yaml") == load_config("loopback", changes)
    assert b"# The wanted false-alarm rate" in printed


def test_json_and_refusal(capsys):
    assert run_command(["config", "--json"]) == 0
    assert load_config(json.loads(capsys.readouterr().out)) == load_config()
    assert run_command(["config", "--set", "sed=3"]) == 2
    assert capsys.readouterr() == ("", "ofc: --set sed: unknown key; the nearest valid one is seed.\n")
