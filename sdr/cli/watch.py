"""`--view` and `--report` around one command. It is imported only if one of them is given."""

import json
import math
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from sdr.base.errors import OfcError
from sdr.base.files import write_whole
from sdr.base.interrupts import on_stop_signals
from sdr.base.job import Job
from sdr.base.summary import Part, Summary, combine
from sdr.cli import console
from sdr.config import Config, build
from sdr.views.drawing.header import Title
from sdr.views.feed import Sender, Taker
from sdr.views.history import History
from sdr.views.launch import PageServer
from sdr.views.snapshot import Snapshot

if TYPE_CHECKING:
    from sdr.offline.replay import Replay
    from sdr.pipeline.session import Listener

WINDOW_S = 10.0
_WINDOW_FRAMES = 25  # at least, for a slow waveform
_UNATTENDED_WAIT_S = 30.0
_STEP_S = 0.1


class Watch(ExitStack):
    """Call `around_run` or `around_replay` inside it, and then `finish`."""

    def __init__(self, config: Config, job: Job, title: str) -> None:
        super().__init__()
        self._config, self._job = config, job
        self._title = Title(title, time.strftime("%Y-%m-%d %H:%M:%S %z"))
        self._waveform = build.waveform(config)
        self._history = History(self._waveform, planned_s=None if job.seconds == math.inf else job.seconds)
        self._facts: dict[str, Any] = {}
        self._server: PageServer | None = None
        self._last_lap: Summary | None = None
        self._collecting = ExitStack()

    def __enter__(self) -> Self:
        self.enter_context(self._collecting)
        return self

    def around_run(self) -> Job:
        """Get ready for a receiver in another process. Returns the job that makes it feed the views."""
        self._facts |= {
            "Run": self._title.what,
            "Recording": self._job.record and Path(self._job.record).name,
            "Note": self._job.note,
        }
        feeds = [self._serve(steers=True)] if self._job.view else []
        if self._job.report is not None:
            feeds.append(self._collect())
        return replace(self._job, feeds=tuple(feeds))

    def around_replay(
        self, replaying: "Replay", start_s: float, again: Callable[[], "Replay"] | None
    ) -> Callable[..., Summary]:
        """Returns a stand-in for `replaying.run`. With a page, it waits for a visitor and plays in real time.

        `again` gives the further passes of a loop. They are for the page alone.
        """
        from sdr.views.probe import Probe

        capture = replaying.capture
        self._history.first_s = start_s
        self._history.planned_s = replaying.total / capture.rate_hz if replaying.total else None
        self._facts |= {
            "Recording": capture.path.name,
            "Note": capture.note,
            "Sample rate": f"{capture.rate_hz:,.10g} samples/s",
            "Carrier": capture.carrier_hz and f"{capture.carrier_hz / 1e6:.10g} MHz",
            "Metadata": json.dumps(capture.extras, ensure_ascii=False) if capture.extras else None,
            "From": f"{start_s:g} s" if start_s else None,
        }
        if not self._job.view:
            probe = Probe(take=self._history.add, summarises=True)
            return lambda listeners, go_on: replaying.run([*listeners, probe], go_on)
        feed = self._serve(steers=False, length_s=self._history.planned_s or math.inf)
        sender = self._collecting.enter_context(closing(Sender(feed, lambda _: None)))
        assert self._server is not None
        _wait_for_visitor(self._server)

        def play(lap: int, replay: "Replay", listeners: Sequence["Listener"], go_on: Callable[[], bool]) -> Summary:
            def take(snapshot: Snapshot) -> None:
                sender.send(replace(snapshot, lap=lap))
                if self._job.report is not None and not lap:
                    self._history.add(snapshot)

            summary = replay.run([*listeners, Probe(take=take, summarises=True)], in_real_time(replay, go_on))
            self._last_lap = summary if summary["frames"] else self._last_lap
            return summary

        def run(listeners: Sequence["Listener"], go_on: Callable[[], bool]) -> Summary:
            first = last = play(lap := 0, replaying, listeners, go_on)
            while again and not last["error"] and go_on() and self._server and self._server.alive:
                last = play(lap := lap + 1, again(), (), go_on)
            return first

        return run

    def finish(self, summary: Summary) -> Summary:
        """Show the final figures and write the report, even after a second Ctrl-C. Return them with any failure."""
        with on_stop_signals(lambda: console.say("Finishing; it takes a few seconds.")):
            self._collecting.close()
            if self._server and not self._server.alive:
                warning = "The page's server ended early. The reception went on without it."
                summary = combine(summary, {"warnings": [warning]})
            elif self._server:
                self._server.show_last(self._last_lap or summary)
            if self._job.report is not None:
                summary = combine(summary, self._write_report(self._job.report, summary))
            self.close()
        return summary

    def _write_report(self, path: str, summary: Summary) -> Part:
        from sdr.views.report import report_html

        try:
            page = report_html(self._title, self._history, summary, self._config, self._facts)
            kept = write_whole(Path(path), page, force=self._job.force)
        except OfcError as error:
            return {"error": " ".join(filter(None, [summary["error"], str(error)]))}
        console.say(f"The report is in {path}")
        return {"warnings": [kept] if kept else []}

    def _serve(self, *, steers: bool, length_s: float = math.inf) -> str:
        frame_s = self._waveform.frame_samples / self._waveform.sample_rate_hz
        orders = {
            "config": self._config.to_dict(),
            "title": self._title,
            "steers": steers,
            "history": {
                "first_s": self._history.first_s,
                "planned_s": self._history.planned_s,
                "window_s": min(max(WINDOW_S, _WINDOW_FRAMES * frame_s), length_s),
            },
        }
        self._server = self.enter_context(closing(PageServer(orders)))
        page, feed = self._server.wait_for_addresses()
        console.say(f"The live page is at {page}")
        console.overhearers.append(self._server.show_notice)
        self.callback(console.overhearers.remove, self._server.show_notice)
        return feed

    def _collect(self) -> str:
        taker, ended = self._collecting.enter_context(closing(Taker())), threading.Event()

        def collect() -> None:
            last_round = False
            while not last_round:
                last_round = ended.is_set()
                for snapshot in taker.snapshots(_STEP_S):
                    self._history.add(snapshot)

        thread = threading.Thread(target=collect, daemon=True)
        thread.start()
        self._collecting.callback(thread.join)
        self._collecting.callback(ended.set)
        return taker.address


def _wait_for_visitor(server: PageServer) -> None:
    otherwise = "" if console.attended() else f" (or in {_UNATTENDED_WAIT_S:g} s)"
    console.say(f"The replay starts when the page is opened{otherwise}, and plays at the recording's own speed.")
    server.wait_until_opened(math.inf if console.attended() else _UNATTENDED_WAIT_S)


def in_real_time(replaying: "Replay", go_on: Callable[[], bool]) -> Callable[[], bool]:
    due_s, played = 0.0, 0

    def keep_pace() -> bool:
        nonlocal due_s, played
        # After a stall, as while compiling, it carries on from there and does not race.
        due_s = max(due_s, time.monotonic() - _STEP_S) + (replaying.read - played) / replaying.capture.rate_hz
        played = replaying.read
        while go_on() and (left_s := due_s - time.monotonic()) > 0:
            time.sleep(min(left_s, _STEP_S))
        return go_on()

    return keep_pace
