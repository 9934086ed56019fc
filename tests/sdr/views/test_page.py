"""The live page's server: how it starts and ends, and whom it answers. With real processes and a real Chromium."""

import http.server
import json
import os
import signal
import socket
import subprocess
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

from sdr.cli.watch import in_real_time
from tests.sdr.support import OFC, PATIENCE_S
from tests.sdr.views.support import Viewed, wait_for, wait_for_text, zoom_in

pytest.importorskip("bokeh")

MOVE = json.dumps({"slider": "pfa", "position": -2})


def server_of(viewed):
    listing = subprocess.run(
        ["ps", "-A", "-ww", "-o", "pid=,ppid=,args="], capture_output=True, text=True, check=True, timeout=PATIENCE_S
    )
    rows = [line.split(None, 2) for line in listing.stdout.splitlines()]
    (pid,) = (int(row[0]) for row in rows if int(row[1]) == viewed.process.pid and "sdr.views.page.server" in row[2])
    return pid


def refuses_connections(port):
    with socket.socket() as probe:
        probe.settimeout(PATIENCE_S)
        return probe.connect_ex(("127.0.0.1", port)) != 0


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("recording") / "<b>x.sigmf-meta"
    subprocess.run([*OFC, "tx", "--seconds", "1", "--out", path], check=True, capture_output=True, timeout=PATIENCE_S)
    return path


def test_a_replay_waits_for_the_page_and_leaves_its_last_picture_to_zoom_into(tmp_path, recording, page):
    with Viewed(tmp_path, "replay", recording, "--report", "r.html") as viewed:
        assert "when the page is opened" in viewed.error_line()
        assert viewed.ask("/move", MOVE)[0] == 400
        page.goto(viewed.url)
        summary = viewed.wait()
    wait_for_text(page, "#state", "✔ Finished")
    assert page.inner_text("#tile-frames") == str(summary["frames"]) and summary["seconds"] == 1
    assert page.inner_text("h1") == "<b>x.sigmf-meta" and page.locator("input[type=range]").count() == 0
    assert (tmp_path / "r.html").exists() and refuses_connections(viewed.port)

    width = "plots.get('levels').model.x_range.span"
    assert page.evaluate(width) == pytest.approx(1)
    zoom_in(page, "levels")
    assert page.evaluate(width) < 0.5
    page.dblclick("#plot-levels")
    wait_for(page, f"{width} > 0.99")
    assert page.complaints == []


def test_a_loop_needs_the_page(ofc, recording):
    outcome = ofc("replay", recording, "--loop")
    assert outcome.status == 2 and "Give --view too" in outcome.err


def test_a_replay_with_a_page_is_no_faster_than_its_recording():
    replaying, started_s = SimpleNamespace(read=0, capture=SimpleNamespace(rate_hz=1000)), time.monotonic()
    keep_pace = in_real_time(replaying, lambda: replaying.read < 500)
    for _ in range(4):
        replaying.read += 100
        assert keep_pace()
    assert time.monotonic() - started_s >= 0.3
    replaying.read = 10**9  # Ctrl-C ends the wait
    assert not keep_pace()


def test_with_radios_the_emulated_tags_have_sliders_and_the_channel_has_none(tmp_path, page):
    with Viewed(
        tmp_path, "run", "pluto-mixed", "--virtual", "--set", "tags.1.level_db=-31", "--seconds", "inf"
    ) as viewed:
        page.goto(viewed.url)
        wait_for(page, lambda: page.locator("output").all_inner_texts() == ["0.001", "-25 dB", "-31 dB", "-25 dB"])
        page.fill("#level_db-2", "-20")
        wait_for_text(page, "#events", "level_db = -20 for code 2")  # bd says so once it has obeyed
        assert viewed.stop()["tags"][1]["emulator"]["level_db"] == pytest.approx(-20)


def test_a_server_that_hangs_costs_no_sample_and_is_ended(tmp_path):
    with Viewed(tmp_path, "run", "--seconds", 1) as viewed:
        os.kill(server := server_of(viewed), signal.SIGSTOP)
        summary = viewed.wait()
    assert (viewed.process.returncode, summary["samples"], summary["lost_samples"]) == (0, 1_920_000, 0)
    with pytest.raises(ProcessLookupError):
        os.kill(server, 0)


