"""The worked example, at a tiny size."""

import json

import pytest

from tests.ofc_backscatter.pages import ROOT, command


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("learned")
    done = command(f"python '{ROOT}/examples/train_detector.py' model.npz --rooms 4 --seconds 0.6", folder)
    assert done.returncode == 0, done.stderr
    return folder, [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in done.stdout.splitlines()[2:]]


def test_even_a_little_training_beats_the_energy_detector(trained):
    missed = {(doppler, kind): float(rate.split()[0]) for doppler, kind, rate, *_ in trained[1]}
    assert len(missed) == 9
    assert missed["10 Hz", "learned"] < 0.7 * missed["10 Hz", "energy"]


def test_the_model_runs_in_a_live_link(trained, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "examples"), prepend=":")
    settings = "--set detector.kind=learned:LearnedDetector --set detector.options.model=model.npz"
    done = command(f"ofc run bench --seconds 0.4 {settings} --json", trained[0])
    assert [tag["last_message"] for tag in json.loads(done.stdout)["tags"]] == ["21.5 C", "door closed", "soil 34 %"]
