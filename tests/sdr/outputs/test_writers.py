"""The files of whole receptions."""

import csv
import os
import time
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
import sigmf

import ofc_backscatter as ofc
from sdr.base.errors import InputError
from sdr.base.job import Job
from sdr.capture import open_capture
from sdr.config import load_config
from sdr.offline.replay import Replay, config_for
from sdr.offline.simulate import simulate
from sdr.outputs.paths import check_files
from sdr.outputs.writers import add_outputs
from sdr.pipeline.session import Listener
from tests.sdr.support import OFC, Command, wait_until

TEXTS = ["=1+1", "-5.2", 'a,"b"\n\x1b']
CONFIG = {"tags": [{"code": 1, "messages": TEXTS, "on_s": [0.2, 0.9], "level_db": -28}], "channel": {"adc_bits": 12}}


class Outputs(Listener):
    def __init__(self, job):
        self._job = job

    def start(self, session):
        session.clock.set_wall_time(0, time.time())
        add_outputs(session, self._job)


def run(config, seconds, payload=b"", **flags):
    job = Job(**{flag: value if isinstance(value, bool) else str(value) for flag, value in flags.items()})
    return simulate(load_config(config), seconds, payload=payload, listeners=[Outputs(job)])


def replay(path, listeners=(), start_s=0.0, **flags):
    capture = open_capture(path)
    job = Job(**{flag: str(value) for flag, value in flags.items()})
    return Replay(capture, config_for(capture, None), job, start_s=start_s).run(listeners)


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("writers")
    tables = {"messages": folder / "m.csv", "frames": folder / "f.csv", "with_channel": True, "bits": folder / "b.csv"}
    run(CONFIG, 1.1, bytes(range(256)) * 300, record=folder / "x.sigmf-meta", record_format="ci16", **tables)
    return folder


def test_messages_come_in_order_with_their_times_and_stay_text(folder):
    written = rows(folder / "m.csv")
    assert [bytes.fromhex(row["hex"]).decode() for row in written[:3]] == TEXTS
    assert [row["text"] for row in written[:3]] == ["'=1+1", "-5.2", 'a,"b"\\n\\x1b']
    assert all(0.2 < float(row["time_s"]) < 0.9 for row in written)
    assert [int(row["sequence"]) for row in written] == list(range(len(written)))
    assert datetime.fromisoformat(written[0]["wall_time"]).timestamp() == pytest.approx(time.time(), abs=3600)


def test_frames_hold_the_link_the_channel_and_each_tags_level(folder):
    written = rows(folder / "f.csv")
    assert [int(row["frame"]) for row in written] == list(range(len(written)))
    levels = {float(row["time_s"]): float(row["level_db_1"]) for row in written if row["level_db_1"]}
    assert len(levels) > 25
    assert 0.2 < min(levels) < max(levels) < 0.9
    assert list(levels.values()) == pytest.approx([-28] * len(levels), abs=1)
    row = written[9]
    assert (float(row["snr_db"]), float(row["cfo_hz"])) == (pytest.approx(30, abs=1), pytest.approx(-93_100, abs=20))
    parts = np.array([float(value) for name, value in row.items() if name.endswith(("_re", "_im"))])
    assert 10 * np.log10(2 * np.mean(parts**2)) == pytest.approx(float(row["channel_db"]), abs=0.01)


def test_sixteen_bits_lose_nothing_of_twelve_and_a_replay_gives_the_same_rows(folder, tmp_path):
    replay(folder / "x.sigmf-meta", messages=tmp_path / "m.csv", bits=tmp_path / "b.csv")
    replayed, first = (rows(place / "m.csv") for place in (tmp_path, folder))
    for row, earlier in zip(replayed, first, strict=True):
        apart = datetime.fromisoformat(row.pop("wall_time")) - datetime.fromisoformat(earlier.pop("wall_time"))
        assert row == earlier and abs(apart.total_seconds()) <= 0.001
    live, again = (np.loadtxt(place / "b.csv", delimiter=",", skiprows=1) for place in (folder, tmp_path))
    np.testing.assert_allclose(again, live, rtol=1e-4, atol=1e-3)


def test_a_replay_from_the_middle_counts_from_the_start_of_the_file(folder, tmp_path):
    replay(folder / "x.sigmf-meta", start_s=0.5, messages=tmp_path / "m.csv")
    whole, part = (rows(place / "m.csv")[-1] for place in (folder, tmp_path))
    assert float(part["time_s"]) == pytest.approx(float(whole["time_s"]), abs=2e-6)


def test_the_events_and_the_tags_keep_their_columns_and_tell_who_was_there(folder, tmp_path):
    summary = replay(folder / "x.sigmf-meta", events=tmp_path / "e.csv", tags=tmp_path / "t.csv")
    for name, pinned in (("e.csv", "events.csv"), ("t.csv", "tags.csv")):
        earlier = [*rows(Path(__file__).parent / "released" / pinned)[0]]
        assert [*rows(tmp_path / name)[0]][: len(earlier) + 1] == [*earlier, "id"]
    event, tag = (next(row for row in rows(tmp_path / name) if row["code"] == "1") for name in ("e.csv", "t.csv"))
    assert (event["event"], float(event["time_s"])) == ("arrived", pytest.approx(0.27, abs=0.07))
    assert float(tag["first_heard_s"]) == pytest.approx(float(event["time_s"]), abs=1e-6)
    assert (tag["listed"], float(tag["mean_level_db"])) == ("1", summary["tags"][0]["mean_level_db"])
    again = replay(folder / "x.sigmf-meta", start_s=0.3, events=tmp_path / "e.csv")
    assert (tmp_path / "e.csv.~1~").exists() and "e.csv.~1~" in again["warnings"][-1]


