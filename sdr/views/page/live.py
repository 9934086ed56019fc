"""What the live page shows right now, and what its controls ask of the link."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from sdr.base import compiling
from sdr.base.control import Command, ControlMessage
from sdr.base.errors import InputError
from sdr.base.summary import Summary
from sdr.base.text import printable
from sdr.views.drawing import header, markup
from sdr.views.drawing.axes import Plot
from sdr.views.drawing.panels import PANELS
from sdr.views.drawing.plots import plots, signal_plots
from sdr.views.feed import Taker
from sdr.views.history import History
from sdr.views.page.sliders import Sliders
from sdr.views.tag_table import delivery_columns, live_columns, sheet_of, whole_columns

_MOST_UNSENT_COMMANDS = 64
# The plots against time cost the most and change the least. They are in every third update, or a crowd's sixth.
_TIME_PLOT_STEP, _CROWD_TAGS = 3, 200


class LiveView:
    """Its `version` goes up whenever there is something new to show. A replay has no `sliders`."""

    def __init__(self, new_history: Callable[[], History], sliders: Sliders | None, taker: Taker) -> None:
        self._new_history, self.sliders, self._taker = new_history, sliders, taker
        self.history, self._lap = new_history(), 0
        self.version, self.ended = 1, False
        self._cut_off = False
        self._said = ""
        self._unsent: dict[str, ControlMessage] = {}  # only the last position of a slider that is being dragged
        self._commands: deque[Command] = deque()
        self._figures_version = 1
        self._figures: dict[str, Any] = {}
        self._notices = ""

    def exchange(self) -> None:
        for snapshot in self._taker.snapshots():
            if snapshot.lap != self._lap:
                self.history, self._lap = self._new_history(), snapshot.lap
            self.history.add(snapshot)
            self.version += 1
            if snapshot.summary or snapshot.link_news:
                self._figures_version = self.version
            if snapshot.summary and self.sliders:
                self.sliders.follow(snapshot.summary)
            if len(snapshot.frames_at):
                self._said = ""
        self._unsent = {key: change for key, change in self._unsent.items() if not self._taker.ask(change)}
        while self._commands and self._taker.ask(self._commands[0]):
            self._commands.popleft()

    @property
    def takes_commands(self) -> bool:
        return bool(self.sliders and self.history.summary and self.history.summary.get("downlink"))

    def hear(self, notice: str) -> None:
        """What the command has said on its terminal may be why nothing arrives."""
        self._said, self.version = notice, self.version + 1

    def move(self, request: Any) -> str:
        """Take `{"slider": key, "position": number}` from the page, and return the value's text."""
        key = request.get("slider") if isinstance(request, dict) else None
        if not isinstance(key, str) or not self.sliders or key not in self.sliders:
            raise InputError("There is no such slider.")
        self._unsent[key] = self.sliders[key].move(request.get("position"))
        return self.sliders[key].text

    def command(self, request: Any) -> str:
        """Take `{"id": ID, "text": text}` from the page."""
        if not self.takes_commands or self.ended:
            raise InputError("There is no running link with a downlink.")
        if len(self._commands) >= _MOST_UNSENT_COMMANDS:
            raise InputError("The receiver takes no more commands just now. Try again.")
        fields = request if isinstance(request, dict) else {}
        self._commands.append(Command(fields.get("id", ""), fields.get("text", "")))
        return ""

    def end(self, summary: Summary | None) -> None:
        """Without a summary, the command was killed."""
        self.exchange()
        self._cut_off = summary is None
        self.history.summary = summary or self.history.summary
        self._figures_version = self.version = self.version + 1
        self.ended = True

    def update(
        self, chosen: Sequence[str], figures_seen: int, plots_seen: int, *, every_tag: bool, stalled: bool
    ) -> dict[str, Any]:
        """What the page lacks, by the versions at which it got its tables and all its plots. It may miss any update.

        The last update has every tag's traces, so that the choice can still be changed.
        """
        history, sliders, every_tag = self.history, self.sliders, every_tag or self.ended
        step = _TIME_PLOT_STEP * (2 if len(history.column_of) > _CROWD_TAGS else 1)
        every_plot = every_tag or stalled or not plots_seen or self.version >= plots_seen + step
        drawn = plots(history, history.sorted_names if every_tag else chosen) if every_plot else signal_plots(history)
        captions = {}
        for panel in (panel for panel in PANELS if panel.name in drawn):
            plot = drawn[panel.name]
            captions[f"remark-{panel.name}"] = markup.text(plot.remark if history.end else "")
            if plot.traces is None:
                captions[f"legend-{panel.name}"] = markup.legend(panel, plot)
        figures = self._tables()
        return {
            "version": self.version,
            "ended": self.ended,
            "cut_off": self._cut_off,
            "every_plot": every_plot,
            "plots": {name: _plot_fields(plot) for name, plot in drawn.items()},
            "captions": captions,
            "status": self._status(stalled),
            "figures": None if figures_seen == self._figures_version else figures,
            "sliders": sliders.shown(chosen) if sliders else {},
            "takes_commands": self.takes_commands,
            "slider_remark": sliders.remark(history.summary) if sliders else "",
        }

    def _tables(self) -> dict[str, Any]:
        if self._figures.get("version") == self._figures_version:
            return self._figures
        history, summary, whole = self.history, self.history.summary, self.ended and not self._cut_off
        tags = [] if summary is None else history.whole_tags(summary) if whole else summary["tags"]
        columns = whole_columns(tags) if whole else live_columns(tags, delivery_columns())
        sheet = sheet_of(tags, columns, recent=not whole)
        for row in sheet.rows:
            row[-1] = printable(row[-1])  # the last message
        self._notices = header.notices(summary)
        self._figures = {
            "version": self._figures_version,
            "tags": vars(sheet),
            "commands": markup.command_list(history, summary),
            "html": {
                "tiles": header.tiles(summary, recent=not whole),
                "events": markup.event_list(history, summary),
                "messages": markup.message_list(history),
            },
        }
        return self._figures

    def _status(self, stalled: bool) -> dict[str, str]:
        summary, waits = self.history.summary, stalled or not self.history.end
        notices = self._notices
        if self.ended:
            state = header.final_state(summary, self.history.planned_s) if summary else ""
        elif summary is None or waits:
            state = header.badge("Compiling" if self._said == compiling.NOTICE else "Waiting for samples", None)
            notices += f"<p>{markup.text(self._said)}</p>" * bool(self._said)
        else:
            state = header.live_state(summary)
        return {"state": state + f" <small>pass {self._lap + 1:,}</small>" * bool(self._lap), "notices": notices}


def _plot_fields(plot: Plot) -> dict[str, Any]:
    traces = plot.traces and vars(plot.traces) | {"turns": plot.traces.turns.tolist()}
    return {
        "x": plot.x_range,
        "y": plot.y_range,
        "layers": plot.layers,
        "rows": plot.rows,
        "tall": plot.tall,
        "traces": traces,
    }
