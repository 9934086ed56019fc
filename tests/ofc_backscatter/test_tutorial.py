import re

import numpy as np
import pandas as pd
from PIL import Image

from tests.ofc_backscatter.pages import command, examples, page, saved


def follow(name, folder):
    """Return what the page's last command prints."""
    text = page(name)
    assert all(saved(example, folder) for example in examples(text, "python|yaml"))
    for line in examples(text, "sh"):
        done = command(line, folder)
        assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_breath_is_followed_as_written(tmp_path):
    chest_mm, table_mm = map(float, re.findall(r"([\d.]+) mm rms", follow("sensing.md", tmp_path)))
    assert abs(chest_mm - 10 / 2**0.5) < 0.3 and table_mm < 0.5
    assert Image.open(tmp_path / "breath.png").size == (640, 480)


def test_the_tutorial_runs_as_written(tmp_path):
    printed = follow("tutorial.md", tmp_path)
    sent, messages = pd.read_csv(tmp_path / "greenhouse.csv"), pd.read_csv(tmp_path / "messages.csv")
    assert np.array_equal(messages.text, sent.to_numpy()[messages.sequence, messages.code])
    assert (messages.time_s - 0.2 * messages.sequence).between(0, 0.3).all()
    bench, roof, shed = map(int, re.findall(r"(\d+) of 24", printed))
    assert [bench, roof, shed] == messages.code.value_counts().sort_index().tolist()
    assert 24 == bench >= roof > shed > 6
    assert Image.open(tmp_path / "greenhouse.png").size == (800, 700)
