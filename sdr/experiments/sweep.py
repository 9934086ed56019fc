"""Measures the whole link at every point of a grid of config values. See docs/sweeps.md."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from sdr.base.durations import DEFAULT_SECONDS
from sdr.base.errors import InputError
from sdr.base.summary import no_frame_message
from sdr.experiments import metrics, roc, sources, sweep_plot
from sdr.experiments.cluster import connect, run_on_cluster
from sdr.experiments.design import Sweep
from sdr.experiments.expected import Expected
from sdr.experiments.files import write_csv
from sdr.experiments.folder import RunId, SweepFolder
from sdr.experiments.grid import Point
from sdr.experiments.inputs import RunInputs
from sdr.experiments.metrics import Result
from sdr.experiments.progress import Progress
from sdr.experiments.sweep_plot import ROC, SweepPlot
from sdr.experiments.workers import run_locally

_NO_CURVE = (
    "There is no ROC curve. It needs an on/off tag that is emulated or sends `pattern: prbs9`, and some dozens of its "
    "zeros and ones."
)


def run_sweep(
    sweep: Sweep,
    out: Path,
    *,
    plots: Sequence[str] = (),
    draws: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    before_point: Callable[[Point], None] | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """Do the runs that `out` lacks, write the table and the plot, and return a report that is ready for JSON.

    Args:
        plots: the metrics to plot; the usual ones if empty. With `roc` among them, the runs keep their scores.
        draws: write the plots as well as the tables.
        before_point: with radios, called before the first run of each point that is still to do.
        force: do every run again.
    """
    configs = sweep.configs.values() if sweep.recordings else [point.config for point in sweep.points]
    chosen = sweep_plot.parse_plots(plots, {tag for config in configs for tag in config.addresses})
    scores = _has_roc(chosen)
    if not (sweep.keys or scores or sweep.recordings):
        raise InputError("A sweep needs at least one --vary, such as --vary channel.snr_db=10,20,30.")
    if sweep.on_radios and (scheduler is not None or (workers or 1) > 1):
        raise InputError("Radios take one point at a time. Leave out --scheduler and --workers.")
    if before_point and not sweep.on_radios:
        raise InputError("--wait is for moving a tag between points, so it needs a config with radios.")
    if scheduler is not None and workers:
        raise InputError("--workers counts local processes, and --scheduler uses a cluster's. Give only one of them.")
    folder, runs = SweepFolder(out), sweep.inputs
    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(connect(scheduler))
        missing = stack.enter_context(folder.claim(sweep.description(), runs, scores=scores, force=force))
        with Progress("runs", len(runs), len(runs) - len(missing)) as progress:
            tasks = {run: _task(sweep, folder, run, scores) for run in missing}
            if before_point:
                for place, first in {run.point: run for run in reversed(missing)}.items():
                    tasks[first] = partial(_after_pause, progress, before_point, sweep.points[place], tasks[first])
            results = run_on_cluster(tasks, client) if client else run_locally(tasks, 1 if sweep.on_radios else workers)
            for run, result in stack.enter_context(closing(results)):
                folder.save(run, result, _as_used(runs[run], sweep.contents.changed()))
                progress.advance()
        return _report(sweep, folder, chosen, draws=draws) | {"runs": len(runs), "runs_kept": len(runs) - len(missing)}


def _as_used(inputs: RunInputs, changed: set[str]) -> RunInputs:
    """Nobody knows which contents of a changing file a run saw, so no later sweep may take that run for its own."""
    return replace(inputs, sha256=[[name, "changed" if name in changed else sha] for name, sha in inputs.sha256 or ()])


def _task(sweep: Sweep, folder: SweepFolder, run: RunId, scores: bool) -> Callable[[], Result]:
    config, seconds = sweep.configs[run], sweep.seconds or DEFAULT_SECONDS
    if sweep.recordings:
        return partial(sources.run_recorded, config, sweep.seconds, sweep.recordings[run.repeat], scores)
    if not config.topology.uses_radios:
        return partial(sources.run_emulated, config, seconds, scores)
    note = f"sweep point: {sweep.points[run.point]}"
    return lambda: sources.run_on_radios(config, seconds, folder.free_recording(run), note, sweep.virtual, scores)


def _after_pause(
    progress: Progress, pause: Callable[[Point], None], point: Point, task: Callable[[], Result]
) -> Result:
    progress.end_line()
    pause(point)
    return task()


def _report(sweep: Sweep, folder: SweepFolder, plots: list[SweepPlot], *, draws: bool) -> dict[str, Any]:
    rows, curves, silent = [], [], []
    warnings: dict[str, str] = {}  # each one once, at the first point that gave it
    for place, point in enumerate(sweep.points):
        runs = [folder.load(RunId(place, repeat)) or {} for repeat in range(sweep.repeats)]
        emulated = not sweep.recordings and not point.config.topology.uses_radios
        configs = (sweep.configs[RunId(place, repeat)] for repeat in range(sweep.repeats))
        cells, expected = {"point": place} | point.values, Expected(*configs) if emulated else None
        rows += [cells | row for row in metrics.rows_of(runs, expected, fading=_fades(point))]
        for code in (plot.code for plot in plots if plot.metric == ROC):
            curves += [cells | {"code": code} | row for row in _roc_rows(runs, code, expected)]
        if _has_roc(plots) and (not curves or curves[-1]["point"] != place):
            warnings.setdefault(_NO_CURVE, f"At {point}: {_NO_CURVE}")
        if not any(run["summary"]["frames"] for run in runs):
            silent.append(f"At {point}: {no_frame_message(runs[0]['summary'])}")
        timed = any(plot.metric in metrics.TIMES for plot in plots) or any(
            tag.every_s for tag in point.config.every_tag
        )
        of_runs = (warning for run in runs for warning in run["summary"]["warnings"])
        for warning in (*metrics.left_out(runs, timed=timed), *of_runs):
            warnings.setdefault(warning, f"At {point}: {warning}")
    notes = [*silent, *warnings.values()]
    notes[5:] = [f"{len(notes) - 5} more warnings are in {folder.runs}."] if len(notes) > 5 else []
    fades_once = any(_fades(point) and not point.config.channel.doppler_hz for point in sweep.points)
    if not sweep.recordings and sweep.repeats == 1 and "seed" not in sweep.keys and fades_once:
        notes.append("Each point saw one draw of the fading, and its intervals hold for that draw. Add --repeats.")
    if changed := sweep.contents.changed():
        notes.append(
            f"{min(changed)} changed while the sweep ran. Give the command again to redo the runs that read it."
        )
    kept = [write_csv(folder.table, ["point", *sweep.keys, *metrics.COLUMNS], rows)]
    if with_roc := _has_roc(plots):
        kept.append(write_csv(folder.roc, ["point", *sweep.keys, *roc.COLUMNS], curves))
    if draws:
        kept.append(sweep_plot.draw(sweep.points, rows, curves, plots, folder.plot, _caption(sweep)))
    failed = len(silent) == len(sweep.points)
    return {
        "table": str(folder.table),
        "plot": str(folder.plot),
        "pdf": str(folder.pdf),
        "roc_table": str(folder.roc) if with_roc else None,
        "points": len(sweep.points),
        "rows": rows,
        "roc": curves,
        "warnings": [*folder.warnings, *filter(None, kept), *([] if failed else notes)],
        "error": f"No point of the sweep had a frame. {silent[0]}" if failed else None,
    }


def _roc_rows(runs: list[Result], code: int | str | None, expected: Expected | None) -> list[dict[str, Any]]:
    scores, tag = [run["scores"] for run in runs], None if code == metrics.POOLED else str(code)
    rows = list(roc.curve(scores, tag))
    names = [name for name in scores[0] if tag in (None, name)]
    missed = expected.of_tags("pmd", names, [row["pfa"] for row in rows]) if expected and rows else None
    return [row | {"theory": None if missed is None else 1 - float(missed[n])} for n, row in enumerate(rows)]


def _has_roc(plots: Sequence[SweepPlot]) -> bool:
    return any(plot.metric == ROC for plot in plots)


def _fades(point: Point) -> bool:
    return point.config.channel.fading != "none"


def _caption(sweep: Sweep) -> str:
    if sweep.recordings:
        others = len(sweep.recordings) - 1
        return f"Replayed from {sweep.recordings[0].path.name}" + (f" and {others} more." if others else ".")
    runs = f"{sweep.repeats} runs of {sweep.seconds:g} s" if sweep.repeats > 1 else f"{sweep.seconds:g} s"
    link = "Emulated radios" if sweep.virtual else "Through radios" if sweep.on_radios else "Emulated link"
    return f"{link}, {runs}{' at most' * sweep.points[0].config.has_downlink} for each point."
