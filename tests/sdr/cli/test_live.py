"""Real processes. Nothing here depends on the machine keeping real time."""

import json
import os
import pty
import re
import resource
import signal
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from tests.sdr.support import wait_until

PAYLOAD = np.random.default_rng(1).bytes(60_000)


@pytest.fixture
def links(addresses):
    return [f"--set=links.{role}={address}" for role, address in zip(("tx", "bd"), addresses, strict=True)]


def assert_replayed_as_live(whole):
    live, replayed = (Path(name).read_bytes() for name in ("live.csv", "replayed.csv"))
    assert live.count(b"\n") > 1 and live == (replayed if whole else replayed[: len(live)])


def test_a_run_delivers_all_and_its_recording_replays_to_the_same_bits(ofc):
    Path("p.bin").write_bytes(PAYLOAD)
    outputs = ["--payload-out", "got", "--bits", "live.csv", "--record", "r.sigmf-meta"]
    outcome = ofc("run", "--payload", "p.bin", *outputs, "--json")
    live = outcome.summary
    assert (outcome.status, live["lost_samples"], live["error"], live["primary"]["ber"]) == (0, 0, None, 0)
    assert Path("got").read_bytes() == PAYLOAD
    assert live["primary"]["bits"] > 8 * len(PAYLOAD)
    assert [list(tag["messages"]) for tag in live["tags"]] == [["21.5 C"], ["door closed"], ["soil 34 %"]]
    assert all(tag["pmd"] == 0 and tag["emulator"]["packets_sent"] for tag in live["tags"])
    assert 1 < live["latency_ms"]["p50"] <= live["latency_ms"]["p99"]
    assert len({os.getpid(), *(live["processes"][role]["pid"] for role in ("tx", "bd", "rx"))}) == 4

    replayed = ofc("replay", "r.sigmf-meta", "--bits", "replayed.csv", "--json").summary
    assert_replayed_as_live(whole=True)
    assert [tag["level_db"] for tag in replayed["tags"]] == [tag["level_db"] for tag in live["tags"]]
    for key in ("decided", "ones", "misses", "zeros", "false_alarms", "messages"):
        assert [tag[key] for tag in replayed["tags"]] == [tag[key] for tag in live["tags"]]
    assert all(replayed[key] == live[key] for key in ("samples", "frames", "primary", "snr_db"))
    later = ofc("replay", "r.sigmf-meta", "--start", 0.3, "--set", "tags=[{code: 3}, {code: 9}]", "--json").summary
    assert [(tag["pmd"], tag["ones"] + tag["zeros"]) for tag in later["tags"] if tag["listed"]] == [
        (0, later["blocks"]),
        (None, later["blocks"]),
    ]


def test_a_run_without_a_frame_fails_with_its_summary(ofc):
    outcome = ofc("run", "--seconds", 0.25, "--set", "channel.snr_db=-30", "--json")
    assert (outcome.status, outcome.summary["samples"], outcome.summary["frames"]) == (1, 480_000, 0)
    assert outcome.summary["diagnosis"] in outcome.err


def test_ctrl_c_on_a_terminal_ends_an_endless_run_well(start_ofc, ofc):
    screen, terminal = pty.openpty()
    process = start_ofc(
        "run", "--seconds=inf", "--record=r", "--bits=live.csv", stdout=terminal, env=os.environ | {"TERM": "xterm"}
    )
    os.close(terminal)
    shown = b""
    while b"door closed" not in shown:
        shown += os.read(screen, 65536)
    os.killpg(process.pid, signal.SIGINT)
    with suppress(OSError):  # the terminal has no writer left
        while more := os.read(screen, 65536):
            shown += more
    os.close(screen)
    assert process.finish()[0] == 0
    assert re.search(rb"\x1b\[\?25l.*locked.*\x1b\[\?25h.*Received", shown, re.DOTALL)  # the cursor is given back
    assert ofc("replay", "r", "--bits", "replayed.csv").status == 0
    assert_replayed_as_live(whole=True)


@pytest.mark.parametrize(
    ("victim", "number"),
    [
        ("tx", signal.SIGKILL),
        ("bd", signal.SIGTERM),
        ("rx", signal.SIGKILL),
        ("rx", signal.SIGSTOP),
        ("supervisor", signal.SIGKILL),
    ],
)
def test_a_death_ends_all_is_named_and_leaves_valid_files(start_ofc, ofc, victim, number):
    process = start_ofc("run", "--seconds=inf", "--record=r", "--bits=live.csv")
    process.wait_for("tag 1:", "stdout")
    pid = (process.nodes() | {"supervisor": process.pid})[victim]
    os.kill(pid, number)
    status, out, err = process.finish()
    assert status == (-number if victim == "supervisor" else 1)
    assert err.count(f"{victim} (process {pid})") == 1
    assert ("was suspended" in err) == (number == signal.SIGSTOP)
    assert "Received" in out + err
    summary = ofc("replay", "r", "--bits", "replayed.csv", "--json").summary
    assert summary["tags"][0]["pmd"] == 0
    live = Path("live.csv").read_text()
    assert live.endswith("\n")
    assert_replayed_as_live(whole=False)


def test_sigterm_while_the_nodes_start_ends_them(start_ofc):
    process = start_ofc("run", "--json")
    wait_until(lambda: len(process.nodes()) == 3)
    process.terminate()
    status, out, _ = process.finish()
    assert (status, json.loads(out)["interrupted"], json.loads(out)["samples"]) == (1, True, 0)


def test_a_full_disk_ends_the_run_and_the_recording_replays(start_ofc, ofc):
    process = start_ofc("run", "--seconds=inf", "--record=r", "--json", preexec_fn=limit_files_to_8_mb)
    status, out, err = process.finish()
    assert (status, "Cannot write the recording" in err) == (1, True)
    assert json.loads(out)["frames"] > 20
    assert ofc("replay", "r", "--json").summary["samples"] == 1_000_000


def limit_files_to_8_mb():
    resource.setrlimit(resource.RLIMIT_FSIZE, (8_000_003, 8_000_003))


def test_nodes_alone_start_in_any_order_and_lose_nothing(start_ofc, links, tmp_path):
    (tmp_path / "p.bin").write_bytes(PAYLOAD)
    rx, tx = start_ofc("rx", *links, "--payload-out=got", "--json"), start_ofc("tx", *links, "--payload=p.bin")
    rx.wait_for("waiting for bd")
    tx.wait_for("waiting for bd")
    bd = start_ofc("bd", *links, "--json")
    status, sent, err = bd.finish()
    assert status == 0, err
    (tx_status, _, _), (rx_status, received, _) = tx.finish(), rx.finish()
    assert (tx_status, rx_status) == (0, 0)
    assert (tmp_path / "got").read_bytes() == PAYLOAD
    assert json.loads(received)["frames"] == json.loads(sent)["samples"] // 38_736


def test_a_node_alone_names_a_second_receiver_and_a_dead_peer(start_ofc, links):
    bd, tx, rx = (start_ofc(role, *links) for role in ("bd", "tx", "rx"))
    rx.wait_for("locked", "stdout")
    status, _, err = start_ofc("rx", *links).finish()
    assert (status, f"already sends to rx (process {rx.nodes()['rx']}" in err) == (2, True)
    bd.wait_for("a second rx")
    os.killpg(tx.pid, signal.SIGKILL)
    for process in (bd, rx):
        status, _, err = process.finish()
        assert (status, "tx died" in err) == (1, True)
