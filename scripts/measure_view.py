"""Runs the link with its live page open in headless Chromium, and measures lost samples and updates a second.

    .venv/bin/python scripts/measure_view.py [--seconds 60] [CONFIG and other options of `ofc run`]

It exits with 1 if a sample was lost, real time was not kept, or the page drew fewer than 5 updates a second.
`longest_task_ms` is the longest that a click could have had to wait. `cores` is each process's CPU time for a second
of the run, without its start.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import time
from collections import Counter

import numpy as np
import psutil
from playwright.sync_api import Browser, sync_playwright

LEAST_UPDATES_PER_S = 5
_WINDOW_S = 5

# An update counts once it has brought a new spectrum. The page asks for the next only after it has painted.
_NOTE_UPDATES = """() => {
  window.updatesMs = [];
  plots.get("spectrum").sources[0].properties.data.change.connect(() => updatesMs.push(performance.now()));
  window.tasksMs = [];
  new PerformanceObserver((list) => tasksMs.push(...list.getEntries().map((task) => task.duration)))
    .observe({ type: "longtask" });
}"""


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=60.0)
    options, words = parser.parse_known_args()
    if options.seconds < 2 * _WINDOW_S:
        parser.error(f"give at least {2 * _WINDOW_S} seconds")
    if (chromium := shutil.which("chromium")) is None:
        parser.error("there is no chromium on PATH")
    command = [sys.executable, "-m", "ofc_backscatter", "run", *words, "--seconds", str(options.seconds)]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        figures = _measure(browser, [*command, "--view", "--json"], options.seconds)
    print(json.dumps(figures, indent=1))
    kept = figures["lost_samples"] == 0 and figures["real_time"]["kept"]
    return 0 if kept and figures["updates_per_s"] >= LEAST_UPDATES_PER_S else 1


def _measure(browser: Browser, command: list[str], seconds: float) -> dict:
    page = browser.new_page(viewport={"width": 1366, "height": 768})
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        try:
            first_line = run.stderr.readline()
            if not (address := re.search(r"http://\S+", first_line)):
                sys.exit(first_line + run.stderr.read())
            page.goto(address[0])
            page.wait_for_selector("#tile-frames", timeout=120_000)
            page.evaluate(_NOTE_UPDATES)
            before_s, began_s = _cpu_s(browser, run), time.monotonic()
            time.sleep(0.9 * seconds - 2)
            used_s, took_s = _cpu_s(browser, run) - before_s, time.monotonic() - began_s
            output, notices = run.communicate()
        finally:
            run.terminate()
    times_s = np.array(page.evaluate("updatesMs")) / 1e3
    if run.returncode or len(times_s) < 2:
        sys.exit(notices or "The page drew nothing.")
    summary, length_s = json.loads(output), times_s[-1] - times_s[0]
    in_windows = np.bincount(((times_s - times_s[0]) // _WINDOW_S).astype(int))[:-1]
    return {
        **{key: summary[key] for key in ("seconds", "lost_samples", "real_time", "latency_ms")},
        "updates_per_s": round((len(times_s) - 1) / length_s, 2),
        f"updates_per_s_in_worst_{_WINDOW_S}_s": in_windows.min() / _WINDOW_S if len(in_windows) else None,
        "longest_task_ms": page.evaluate("Math.max(50, ...tasksMs)"),  # shorter ones are not reported
        "cores": {role: round(cpu_s / took_s, 3) for role, cpu_s in used_s.items()},
    }


def _cpu_s(browser: Browser, run: subprocess.Popen) -> Counter:
    processes = browser.new_browser_cdp_session().send("SystemInfo.getProcessInfo")["processInfo"]
    used_s = Counter(browser=sum(process["cpuTime"] for process in processes))
    supervisor = psutil.Process(run.pid)
    for process in (supervisor, *supervisor.children()):
        role = "supervisor" if process is supervisor else process.cmdline()[-1].rpartition(".")[2]
        used_s[role] += sum(process.cpu_times()[:2])
    return used_s


if __name__ == "__main__":
    sys.exit(main())
