"""The live page's server: how it starts and ends, and whom it answers. With real processes and a real Chromium."""

import http.server
import json
import os
import re
import signal
import socket
import subprocess
import threading
import time
from contextlib import ExitStack, closing
from types import SimpleNamespace

import numpy as np
import pytest

import ofc_backscatter
from sdr.cli.watch import in_real_time
from sdr.config import load_config
from sdr.pipeline.scene import Scene
from sdr.views.drawing.panels import SILENT
from sdr.views.launch import PageServer
from tests.sdr.support import PATIENCE_S
from tests.sdr.views.support import Viewed, map_rows, new_page, wait_for, wait_for_text, zoom_in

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
def replayed(browser, tmp_path_factory):
    """The page that a replay of `far-tag` leaves, with one tag at -65 dB and one that falls silent."""
    folder = tmp_path_factory.mktemp("replay")
    config = load_config("far-tag", ["tags.0.level_db=-65", "tags.2.on_s=[0, 0.5]"])
    np.save(folder / "<b>x.npy", ofc_backscatter.emulate(ofc_backscatter.transmit(config, seconds=1.5), config)[0])
    words = "replay", "<b>x.npy", "--rate", "1.92e6", "--config", "far-tag", "--seconds", 1.4, "--report", "r.html"
    with Viewed(folder, *words) as viewed, new_page(browser) as page:
        assert "when the page is opened" in viewed.error_line()
        assert viewed.ask("/move", MOVE)[0] == 400
        page.goto(viewed.url)
        summary = viewed.wait()
        wait_for_text(page, "#state", "✔ Finished")
        yield SimpleNamespace(folder=folder, page=page, summary=summary, port=viewed.port)


def test_the_map_shows_a_faint_tag_whose_messages_arrive_and_none_that_has_gone(replayed):
    rows = map_rows(replayed.page)
    assert replayed.summary["tags"][0]["delivered_packets"] and (rows["12"][6:-1] > SILENT).all()
    assert (rows["10"][6:20] > SILENT).all() and (rows["10"][-30:-1] == SILENT).all()


def test_a_replay_waits_for_the_page_and_leaves_its_last_picture_to_zoom_into(replayed):
    page, summary = replayed.page, replayed.summary
    assert page.inner_text("#tile-frames") == str(summary["frames"]) and summary["seconds"] == 1.4
    assert page.inner_text("h1") == "<b>x.npy, far-tag" and page.locator("input[type=range]").count() == 0
    assert (replayed.folder / "r.html").exists() and refuses_connections(replayed.port)

    width = "plots.get('levels').model.x_range.span"
    assert page.evaluate(width) == pytest.approx(1.4)
    zoom_in(page, "levels")
    assert page.evaluate(width) < 0.5
    page.dblclick("#plot-levels")
    wait_for(page, f"{width} > 1.39")
    assert page.complaints == []


def test_a_loop_needs_the_page(ofc):
    np.zeros(1000, np.complex64).tofile("x.cf32")
    outcome = ofc("replay", "x.cf32", "--rate", "1.92e6", "--loop")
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


def test_in_a_room_the_sliders_start_at_the_tags_levels_and_a_dead_server_costs_no_sample(tmp_path, page):
    scene = Scene(load_config("room")).reports()
    with Viewed(tmp_path, "run", "room", "--seconds", "inf") as viewed:
        page.goto(viewed.url)
        wait_for(page, lambda: page.locator("#level_db-6").count())
        for code in ("3", "5", "6"):
            level_db = float(page.inner_text(f"#level_db-{code} + output").removesuffix(" dB"))
            assert level_db == pytest.approx(scene[code]["level_db"], abs=0.06) and abs(level_db + 25) > 2
        assert page.inner_text("#snr_db + output") == "86.1 dB"
        wait_for(page, lambda: re.match(r"The SNR measures \d\d dB, as it also", page.inner_text("#slider-remark")))
        page.press("#level_db-6", "ArrowLeft")
        wait_for_text(page, "#events", "for code 6")
        os.kill(server_of(viewed), signal.SIGKILL)
        page.locator("#state", has_text="Connection lost").wait_for()
        summary = viewed.stop()
    assert (viewed.process.returncode, summary["lost_samples"]) == (0, 0) and "server ended early" in viewed.err
    assert -1.5 <= summary["tags"][2]["emulator"]["level_db"] - scene["6"]["level_db"] <= -0.5


def test_a_server_that_hangs_holds_nothing_up_and_is_ended(monkeypatch):
    monkeypatch.setattr("sdr.views.launch._END_S", 0.2)
    with closing(PageServer({})) as server:
        os.kill(server._process.pid, signal.SIGSTOP)
        for _ in range(100):  # more than a pipe holds
            server.show_notice("x" * 10_000)
    assert not server.alive


@pytest.fixture(scope="module")
def receivers(tmp_path_factory):
    """Gives the receiver that is going on, or else starts one. Its bd never answers."""
    started = []

    def current():
        if not started or started[-1].process.returncode is not None:
            link = f"links.bd=tcp://127.0.0.1:{silent.getsockname()[1]}"
            started.append(stack.enter_context(Viewed(tmp_path_factory.mktemp("waiting"), "rx", "--set", link)))
        return started[-1]

    with socket.create_server(("127.0.0.1", 0)) as silent, ExitStack() as stack:
        yield current


@pytest.fixture
def waiting(receivers):
    return receivers()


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
      return [await read(""), await read("update"), await load("script", "page.js")];
    }"""
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), _EmptyPage) as other:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        other.shutdown()
    assert page.evaluate(attempts, [waiting.url, MOVE]) == ["", "", False]
    assert page.frames[1].locator("#state").count() == 0
    assert waiting.target() == "0.001"


def test_the_page_itself_steers_and_a_killed_command_is_a_lost_connection_that_leaves_no_server(waiting, page):
    page.goto(waiting.url)
    wait_for_text(page, "#notices", "rx is waiting for bd on tcp://127.0.0.1")
    assert "Waiting for samples" in page.inner_text("#state")
    page.fill("#pfa", "-2")
    wait_for_text(page, "#pfa + output", "0.01")
    assert waiting.target() == "0.01"
    waiting.process.kill()
    waiting.wait()  # until the server, too, has let go of standard error
    page.locator("#state", has_text="Connection lost").wait_for()
    assert "killed" in page.inner_text("#notices") and refuses_connections(waiting.port)
