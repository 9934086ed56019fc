import re

import numpy as np
import pandas as pd
from PIL import Image

from tests.ofc_backscatter.pages import command, examples, page, saved


def test_the_tutorial_runs_as_written(tmp_path):
    text = page("tutorial.md")
    assert all(saved(example, tmp_path) for example in examples(text, "python|yaml"))
    for line in examples(text, "sh"):
        done = command(line, tmp_path)
        assert done.returncode == 0, done.stderr

    sent, messages = pd.read_csv(tmp_path / "greenhouse.csv"), pd.read_csv(tmp_path / "messages.csv")
    assert np.array_equal(messages.text, sent.to_numpy()[messages.sequence, messages.code])
    assert (messages.time_s - 0.2 * messages.sequence).between(0, 0.3).all()
    bench, roof, shed = map(int, re.findall(r"(\d+) of 24", done.stdout))
    assert [bench, roof, shed] == messages.code.value_counts().sort_index().tolist()
    assert 24 == bench >= roof > shed > 6
    assert Image.open(tmp_path / "greenhouse.png").size == (800, 700)
