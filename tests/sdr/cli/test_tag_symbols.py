import json
from pathlib import Path

import numpy as np
import pytest

from dsp.transmitter import Transmitter
from sdr.config import load_config
from sdr.pipeline.scene import Scene

TAGS = [
    {"code": 1, "physical": True, "pattern": "prbs9"},
    {"code": 2},
    {"code": 2, "subcarrier_shift": -3, "modulation": "qpsk", "fec": "convolutional", "messages": ["a", "bc"]},
    {"code": 3, "modulation": "bpsk", "readings": {"file": "log.csv", "column": "v"}},
]


def test_the_symbols_are_those_that_the_emulator_sends(ofc):
    Path("log.csv").write_text("t,v\n0.03,7\n")
    Path("tags.json").write_text(json.dumps({"seed": 5, "tags": TAGS}))
    outcome = ofc("tag-symbols", "tags.json", "--blocks", 70, "--out", "s.npy", "--json")
    assert outcome.summary["tags"] == ["1", "2", "2@-3", "3"]
    scene = Scene(load_config("tags.json", ["tags.*.timing=ideal"]))
    scene.echoes(Transmitter(scene.waveform).read(5 * scene.waveform.frame_samples))
    sent = np.concatenate([truth.symbols for truth in scene.take_truth()])[:70].astype(int)
    symbols = np.load("s.npy")
    assert symbols[:, 1:] == pytest.approx((sent > 0) * 1j ** (sent - 1))
    assert symbols[:14, 0].tolist() == [1] * 9 + [0] * 5
    assert np.flatnonzero(symbols[:, 3])[0] == 32


@pytest.mark.parametrize(
    ("blocks", "out", "words"),
    [(0, "s.npy", "at least 1"), (1, "s.csv", "must end in .npy"), (1, "old.npy", "--force"), (10**15, "s.npy", "fit")],
)
def test_a_file_that_cannot_or_should_not_be_written_is_refused(ofc, blocks, out, words):
    Path("old.npy").write_text("kept")
    outcome = ofc("tag-symbols", "--blocks", blocks, "--out", out)
    assert (outcome.status, words in outcome.err) == (2, True)
    assert [path.read_text() for path in Path().iterdir()] == ["kept"]
