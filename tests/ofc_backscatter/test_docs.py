"""The examples of docs/api.md and docs/detectors.md, run as they stand."""

import json

import numpy as np
import pytest

import ofc_backscatter as ofc
from tests.ofc_backscatter.pages import command, examples, page, saved

PAGE = page("api.md") + page("detectors.md")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Where the examples have run."""
    folder, names = tmp_path_factory.mktemp("examples"), {}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.syspath_prepend(folder)
        for example in examples(PAGE, "python"):
            if not saved(example, folder):
                exec(example, names)
    return folder


def test_the_page_lists_every_name():
    assert [name for name in [*ofc.__all__, *ofc.theory.__all__] if f"`{name}" not in page("api.md")] == []


def test_the_example_detector_holds_its_false_alarm_rate(folder):
    config = ofc.load_config({"tags": [{"code": code, "physical": code > 1} for code in range(1, 16)]})
    samples, _ = ofc.emulate(ofc.transmit(config, seconds=3), config)
    got = ofc.receive(samples, config, overrides=["detector.kind=pairs", "detector.pfa=0.01"])
    assert np.median(got.threshold) < 3  # the example's scale, not the energy detector's
    assert 0.007 < got.bits[:, 1:].mean() < 0.013


def test_the_example_detector_runs_from_the_command_line(folder):
    output = command(f"{examples(PAGE, 'sh')[0]} --json --bits bits.csv", folder).stdout
    assert "soil 34 %" in json.loads(output)["tags"][2]["messages"]
    assert np.loadtxt(folder / "bits.csv", delimiter=",", skiprows=1)[:, 4].max() < 3


def test_a_live_run_takes_the_detector_but_its_recording_never_loads_it(folder):
    (folder / "noisy.py").write_text(
        "open('imported', 'w').close()\nprint('loading')\nfrom pairs import PairDetector\n"
    )
    live = command(
        "ofc run --seconds 0.1 --set detector.kind=noisy:PairDetector --record own.sigmf-meta --json", folder
    )
    assert json.loads(live.stdout)["blocks"] > 0
    (folder / "imported").unlink()
    replay = command("ofc replay own.sigmf-meta", folder)
    assert (replay.returncode, replay.stdout) == (2, "")
    assert "--set detector.kind" in replay.stderr
    with pytest.raises(ofc.InputError, match="never loaded"):
        ofc.receive(folder / "own.sigmf-meta")
    assert not (folder / "imported").exists()
