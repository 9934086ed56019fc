"""Machines unlike this one: without what only Unix has, without a cache folder, or with a standard stream closed."""

import os
import re
import signal
import sys
from pathlib import Path

import pytest

from sdr.base import system
from tests.sdr.support import OFC

ROOT = Path(__file__).parents[3]
RECORDING = ROOT / "tests/pinned/version1.sigmf-meta"
PAYLOAD = b"Pinned in format version 1.\n"

UNIX_MODULES = "fcntl grp pty pwd resource termios tty"
UNIX_NAMES = {
    "signal": "SIGALRM SIGCHLD SIGCONT SIGHUP SIGKILL SIGPIPE SIGQUIT SIGSTOP SIGUSR1 SIGUSR2 SIGWINCH "
    "alarm pause pthread_kill pthread_sigmask setitimer sigwait",
    "os": "O_NONBLOCK fork getloadavg getpgid getpriority killpg mkfifo nice pread pwrite sched_getaffinity "
    "setpriority setsid statvfs waitid",
}
# Every Python that starts with this on its path runs it first.
WITHOUT_UNIX = f"""
import os, signal, sys

sys.modules.update(dict.fromkeys({UNIX_MODULES.split()}))
for module, names in {UNIX_NAMES}.items():
    for name in names.split():
        vars(sys.modules[module]).pop(name, None)
import subprocess

subprocess.Popen.kill = subprocess.Popen.terminate  # as on Windows
if "sdr.pipeline.compile_ahead" not in sys.orig_argv:  # which runs only while the kernels' cache is cold
    with open(os.path.join(os.path.dirname(__file__), "pids"), "a") as pids:
        print(os.getpid(), file=pids)
"""


@pytest.fixture
def without_unix(tmp_path, monkeypatch):
    """Gives the ids of the processes that have gone without."""
    (site := tmp_path / "site").mkdir()
    (site / "sitecustomize.py").write_text(WITHOUT_UNIX)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, [site, ROOT])))
    return lambda: set(map(int, (site / "pids").read_text().split()))


def test_only_one_module_names_what_only_unix_has():
    names = [rf"\b{module}\.{name}\b" for module, names in UNIX_NAMES.items() for name in names.split()]
    pattern = "|".join(
        [*names, rf"(?:import|from) (?:{UNIX_MODULES.replace(' ', '|')})\b", "ipc://", r"select\.select"]
    )
    sources = [path for package in ("ofc_backscatter", "sdr") for path in (ROOT / package).rglob("*.py")]
    assert [path for path in sources if re.search(pattern, path.read_text())] == [ROOT / "sdr/base/system.py"]


def test_without_unix_or_standard_streams_the_link_runs_and_replays(without_unix, start, start_ofc, tmp_path):
    words = *OFC, "run", "--seconds=0.3", "--record=r", "--bits=live.csv"
    assert start("sh", "-c", '"$@" <&- >&- 2>&-', "sh", *words, cwd=tmp_path).finish() == (0, "", "")
    assert len(without_unix()) == 4  # the supervisor and its nodes
    summary, _ = start_ofc("replay", "r", "--bits=replayed.csv", "--json").end()
    assert (summary["samples"], summary["lost_samples"], summary["primary"]["ber"]) == (576_000, 0, 0)
    assert (tmp_path / "replayed.csv").read_bytes() == (tmp_path / "live.csv").read_bytes()


def test_without_unix_a_sweep_runs_in_workers(without_unix, start_ofc):
    words = "sweep", RECORDING, "--vary=detector.pfa=0.01,0.001", "--workers=2", "--out=sweep", "--json"
    assert start_ofc(*words).end()[0]["points"] == 2
    assert len(without_unix()) >= 3


STUCK = """
import time
from sdr.base import interrupts

interrupts._PATIENCE_S = 0.1
with interrupts.interruptible() as asked:
    print("stuck", flush=True)
    for _ in range({}):
        time.sleep({})
    raise SystemExit("it was not broken off")
print("asked:", asked.is_set())
"""


@pytest.mark.parametrize("unix", [True, False])
def test_work_that_overlooks_a_request_to_stop_is_broken_off(start, request, unix):
    if not unix:
        request.getfixturevalue("without_unix")
    process = start(sys.executable, "-c", STUCK.format(*((1, 3600) if unix else (6000, 0.01))), cwd=ROOT)
    process.wait_for("stuck", "stdout")
    process.send_signal(signal.SIGTERM)
    assert process.finish() == (0, "asked: True\n", "")


@pytest.fixture
def homeless(tmp_path, monkeypatch):
    """Folders under a plain file, which not even root can make."""
    (blocked := tmp_path / "blocked").touch()
    for name in ("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR"):
        monkeypatch.setenv(name, str(blocked / name))
    return blocked


def test_a_report_needs_neither_a_home_nor_standard_output(homeless, start, tmp_path):
    words = *OFC, "replay", RECORDING, "--report=report.html", "--payload-out=got"
    start("sh", "-c", '"$@" >&-', "sh", *words, cwd=tmp_path).end()
    assert (tmp_path / "got").read_bytes() == PAYLOAD
    assert "data:image/svg" in (tmp_path / "report.html").read_text()


def test_a_kernel_needs_no_cache_folder(homeless, start, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(homeless / "numba"))
    (tmp_path / "__pycache__").touch()
    (tmp_path / "program.py").write_text(
        "from dsp.compiled.kernel import kernel\n@kernel\ndef twice(x):\n    return 2 * x\nprint(twice(21))"
    )
    assert start(sys.executable, tmp_path / "program.py").finish() == (0, "42\n", "")


def test_on_windows_a_file_that_is_open_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    refusals, replace = [PermissionError(13, "Access is denied")] * 2, os.replace

    def reluctant(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", reluctant)
    monkeypatch.setattr(system, "_WINDOWS", True)
    (tmp_path / "draft").write_text("new")
    system.replace_file(tmp_path / "draft", tmp_path / "file")
    assert (tmp_path / "file").read_text() == "new"
