"""`--append`, tables on standard output, and messages in piped output."""

import csv
import io
import re
import shutil
from pathlib import Path

import pytest

from sdr.base.job import Job
from sdr.config import load_config
from sdr.offline.simulate import simulate
from sdr.outputs.writers import add_outputs
from sdr.pipeline.session import Listener
from tests.sdr.support import wait_until

RELEASED = Path(__file__).parents[1] / "outputs" / "released"  # as commit 194dfb8 wrote them for `loopback`


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    job, listener = Job(record=str(tmp_path_factory.mktemp("tables") / "x.sigmf-meta")), Listener()
    listener.start = lambda session: add_outputs(session, job)
    simulate(load_config(None, ["tags.0.message=21.5 °C"]), 0.4, listeners=[listener])
    return job.record


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.mark.parametrize("name", ["messages", "frames"])
@pytest.mark.parametrize("force", [[], ["--force"]])
def test_a_released_table_is_added_to(ofc, recording, name, force):
    shutil.copy(RELEASED / f"{name}.csv", "old.csv")
    for path in ("old.csv", "new.csv"):
        outcome = ofc("replay", recording, f"--{name}", path, "--append", *force, "--json")
        assert outcome.status == 0
        assert ["earlier release" in text for text in outcome.summary["warnings"]] == [True] * (path == "old.csv")
    released = (RELEASED / f"{name}.csv").read_bytes()
    assert Path("old.csv").read_bytes().startswith(released)
    before, added = rows(released.decode()), rows(Path("new.csv").read_text("utf-8"))
    assert len(added) >= 3
    assert rows(Path("old.csv").read_text("utf-8")) == before + [{key: row[key] for key in before[0]} for row in added]


@pytest.mark.parametrize("flag", ["--messages", "--frames", "--bits"])
def test_an_earlier_table_is_kept_unless_it_is_the_same_or_forced(ofc, recording, flag):
    def replay(seconds, *flags):
        return ofc("replay", recording, "--seconds", seconds, flag, "t.csv", *flags).err

    replay(0.4)
    earlier = Path("t.csv").read_bytes()
    assert "now t.csv.~1~" in replay(0.1)
    assert "t.csv" not in replay(0.1) + replay(0.3, "--force")
    assert [path.read_bytes() for path in Path().glob("t.csv.*")] == [earlier]


@pytest.mark.parametrize("flag", ["--messages", "--frames"])
def test_standard_output_gets_the_table_and_nothing_else(ofc, recording, flag):
    ofc("replay", recording, flag, "t.csv")
    outcome = ofc("replay", recording, flag, "-")
    assert outcome.out == Path("t.csv").read_text("utf-8")
    assert "Received" in outcome.err
    assert not Path("-").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--append", "Give one of them"),
        ("--append --messages - --bits b.csv", "Give one of them"),
        ("--messages - --frames -", "one table"),
        ("--messages - --json", "cannot share"),
        ("--bits -", "Only --messages and --frames"),
        ("--append --messages mine.csv", "is no table of --messages"),
    ],
)
def test_what_cannot_be_done_with_a_table_is_refused(ofc, flags, words):
    Path("mine.csv").write_text("time_s;sample;code\n")
    outcome = ofc("run", *flags.split())
    assert (outcome.status, outcome.out) == (2, "")
    assert words in outcome.err
    assert [path.read_text() for path in Path().iterdir()] == ["time_s;sample;code\n"]


def test_piped_output_has_every_message_and_every_repeat(ofc):
    tags = "tags=[{code: 6, messages: [a, b, b]}, {code: 6, subcarrier_shift: -3, message: c}]"
    printed = re.findall(r"tag (\S+): (.*)", ofc("run", "--set", tags, "--seconds", 0.7, "--messages", "m.csv").out)
    saved = rows(Path("m.csv").read_text())
    assert len(saved) >= 8
    assert printed == [("6@-3" if row["text"] == "c" else "6", row["text"]) for row in saved]


def test_a_service_keeps_its_table_from_others_and_ends_when_its_reader_leaves(ofc, start_ofc):
    service = start_ofc("run", "--seconds", "inf", "--messages", "-", "--frames", "f.csv")
    assert rows(service.wait_for("21.5 C", "stdout"))[-1]["wall_time"]
    assert ofc("run", "--frames", "f.csv", "--force").status == 2
    Path("f.csv").rename("f.1")
    wait_until(lambda: Path("f.csv").exists() and Path("f.csv").read_text().count("\n") > 2)
    service.stdout.close()
    service.stdout = None
    assert "Stopped    at" in service.end()[1]
    numbers = [int(row["frame"]) for name in ("f.1", "f.csv") for row in rows(Path(name).read_text())]
    assert numbers == list(range(len(numbers)))
