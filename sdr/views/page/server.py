"""The live page's own process. See docs/views.md.

Its orders are a JSON line on standard input. Each later line is a notice, or at last the summary. It answers with the
addresses of the page and the feed, and later with `opened`. It ends with its input, so it never outlives the command.
"""

import asyncio
import json
import logging
import os
import re
import time
import uuid
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import Any, BinaryIO

from bokeh.util.paths import static_path
from tornado import httpserver, netutil, web

from sdr.base.streams import take_input
from sdr.config import build, load_config
from sdr.link.array_json import encode
from sdr.views.drawing.header import Title
from sdr.views.drawing.markup import static_text
from sdr.views.drawing.panels import TAG_MARKS
from sdr.views.feed import Taker
from sdr.views.history import History
from sdr.views.page.layout import LIBRARIES, SCRIPTS, page_html, plots_json
from sdr.views.page.live import LiveView
from sdr.views.page.sliders import Sliders

_TICK_S = 0.02
_STALL_S = 2.0
_LAST_CALL_S = 3.5  # for open pages to fetch the final picture
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d{1,5})?")  # any port, for an SSH tunnel
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src data:; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Cache-Control": "no-store",
}


class Site:
    """What the handlers share."""

    def __init__(self, view: LiveView, title: Title) -> None:
        self.view = view
        self.files = {
            "": ("text/html", page_html(title)),
            **{name: ("text/javascript", (static_path() / "js" / name).read_text("utf-8")) for name in LIBRARIES},
            **{name: ("text/javascript", static_text(name)) for name in SCRIPTS},
            "style.css": ("text/css", static_text("style.css")),
            "plots.json": ("application/json", plots_json()),
        }
        self.watchers: dict[str, float] = {}  # when each open page last asked for an update
        self.opened = False
        self.run = uuid.uuid4().hex  # a tunnel may lead an open page to a later run

    def note_watcher(self, name: str) -> None:
        if not self.opened:
            self.opened = True
            _tell("opened")
        self.forget_closed_pages()
        if name:  # else it is a script, which will not come back for the last picture
            self.watchers[name] = time.monotonic()

    def forget_closed_pages(self) -> None:
        earliest_s = time.monotonic() - _STALL_S - _LAST_CALL_S
        self.watchers = {name: seen_s for name, seen_s in self.watchers.items() if seen_s > earliest_s}


class _Handler(web.RequestHandler):
    def initialize(self, site: Site) -> None:
        self.site = site

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def compute_etag(self) -> None:
        """Nothing is cached, so hashing each answer would be wasted."""

    def prepare(self) -> None:
        if not self._from_own_page():
            self.refuse(403, "Only the page itself may use this server. Open the address that ofc printed.")

    def refuse(self, status: int, reason: str) -> None:
        self.set_status(status)
        self.answer("text/plain", reason)

    def answer(self, kind: str, body: str | bytes) -> None:
        self.set_header("Content-Type", f"{kind}; charset=utf-8")
        self.finish(body)

    def _from_own_page(self) -> bool:
        """The Host tells another site's name that points here, and the other two headers tell another site's page."""
        headers, host = self.request.headers, self.request.headers.get("Host", "")
        if not _OWN_HOST.fullmatch(host) or headers.get("Origin", f"http://{host}") != f"http://{host}":
            return False
        follows_link = self.request.path == "/" and headers.get("Sec-Fetch-Dest") == "document"
        return follows_link or headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")


class _Files(_Handler):
    def get(self, name: str) -> None:
        if name in self.site.files:
            self.answer(*self.site.files[name])
        else:
            self.refuse(404, "There is no such file.")


class _Updates(_Handler):
    async def get(self) -> None:
        """Answers once there is news. A page asks again only when it has drawn, so nothing queues up for it."""
        view, watcher = self.site.view, self.get_argument("page", "")[:32]
        seen, figures_seen, plots_seen = map(self._version, ("after", "figures", "plots"))
        self.site.note_watcher(watcher)
        fresh = await _until(lambda: view.version != seen, _STALL_S)
        chosen, every_tag = self.get_arguments("tag")[: len(TAG_MARKS)], bool(self.get_argument("every_tag", ""))
        update = view.update(chosen, figures_seen, plots_seen, every_tag=every_tag, stalled=not fresh)
        self.answer("application/json", encode(update | {"run": self.site.run}))
        if view.ended:
            self.site.watchers.pop(watcher, None)

    def _version(self, name: str) -> int:
        """0 for none."""
        return int(text) if re.fullmatch(r"[0-9]{1,15}", text := self.get_argument(name, "")) else 0

    def on_connection_close(self) -> None:
        self.site.watchers.pop(self.get_argument("page", "")[:32], None)


class _Requests(_Handler):
    def post(self, kind: str) -> None:
        if self.request.headers.get("Content-Type") != "application/json":  # a form on another site cannot send this
            return self.refuse(415, "Send JSON.")
        try:
            answer = getattr(self.site.view, kind)(json.loads(self.request.body))
        except (ValueError, RecursionError) as error:
            return self.refuse(400, str(error))
        self.answer("text/plain", answer)


async def serve(orders: dict[str, Any], line_in: BinaryIO) -> None:
    config = load_config(orders["config"])
    new_history = partial(History, build.waveform(config), **orders["history"])
    with closing(Taker()) as taker:
        view = LiveView(new_history, Sliders(config.detector.pfa) if orders["steers"] else None, taker)
        site = Site(view, Title(*orders["title"]))
        routes: Any = [("/update", _Updates), ("/(move|command)", _Requests), ("/(.*)", _Files)]
        application = web.Application([(path, handler, {"site": site}) for path, handler in routes])
        sockets = netutil.bind_sockets(0, "127.0.0.1")
        httpserver.HTTPServer(application, max_body_size=1024).add_sockets(sockets)
        _tell(f"http://127.0.0.1:{sockets[0].getsockname()[1]}/ {taker.address}")

        while isinstance(told := await _next_line(view, line_in), str):
            view.hear(told)
        view.end(told)
    site.forget_closed_pages()
    await _until(lambda: not site.watchers, _LAST_CALL_S)
    await asyncio.sleep(5 * _TICK_S)  # for the last answer to leave


async def _next_line(view: LiveView, line_in: BinaryIO) -> Any:
    """None if the command has gone. The view is kept up to date meanwhile."""
    line = asyncio.create_task(asyncio.to_thread(line_in.readline))
    while not line.done():
        view.exchange()
        await asyncio.sleep(_TICK_S)
    return json.loads(line.result()) if line.result().endswith(b"\n") else None


async def _until(holds: Callable[[], bool], patience_s: float) -> bool:
    deadline_s = time.monotonic() + patience_s
    while not holds() and time.monotonic() < deadline_s:
        await asyncio.sleep(_TICK_S)
    return holds()


def _tell(line: str) -> None:
    with suppress(OSError):
        os.write(1, line.encode() + b"\n")


def main() -> None:
    line_in = take_input()
    if not (line := line_in.readline()):
        return
    orders = json.loads(line)
    for name in ("tornado.access", "tornado.general"):  # a refused request is no news for the user's terminal
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        asyncio.new_event_loop().run_until_complete(serve(orders, line_in))
    except Exception as error:
        _tell(f"failed: {type(error).__name__}: {error}")
    os._exit(0)  # the thread that reads the input may still be waiting


if __name__ == "__main__":
    main()
