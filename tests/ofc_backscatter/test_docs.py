"""The examples of docs/api.md, run as they stand."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ofc_backscatter as ofc

PAGE = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Where the examples have run. One that starts with a file's name is saved as that file."""
    folder, names = tmp_path_factory.mktemp("examples"), {}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.syspath_prepend(folder)
        for example in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
            if saved := re.match(r"# (\w+\.py)\n", example):
                (folder / saved[1]).write_text(example)
            else:
                exec(example, names)
    return folder


def test_the_page_lists_every_name():
    assert [name for name in [*ofc.__all__, *ofc.theory.__all__] if f"`{name}" not in PAGE] == []


def test_the_example_detector_holds_its_false_alarm_rate(folder):
    config = ofc.load_config({"tags": [{"code": code, "physical": code > 1} for code in range(1, 16)]})
    samples, _ = ofc.emulate(ofc.transmit(config, seconds=3), config)
    got = ofc.receive(samples, config, overrides=["detector.kind=pairs", "detector.pfa=0.01"])
    assert np.median(got.threshold) < 3  # the example's scale, not the energy detector's
    assert 0.007 < got.bits[:, 1:].mean() < 0.013


def test_the_example_detector_runs_from_the_command_line(folder):
    _, *words = shlex.split(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)[0])
    output = subprocess.check_output(
        [sys.executable, "-P", "-m", "ofc_backscatter", *words, "--json", "--bits", "bits.csv"], cwd=folder, timeout=180
    )
    assert "soil 34 %" in json.loads(output)["tags"][2]["messages"]
    assert np.loadtxt(folder / "bits.csv", delimiter=",", skiprows=1)[:, 4].max() < 3


def test_a_live_run_takes_the_detector_but_its_recording_never_loads_it(folder):
    def ofc_command(*words):
        command = [sys.executable, "-P", "-m", "ofc_backscatter", *words]
        return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=180)

    (folder / "noisy.py").write_text(
        "open('imported', 'w').close()\nprint('loading')\nfrom pairs import PairDetector\n"
    )
    live = ofc_command(
        "run", "--seconds", "0.1", "--set", "detector.kind=noisy:PairDetector", "--record", "own.sigmf-meta", "--json"
    )
    assert json.loads(live.stdout)["blocks"] > 0
    (folder / "imported").unlink()
    replay = ofc_command("replay", "own.sigmf-meta")
    assert (replay.returncode, replay.stdout) == (2, "")
    assert "--set detector.kind" in replay.stderr
    with pytest.raises(ofc.InputError, match="never loaded"):
        ofc.receive(folder / "own.sigmf-meta")
    assert not (folder / "imported").exists()
