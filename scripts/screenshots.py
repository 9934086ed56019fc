"""Remakes the docs' pictures of the live page and the report, from one run in headless Chromium.

    .venv/bin/python scripts/screenshots.py

On a busy machine they show the warning that real time was not kept.
"""

import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

IMAGES = Path(__file__).parents[1] / "docs" / "images"
MOVES = ((4.0, "snr_db", 30), (7.5, "level_db-3", -42))  # (time in seconds, slider, position)
LAST_S = 11.0


def main() -> None:
    if (chromium := shutil.which("chromium")) is None:
        sys.exit("There is no chromium on PATH.")
    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as folder:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        page, report = browser.new_page(viewport={"width": 1366, "height": 768}), Path(folder) / "report.html"
        command = [sys.executable, "-m", "ofc_backscatter", "run", "bench", "--seconds", "60", "--view", "--report"]
        with subprocess.Popen([*command, report], stderr=subprocess.PIPE, text=True) as run:
            try:
                if not (address := re.search(r"http://\S+", line := run.stderr.readline())):
                    sys.exit(line)
                page.goto(address[0])
                _steer(page)
                page.screenshot(path=IMAGES / "live-page.png")
            finally:
                run.send_signal(signal.SIGINT)
                print(run.communicate()[1], file=sys.stderr)
        page.set_viewport_size({"width": 1366, "height": 1150})
        page.goto(report.as_uri())
        page.screenshot(path=IMAGES / "report.png")


def _steer(page: Page) -> None:
    """The page is frozen meanwhile, since drawing without a GPU takes a core from the link."""
    page.wait_for_selector("#snr_db", timeout=120_000)
    page.click("#freeze")
    for time_s, slider, position in MOVES:
        _wait_until(page, time_s)
        page.fill(f"#{slider}", str(position))
    _wait_until(page, LAST_S)
    page.click("#freeze")
    page.mouse.click(1, 1)
    page.wait_for_timeout(700)


def _wait_until(page: Page, time_s: float) -> None:
    map_end_s = "allPlots.plots.codes.layers.cells.box[0] + allPlots.plots.codes.layers.cells.box[2]"
    while not page.evaluate(f"latest.ended || {map_end_s} > {time_s}"):
        page.wait_for_timeout(200)


if __name__ == "__main__":
    main()
