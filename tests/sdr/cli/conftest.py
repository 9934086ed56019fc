import json
from typing import NamedTuple

import pytest

from sdr.cli import run_command


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def summary(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def ofc(tmp_path, monkeypatch, capfd):
    """Runs a command in this process, in an empty folder. Its nodes are real processes."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        outcome = Outcome(run_command([str(word) for word in words]), *capfd.readouterr())
        assert "Traceback" not in outcome.err
        assert "Unexpected" not in outcome.err
        return outcome

    return run
