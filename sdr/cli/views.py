"""The options for the live page and the report. Without either, nothing of theirs is imported."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sdr.base.job import Job
from sdr.base.summary import Summary
from sdr.cli.options import option

if TYPE_CHECKING:
    from sdr.config import Config
    from sdr.offline.replay import Replay

_PRIVATE = re.compile(r"^links|[/\\]")  # hosts and folders stay out of a title, since reports get passed around

View = Annotated[bool, typer.Option("--view", help="Serve a live page on 127.0.0.1. Needs the `view` extra.")]
Loop = Annotated[bool, typer.Option("--loop", help="With --view: play it again and again, until Ctrl-C.")]
Report = Annotated[str | None, option("--report", "FILE.html", "Save the plots and the summary as one page.")]


def run_watched(
    config: "Config", job: Job, virtual: bool, run: Callable[[Job], Summary], asked: Sequence[str] = ()
) -> Summary:
    """`asked` is the config's name or path, and then the `--set` values. They go into the title."""
    if not job.view and job.report is None:
        return run(job)
    from sdr.cli.watch import Watch

    remark = ", emulated" if not config.topology.uses_radios else ", virtual radios" if virtual else ""
    words = [job.note, *_public(asked), job.record and Path(job.record).name]
    with Watch(config, job, ", ".join(filter(None, [*words, config.mode + remark]))) as watch:
        return watch.finish(run(watch.around_run()))


def replay_watched(
    replaying: "Replay",
    start_s: float,
    run: Callable[[Callable[..., Summary]], Summary],
    asked: Sequence[str] = (),
    again: Callable[[], "Replay"] | None = None,
) -> Summary:
    """`run` is given a function that replays, and takes `listeners` and `go_on` as `Replay.run` does."""
    if not replaying.job.view and replaying.job.report is None:
        return run(replaying.run)
    from sdr.cli.watch import Watch

    name = replaying.capture.path.name + (f" from {start_s:g} s" if start_s else "")
    with Watch(replaying.config, replaying.job, ", ".join(filter(None, [name, *_public(asked)]))) as watch:
        return watch.finish(run(watch.around_replay(replaying, start_s, again)))


def _public(asked: Sequence[str]) -> list[str]:
    settings = [setting for setting in asked[1:] if not _PRIVATE.search(setting)]
    return [*(Path(source).name for source in asked[:1]), *settings]
