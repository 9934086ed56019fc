"""`ofc tx --out` and `ofc replay`."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import soxr

PAYLOAD = np.random.default_rng(1).bytes(9000)


@pytest.fixture
def sent(ofc):
    """0.2 s of the transmit signal in t.sigmf-meta, with the payload p.bin."""
    Path("p.bin").write_bytes(PAYLOAD)
    assert ofc("tx", "--seconds", 0.2, "--payload", "p.bin", "--out", "t.sigmf-meta", "--note", "bench 2").status == 0
    return (np.fromfile("t.sigmf-data", "<i2") / np.float32(32768)).view(np.complex64)


def marks():
    annotations = json.loads(Path("t.sigmf-meta").read_text())["annotations"]
    return np.array([mark["core:sample_start"] for mark in annotations if mark["core:label"] == "block"])


def block_samples(path):
    return np.loadtxt(path, int, delimiter=",", skiprows=1, usecols=0)[::3]


def test_a_transmit_file_replays_to_its_payload_and_its_marks(ofc, sent):
    assert len(sent) == 384_000
    assert json.loads(Path("t.sigmf-meta").read_text())["global"]["core:description"] == "bench 2"
    for _ in range(2):  # these outputs may be written again
        outcome = ofc("replay", "t.sigmf-meta", "--bits", "b.csv", "--payload-out", "got", "--json")
        assert outcome.status == 0
    assert Path("got").read_bytes() == PAYLOAD
    assert Path("b.csv").read_text().startswith("sample,code,bit,statistic,threshold\n1872,1,0,")
    assert np.array_equal(block_samples("b.csv"), marks())
    summary = outcome.summary
    assert (summary["samples"], summary["primary"]["ber"], summary["tags"][0]["pfa"]) == (384_000, 0, None)


def test_the_length_follows_the_payload_unless_given(ofc):
    Path("p.bin").write_bytes(PAYLOAD)
    whole = ofc("tx", "--payload", "p.bin", "--out", "whole", "--json")
    assert 5 <= whole.summary["frames"] <= 8
    assert ofc("replay", "whole", "--json").summary["payload"]["complete"]
    assert "cut short" in ofc("tx", "--payload", "p.bin", "--out", "cut", "--seconds", 0.0404).err
    outcome = ofc("replay", "cut", "--payload-out", "got", "--json")
    assert (outcome.status, outcome.summary["payload"]["missing"]) == (0, [[3872, 9000]])
    assert "bytes 3872 to 8999" in outcome.err
    assert Path("got").read_bytes() == PAYLOAD[:3872]


def test_bits_count_the_inputs_own_samples(ofc, sent):
    faster = soxr.resample(sent.view(np.float32).reshape(-1, 2), 1.92e6, 2.4e6).copy().view(np.complex64).ravel()
    (faster * np.exp(2j * np.pi * 0.125 * np.arange(len(faster)))).astype(np.complex64).tofile("f.cf32")
    part = ["--start", 0.05, "--seconds", 0.1, "--offset", "300e3"]
    summary = ofc("replay", "f.cf32", "--rate", "2.4e6", *part, "--bits", "b.csv", "--json").summary
    found = block_samples("b.csv")
    assert (summary["samples"], summary["blocks"]) == (240_000, len(found))
    assert len(found) > 64
    assert 120_000 < found[0] < found[-1] < 360_000
    assert np.abs(found[:, None] - 1.25 * marks()).min(1).max() <= 2


def test_a_transmitter_that_restarts_does_no_harm(ofc, sent):
    np.concatenate([sent[:100_000], sent, sent[:200_000]]).tofile("twice.cf32")
    summary = ofc("replay", "twice.cf32", "--rate", 1.92e6, "--payload-out", "got", "--json").summary
    assert Path("got").read_bytes() == PAYLOAD
    assert (summary["payload"]["received_bytes"], summary["payload"]["complete"]) == (9000, True)
    (warning,) = summary["warnings"]  # nothing on the air says that both passes were of one file
    assert "from 2 pieces" in warning


@pytest.mark.parametrize("count", [0, 100, 200_000])
def test_a_file_without_a_frame_fails_with_a_summary(ofc, count):
    np.random.default_rng(1).integers(0, 256, 2 * count, np.uint8).tofile("noise.cu8")
    outcome = ofc("replay", "noise.cu8", "--rate", 2e6, "--json")
    summary = outcome.summary
    assert (outcome.status, summary["frames"], summary["snr_db"], summary["primary"]["ber"]) == (1, 0, None, None)
    assert "No frame was found" in outcome.err
    assert (summary["diagnosis"] or "too short") in outcome.err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--rate 900e3", "cannot hold"),
        ("--offset 600e3", "cannot hold"),
        ("--start 0.3", "0.2 s long"),
        ("--start -1", "--start"),
        ("--seconds -1", "--seconds"),
    ],
)
def test_a_part_that_cannot_hold_the_signal_is_refused(ofc, sent, flags, words):
    outcome = ofc("replay", "t.sigmf-meta", *flags.split())
    assert outcome.status == 2
    assert words in outcome.err


@pytest.mark.parametrize(
    "command",
    [
        "tx --out t.sigmf-meta",
        "tx --out t.sigmf-data",
        "run --record t",
        "rx --record t",
        "run --record orphan",
        "run --payload-out t.sigmf-data",
        "run --payload-out soft",
        "run --payload-out c.yaml",
        "run --bits p.bin",
        "run --payload p.bin --payload-out ./p.bin --force",
        "run c.yaml --bits c.yaml --force",
        "run --bits new --payload-out ./new --force",
        "run --record new --bits new.truth.jsonl",
        "tx --payload t.sigmf-data --out t --force",
        "replay t --payload-out hard --force",
        "replay t --bits soft --force",
        "replay t --config c.yaml --payload-out c.yaml --force",
    ],
)
def test_nothing_is_overwritten(ofc, tmp_path, command):
    assert ofc("tx", "--seconds", 0.001, "--out", "t").status == 0
    for name in ("c.yaml", "p.bin", "orphan.truth.jsonl"):
        Path(name).write_text("seed: 2")
    os.link("t.sigmf-data", "hard")
    os.symlink("t.sigmf-data", "soft")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    outcome = ofc(*command.split())
    assert outcome.status == 2
    assert "overwrite" in outcome.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_file_in_the_way_of_the_payload_is_kept_unless_forced(ofc, sent):
    def replay(*flags):
        warnings = ofc("replay", "t", "--payload-out", "thesis.pdf", *flags, "--json").summary["warnings"]
        assert Path("thesis.pdf").read_bytes() == PAYLOAD
        return " ".join(warnings), [path.read_text() for path in sorted(Path().glob("thesis.pdf.*"))]

    for number in (1, 2):
        Path("thesis.pdf").write_text(f"draft {number}")
        warning, kept = replay()
        assert f"now thesis.pdf.~{number}~" in warning
    assert kept == ["draft 1", "draft 2"]
    assert replay() == ("", kept)  # the same bytes again leave no copy
    Path("thesis.pdf").write_text("draft 3")
    assert replay("--force") == ("", kept)


def test_a_replay_shows_the_recordings_note_as_text(ofc):
    ofc("tx", "--seconds", 0.05, "--out", "t", "--note", "bench 2\x1b[2J")
    assert ofc("replay", "t", "--json").summary["note"] == "bench 2\x1b[2J"
    assert "Note       bench 2\\x1b[2J\n" in ofc("replay", "t").out


def test_force_replaces_a_recording_and_its_truth(ofc, sent):
    Path("t.truth.jsonl").write_text("of the old recording")
    assert ofc("tx", "--seconds", 0.01, "--out", "t", "--force").status == 0
    assert Path("t.sigmf-data").stat().st_size == 4 * 19_200
    assert not Path("t.truth.jsonl").exists()


def test_a_full_disk_fails_with_the_summary(ofc, sent):
    outcome = ofc("replay", "t", "--bits", "/dev/full", "--payload-out", "got", "--json")
    assert (outcome.status, outcome.summary["frames"]) == (1, 10)
    assert "No space left" in outcome.err
    assert Path("got").read_bytes() == PAYLOAD
