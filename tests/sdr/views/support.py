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

import numpy as np

from sdr.config import build, load_config
from sdr.offline.simulate import simulate
from sdr.views.history import History
from sdr.views.probe import Probe
from tests.sdr.support import OFC, PATIENCE_S

HOSTILE = '<script>window.hacked=1</script><img src=x onerror="window.hacked=1"> & </td>'
WAIT_S = 30  # for anything on a page, once the link is up


def observe(settings, seconds, **options):
    """The config, the history and the summary of a simulated link."""
    config = load_config(settings)
    history = History(build.waveform(config), **options)
    return config, history, simulate(config, seconds, listeners=[Probe(take=history.add, summarises=True)])


def new_page(browser):
    """It lists what it fetched under `fetched`, and its console's errors and warnings under `complaints`."""
    page = browser.new_page(viewport={"width": 1366, "height": 768})
    page.set_default_timeout(1e3 * WAIT_S)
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
    began_s = from_s = time.monotonic()
    while not (condition() if callable(condition) else page.evaluate(condition)):
        if time.monotonic() > from_s + 1 and not page.locator("#tile-frames").count():
            from_s = min(time.monotonic(), began_s + PATIENCE_S)  # the link is not up yet
        assert time.monotonic() < from_s + WAIT_S and not page.complaints, (page.complaints, page.inner_text("body"))
        time.sleep(0.15)


def wait_for_text(page, selector, text):
    wait_for(page, lambda: text in "".join(page.locator(selector).all_inner_texts()))


def plotted(page, plot="statistic"):
    """The names in its legend."""
    return re.findall(r"[\w@…-]+", page.inner_text(f"#legend-{plot}"))


def is_in_sight(page, name):
    """Whether the pointer would hit the tag's row."""
    hit = """(name) => {
      const row = [...document.querySelectorAll("#tags tbody tr")].find((row) => row.dataset.name === name);
      const { left, top, height } = row?.getBoundingClientRect() ?? {};
      return Boolean(row?.contains(document.elementFromPoint(left + 30, top + height / 2)));
    }"""
    return page.evaluate(hit, name)


def zoom_in(page, name):
    """Drag over a narrow strip near the plot's left edge."""

    def drag():
        page.evaluate(f"byId('plot-{name}').scrollIntoView({{block: 'end'}})")
        box = page.locator(f"#plot-{name}").bounding_box()
        page.mouse.move(box["x"] + 70, box["y"] + 40)
        page.mouse.down()
        page.mouse.move(box["x"] + 90, box["y"] + 75, steps=2)
        page.mouse.up()
        return page.evaluate(f"plots.get('{name}').zoomed")

    wait_for(page, drag)  # on a busy machine, Bokeh may take a slow drag for a long press


def map_rows(page):
    """The cells of the map of codes, by tag: the middle of each row, for up to 16 tags."""
    read = "[plots.get('codes').rows, [...plots.get('codes').sources[0].data.cells[0]]]"
    names, cells = page.evaluate(read)
    return dict(zip(names, np.reshape(cells, (len(names), 12, -1))[:, 6], strict=True))


def log_rows(page, name):
    """Read in one step, since a live page replaces them."""
    cells = "(row) => [...row.cells].map((cell) => cell.textContent)"
    return page.evaluate(f"[...document.querySelectorAll('#{name} tbody tr')].map({cells})")


def tag_cells(page):
    """The table of tags, by a tag's name and a column's title. A cell that is a number comes as one."""
    cells = "[...document.querySelectorAll('#tags tr')].map((row) => [...row.cells].map((cell) => cell.textContent))"
    titles, *rows = page.evaluate(cells) or [[]]
    return {row[0]: dict(zip(titles, map(_number_or_text, row), strict=True)) for row in rows}


def _number_or_text(cell):
    return float(cell) if re.fullmatch(r"[-+]?\d[\d.e-]*", cell) else cell


def open_report(page, name):
    address = Path(name).resolve().as_uri()
    page.goto("about:blank")
    page.fetched.clear()
    page.goto(address)
    assert page.evaluate("document.images.length > 6 && [...document.images].every((image) => image.naturalWidth)")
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

    def stop(self, number=signal.SIGINT):
        self.process.send_signal(number)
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

    def target(self):
        """What the slider of false alarms reads."""
        return json.loads(self.ask("/update")[1])["sliders"]["pfa"]["text"]
