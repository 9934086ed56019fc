"""Runs the link with its live page open in headless Chromium, and measures lost samples and updates a second.

    .venv/bin/python scripts/measure_view.py [--seconds 60] [CONFIG and other options of `ofc run`]

It exits with 1 if a sample was lost, real time was not kept, or the page drew fewer than 5 updates a second.
`longest_task_ms` is the longest that a click could have had to wait.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys

import numpy as np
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
    if (chromium := shutil.which("chromium")) is None:
        parser.error("there is no chromium on PATH")
    command = [sys.executable, "-m", "ofc_backscatter", "run", *words, "--seconds", str(options.seconds)]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        figures = _measure(browser, [*command, "--view", "--json"])
    print(json.dumps(figures, indent=1))
    kept = figures["lost_samples"] == 0 and figures["real_time"]["kept"]
    return 0 if kept and figures["updates_per_s"] >= LEAST_UPDATES_PER_S else 1


def _measure(browser: Browser, command: list[str]) -> dict:
    page = browser.new_page(viewport={"width": 1366, "height": 768})
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        try:
            first_line = run.stderr.readline()
            if not (address := re.search(r"http://\S+", first_line)):
                sys.exit(first_line + run.stderr.read())
            page.goto(address[0])
            page.wait_for_selector("body[data-updates]", timeout=120_000)
            page.evaluate(_NOTE_UPDATES)
            cpu_before_s = _cpu_s(browser)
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
        "browser_cpu_ms_per_update": round(1e3 * (_cpu_s(browser) - cpu_before_s) / len(times_s), 1),
        "cpu_s": {role: usage["cpu_s"] for role, usage in summary["processes"].items()},
    }


def _cpu_s(browser: Browser) -> float:
    processes = browser.new_browser_cdp_session().send("SystemInfo.getProcessInfo")["processInfo"]
    return sum(process["cpuTime"] for process in processes)


if __name__ == "__main__":
    sys.exit(main())
