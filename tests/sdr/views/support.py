import http.client
import json
import os
import re
import select
import signal
import subprocess
import time
from pathlib import Path
from urllib.parse import urlsplit

from sdr.config import build, load_config
from sdr.offline.simulate import simulate
from sdr.views.drawing.panels import PANELS
from sdr.views.history import History
from sdr.views.probe import Probe
from tests.sdr.support import OFC, PATIENCE_S

HOSTILE = '<script>window.hacked=1</script><img src=x onerror="window.hacked=1"> & </td>'


def observe(settings, seconds, **options):
    """The config, the history and the summary of a simulated link."""
    config = load_config(settings)
    history = History(build.waveform(config), config.addresses, **options)
    return config, history, simulate(config, seconds, listeners=[Probe(take=history.add, summarises=True)])


def new_page(browser):
    """It lists what it fetched under `fetched`, and its console's errors and warnings under `complaints`."""
    page = browser.new_page(viewport={"width": 1366, "height": 768})
    page.set_default_timeout(1e3 * PATIENCE_S)
    page.fetched, page.complaints = [], []
    page.on("request", lambda request: page.fetched.append(request.url))
    page.on("pageerror", lambda error: page.complaints.append(str(error)))

    def hear(line):
        # Chromium's hint on how Bokeh 3.6 uses its canvas is no fault of the page.
        if line.type in ("error", "warning") and "willReadFrequently" not in line.text:
            page.complaints.append(line.text)

    page.on("console", hear)
    return page


def wait_for(page, condition):
    """`condition` is JavaScript or a function. Playwright's own waiting evaluates text, which the page forbids."""
    deadline_s = time.monotonic() + PATIENCE_S
    while not (condition() if callable(condition) else page.evaluate(condition)):
        assert time.monotonic() < deadline_s and not page.complaints, (page.complaints, page.inner_text("body"))
        time.sleep(0.1)


def tag_cells(page):
    """The table of tags, by a tag's name and a column's title. A cell that is a number comes as one."""
    cells = "[...document.querySelectorAll('#tags tr')].map((row) => [...row.cells].map((cell) => cell.textContent))"
    titles, *rows = page.evaluate(cells) or [[]]
    return {row[0]: dict(zip(titles, map(_number_or_text, row), strict=True)) for row in rows}


def _number_or_text(cell):
    return float(cell) if re.fullmatch(r"[-+]?\d[\d.e-]*", cell) else cell


def open_report(page, name):
    address = Path(name).resolve().as_uri()
    page.fetched.clear()
    page.goto(address)
    assert page.evaluate("[...document.images].map((image) => image.naturalWidth)") == [880] * len(PANELS)
    assert [url for url in page.fetched if not url.startswith("data:")] == [address]
    assert page.complaints == []
    assert page.locator("script").count() == 0 and page.evaluate("window.hacked") is None


class Viewed:
    """A command with --view --json, in a process of its own."""

    def __init__(self, folder, *words):
        command = [*OFC, *map(str, words), "--view", "--json"]
        self.process = subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        line = self.error_line()
        if not (found := re.search(r"http://127\.0\.0\.1:\d+/", line)):
            self.stop()
            raise AssertionError(line + self.err)
        self.url, self.port = found[0], urlsplit(found[0]).port

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.returncode is None:
            self.stop()

    def error_line(self):
        """Byte by byte, so that no buffer hides the rest from `wait`. It is cut short if the command falls silent."""
        line, pipe = b"", self.process.stderr.fileno()
        while select.select([pipe], [], [], PATIENCE_S)[0] and (byte := os.read(pipe, 1)) not in (b"", b"\n"):
            line += byte
        return line.decode()

    def stop(self):
        self.process.send_signal(signal.SIGINT)
        return self.wait()

    def wait(self):
        try:
            out, self.err = self.process.communicate(timeout=PATIENCE_S)
        finally:
            self.process.kill()
        assert "Traceback" not in self.err
        return out and json.loads(out)

    def ask(self, path, body=None, **headers):
        """(status, text)"""
        headers = {"Content-Type": "application/json"} | {
            name.replace("_", "-"): text for name, text in headers.items()
        }
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_S)
        try:
            connection.request("GET" if body is None else "POST", path, body, headers)
            answer = connection.getresponse()
            return answer.status, answer.read().decode()
        finally:
            connection.close()

    def sliders(self):
        return json.loads(self.ask("/update")[1])["sliders"]