def test_the_frames_are_annotated_for_other_viewers(folder):
    recording = sigmf.fromfile(str(folder / "x.sigmf-meta"), skip_checksum=True)
    recording.validate()
    marks = [(mark["core:label"], mark["core:sample_start"]) for mark in recording.get_annotations()]
    assert marks == [("frame", max(0, int(row["sample"]))) for row in rows(folder / "f.csv")]


@pytest.mark.parametrize("lost", [4096, 50_000])
def test_each_loss_starts_a_capture(tmp_path, lost):
    config = {"tags": [], "channel": {"drop_period_s": 0.2, "drop_samples": lost}}
    run(config, 0.5, record=tmp_path / "x.sigmf-meta")
    gaps = np.array(open_capture(tmp_path / "x.sigmf-meta").gaps)
    assert gaps[:, 1] == pytest.approx([lost, lost], abs=1)
    assert gaps[:, 0] == pytest.approx(np.array([1, 2]) * (384_000 - lost), abs=8000)
    assert ofc.receive(tmp_path / "x.sigmf-meta").summary["lost_samples"] == pytest.approx(2 * lost, abs=2)


@pytest.mark.parametrize(("gain_db", "words"), [(15, "is clipped"), (-50, "steps of the 16 bits")])
def test_a_signal_that_sixteen_bits_cannot_hold_is_a_warning(tmp_path, gain_db, words):
    config = {"tags": [], "channel": {"gain_db": gain_db}}
    assert words in " ".join(run(config, 0.05, record=tmp_path / "x.sigmf-meta", record_format="ci16")["warnings"])


def test_a_replay_meets_the_notes_of_the_run_in_their_places(tmp_path):
    class Notes(Listener):
        def __init__(self):
            self.samples, self.notes = 0, []

        def on_samples(self, samples):
            self.samples += len(samples)

        def on_note(self, text):
            self.notes.append((self.samples, text))

    class Changer(Listener):
        def start(self, session):
            self.session = session

        def on_batch(self, batch):
            for frame in batch.frames:
                if frame.number % 4 == 0:
                    self.session.note(f"after {frame.number}")

    live, again, later = Notes(), Notes(), Notes()
    job = Job(record=str(tmp_path / "x.sigmf-meta"))
    simulate(load_config({"tags": []}), 0.3, listeners=[Outputs(job), live, Changer()])
    replay(job.record, [again])
    replay(job.record, [later], start_s=0.1)
    assert again.notes == live.notes != []
    assert later.notes == [(sample - 192_000, text) for sample, text in live.notes[1:]]


@pytest.mark.parametrize("flag", ["bits", "messages", "frames", "payload_out"])
def test_a_full_disk_names_each_incomplete_file(folder, tmp_path, flag):
    other = {"frames" if flag == "messages" else "messages": tmp_path / "other.csv"}
    error = replay(folder / "x.sigmf-meta", **other, **{flag: "/dev/full"})["error"]
    assert "No space left" in error
    assert error.partition("Incomplete: ")[2].startswith("/dev/full")
    assert "other.csv" in error


def test_a_live_run_that_fills_the_disk_leaves_whole_rows_and_names_its_files(tmp_path):
    resource = pytest.importorskip("resource")
    files = {flag: tmp_path / f"{flag}.csv" for flag in ("bits", "messages")}
    words = [*OFC, "run", "--seconds", "inf", "--json", *(f"--{flag}={path}" for flag, path in files.items())]
    command = Command(words)
    try:
        wait_until(lambda: files["bits"].exists())  # by now its kernels are stored
        resource.prlimit(command.nodes()["rx"], resource.RLIMIT_FSIZE, (30_001, 30_001))
        summary, _ = command.end(status=1)
    finally:
        command.close()
    assert summary["error"].endswith(f"Incomplete: {files['bits']}, {files['messages']}.")
    assert files["bits"].read_bytes().endswith(b"\n")


def test_tags_beyond_the_papers_add_columns_to_the_bits(folder, tmp_path):
    config = {
        "tags": [{"code": 3, "subcarrier_shift": -1, "modulation": "qpsk", "pattern": "prbs9", "timing": "ideal"}]
    }
    (told,) = run(config, 0.4, record=tmp_path / "x.sigmf-meta", bits=tmp_path / "b.csv")["tags"]
    written = rows(tmp_path / "b.csv")
    assert {(row["subcarrier_shift"], row["symbol"]) for row in written} == {("-1", symbol) for symbol in "1234"}
    assert list(rows(folder / "b.csv")[0]) == ["sample", "code", "bit", "statistic", "threshold"]
    (again,) = replay(tmp_path / "x.sigmf-meta")["tags"]
    os.remove(tmp_path / "x.truth.jsonl")
    (blind,) = replay(tmp_path / "x.sigmf-meta")["tags"]
    assert [(tag["truth"], tag["pmd"]) for tag in (again, blind)] == [("emulator", None), ("prbs9", None)]
    assert told["bits"] == again["bits"] == 2 * told["decided"]
    assert (again["ber"] < 0.02, blind["ber"], blind["bits"] > 0.8 * told["bits"]) == (True, 0, True)


def test_only_a_flags_own_earlier_file_makes_way(folder):
    check_files(Job(messages=str(folder / "m.csv"), frames=str(folder / "f.csv"), bits=str(folder / "b.csv")))
    for job in (Job(messages=str(folder / "f.csv")), Job(frames=str(folder / "b.csv"))):
        with pytest.raises(InputError, match="already exists"):
            check_files(job)


@pytest.mark.parametrize(
    "job", [Job(with_channel=True), Job(record_format="ci16"), Job(record="x", record_format="u8")]
)
def test_a_flag_that_would_do_nothing_is_refused(job):
    with pytest.raises(InputError, match=r"--with-channel|--record-format"):
        check_files(job)