def test_a_killed_command_is_a_lost_connection_and_leaves_no_server(tmp_path, page):
    np.ones(1000, np.complex64).tofile(tmp_path / "x.cf32")
    os.truncate(tmp_path / "x.cf32", 8 * 1_920_000 * PATIENCE_S)  # the rest is a hole, which takes no room
    with Viewed(tmp_path, "replay", "x.cf32", "--rate", "1.92e6", "--config", "loopback") as viewed:
        page.goto(viewed.url)
        wait_for_text(page, "#state", "Searching")
        viewed.process.kill()
        viewed.wait()  # until the server, too, has let go of standard error
    page.locator("#state", has_text="Connection lost").wait_for()
    assert "killed" in page.inner_text("#notices") and refuses_connections(viewed.port)


@pytest.fixture(scope="module")
def waiting(tmp_path_factory):
    """A receiver whose bd never answers."""
    with socket.create_server(("127.0.0.1", 0)) as silent:
        link = f"links.bd=tcp://127.0.0.1:{silent.getsockname()[1]}"
        with Viewed(tmp_path_factory.mktemp("waiting"), "rx", "--set", link) as viewed:
            yield viewed


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "elsewhere.test"},
        {"Host": "127.0.0.1.elsewhere.test"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec_Fetch_Site": "same-site"},
        {"Sec_Fetch_Site": "cross-site", "Sec_Fetch_Dest": "iframe"},
    ],
    ids=str,
)
def test_requests_of_other_sites_are_refused(waiting, headers):
    assert [waiting.ask(path, **headers)[0] for path in ("/", "/update", "/page.js")] == [403] * 3
    assert [waiting.ask(path, MOVE, **headers)[0] for path in ("/move", "/command")] == [403] * 2
    assert waiting.target() == "0.001"


def test_a_link_and_a_tunnel_reach_the_page(waiting):
    assert waiting.ask("/", Sec_Fetch_Site="cross-site", Sec_Fetch_Dest="document")[0] == 200
    assert waiting.ask("/update", Host="localhost:8000", Origin="http://localhost:8000")[0] == 200
    assert waiting.ask("/../server.py")[0] == 404


def test_bad_moves_are_refused(waiting):
    bodies = ["", "[", "[]", b"\xff", "[" * 1000, '{"slider": []}', '{"slider": "level_db-9", "position": -30}']
    bodies += [MOVE.replace("-2", value) for value in ("NaN", "1e999", "0", '"-2"', "true", "null", "9" * 400)]
    assert {waiting.ask("/move", body)[0] for body in bodies} == {400}
    assert waiting.ask("/command", '{"id": "c0ffee", "text": "hi"}') == (
        400,
        "There is no running link with a downlink.",
    )
    assert waiting.ask("/move", MOVE, Content_Type="text/plain")[0] == 415
    assert waiting.target() == "0.001"


class _EmptyPage(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()
        self.wfile.write(b"<!doctype html><body>another origin")

    def log_message(self, *_):
        pass


def test_a_page_of_another_origin_cannot_read_frame_or_steer(waiting, page):
    attempts = """async ([url, body]) => {
      const read = (path, options) => fetch(url + path, options).then((answer) => answer.text(), () => "");
      const load = (tag, path) => new Promise((done) => {
        const handlers = { onload: () => done(true), onerror: () => done(false) };
        document.body.append(Object.assign(document.createElement(tag), { src: url + path }, handlers));
      });
      await read("move", { method: "POST", body, mode: "no-cors" });
      await read("move", { method: "POST", body, headers: { "Content-Type": "application/json" } });
      await load("iframe", "");
      return [await read(""), await read("update"), await load("script", "bokeh.js")];
    }"""
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), _EmptyPage) as other:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        other.shutdown()
    assert page.evaluate(attempts, [waiting.url, MOVE]) == ["", "", False]
    assert page.frames[1].locator("#state").count() == 0
    assert waiting.target() == "0.001"

    page.complaints.clear()
    page.goto(waiting.url)  # the same request from the page itself does steer
    wait_for_text(page, "#notices", "rx is waiting for bd on tcp://127.0.0.1")
    assert "Waiting for samples" in page.inner_text("#state")
    page.fill("#pfa", "-2")
    wait_for_text(page, "#pfa + output", "0.01")
    assert waiting.target() == "0.01"
