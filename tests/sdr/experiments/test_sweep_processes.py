"""Sweeps in real processes, some of which get killed. All must end with the table of an undisturbed run."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import psutil
import pytest

from sdr.cli import run_command
from sdr.experiments import cluster
from tests.sdr.support import OFC, PATIENCE_S

WORDS = ["sweep", "bench", "--vary", "tags.*.level_db=-55:-46:1", "--seconds", "0.6", "--plot", "pmd"]
RUNS = 10


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    out = tmp_path_factory.mktemp("undisturbed")
    assert run_command([*WORDS, "--out", str(out), "--workers", "1"]) == 0
    return (out / "sweep.csv").read_bytes()


@contextmanager
def started(*words):
    command = [*OFC, *map(str, words)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition):
    deadline_s = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline_s
        time.sleep(0.005)
    return found


def finished_runs(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("runs/point*.json")}


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_killed_sweep_resumes_without_redoing_or_losing_a_run(expected, tmp_path, capsys):
    with started(*WORDS, "--out", tmp_path, "--workers", 2) as sweep:
        wait_until(lambda: len(finished_runs(tmp_path)) >= 2)
        children = psutil.Process(sweep.pid).children()
        sweep.kill()
        wait_until(lambda: all(map(is_gone, children)))
    kept = finished_runs(tmp_path)
    assert len(children) >= 2
    assert 2 <= len(kept) < RUNS
    assert run_command([*WORDS, "--out", str(tmp_path), "--workers", "1"]) == 0
    assert f"{len(kept)} of {RUNS} runs done ({len(kept)} kept" in capsys.readouterr().err
    assert kept.items() < finished_runs(tmp_path).items()
    assert (tmp_path / "sweep.csv").read_bytes() == expected


@pytest.mark.parametrize("mishap", ["Ctrl-C", "a worker dies"])
def test_a_mishap_ends_a_long_sweep_at_once_with_one_message(mishap, tmp_path):
    with started(
        "sweep", "bench", "--vary", "seed=1,2,3", "--seconds", 1e6, "--out", tmp_path, "--workers", 2
    ) as sweep:

        def both_workers():
            found = [child for child in psutil.Process(sweep.pid).children() if "spawn_main" in str(child.cmdline())]
            return len(found) == 2 and found

        pool = wait_until(both_workers)
        if mishap == "Ctrl-C":
            os.killpg(sweep.pid, signal.SIGINT)
        else:
            pool[0].kill()
        said = sweep.communicate(timeout=PATIENCE_S)[1].splitlines()
    assert (sweep.returncode, len(said)) == (1, 2), said
    assert ("Stopped" if mishap == "Ctrl-C" else "A worker process died") in said[1]
    assert all(map(is_gone, pool))


@pytest.fixture
def scheduler():
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as local:
        yield local


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_table(expected, scheduler, tmp_path):
    address, out = scheduler.scheduler_address, tmp_path / "out"
    command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1", "--nthreads", "1"]
    command += ["--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--local-directory", tmp_path]
    with ExitStack() as stack:
        pool = {}
        for name in ("first", "second"):
            pool[name] = stack.enter_context(subprocess.Popen([*command, "--name", name], stderr=subprocess.DEVNULL))
            stack.callback(pool[name].kill)
        states = scheduler.scheduler.workers
        wait_until(lambda: len(states) == 2)
        sweep = stack.enter_context(started(*WORDS, "--out", out, "--scheduler", address))
        wait_until(lambda: finished_runs(out) or sweep.poll() is not None)
        assert sweep.returncode is None, sweep.communicate(timeout=PATIENCE_S)
        busy = wait_until(lambda: [state.name for state in list(states.values()) if state.processing])
        pool[busy[0]].kill()
        said = sweep.communicate(timeout=PATIENCE_S)[1]
        assert (sweep.returncode, len(states)) == (0, 1), said
    assert (out / "sweep.csv").read_bytes() == expected


def test_a_cluster_without_workers_does_not_hang(scheduler, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(cluster, "NO_WORKER_TIMEOUT_S", 0.1)
    assert run_command([*WORDS, "--out", str(tmp_path), "--scheduler", scheduler.scheduler_address]) == 1
    assert "has had no worker" in capsys.readouterr().err
    assert not (tmp_path / "sweep.json").exists()


def test_an_address_without_a_scheduler_is_refused(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unheard.getsockname()[1]}"
        assert run_command([*WORDS, "--out", str(tmp_path / "out"), "--scheduler", address]) == 2
    assert "No Dask scheduler answers" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_malformed_address_gets_one_message(tmp_path):
    with started(*WORDS, "--out", tmp_path, "--scheduler", "tpc://127.0.0.1:1") as sweep:
        said = sweep.communicate(timeout=PATIENCE_S)[1].splitlines()
    assert (sweep.returncode, len(said)) == (2, 1), said
