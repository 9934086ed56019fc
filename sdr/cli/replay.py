"""`ofc replay`."""

from collections.abc import Callable
from typing import Annotated

import typer

from sdr.base.errors import InputError
from sdr.base.job import Job
from sdr.base.summary import Summary, combine, empty_summary
from sdr.cli import console
from sdr.cli.network import Insecure, Mqtt
from sdr.cli.options import (
    Append,
    AsJson,
    Bits,
    Events,
    Force,
    Frames,
    Messages,
    PayloadOut,
    Settings,
    Tags,
    WithChannel,
    option,
)
from sdr.cli.views import Loop, Report, View, replay_watched


def replay(
    capture: Annotated[str, typer.Argument(metavar="CAPTURE", help="An IQ recording.", show_default=False)],
    config: Annotated[
        str | None, option("--config", "CONFIG", "A YAML file or a built-in name; else the recording's own config.")
    ] = None,
    settings: Settings = None,
    bits: Bits = None,
    messages: Messages = None,
    frames: Frames = None,
    with_channel: WithChannel = False,
    tags: Tags = None,
    events: Events = None,
    append: Append = False,
    payload_out: PayloadOut = None,
    rate: Annotated[str | None, option("--rate", "HZ", "Samples per second, as in 1.92e6 or 1920k.")] = None,
    format: Annotated[
        str | None, option("--format", "NAME", "How bare samples are stored: cf32, cf64, ci16, ci32, cs8, cu8 or cu16.")
    ] = None,
    channel: Annotated[int | None, option("--channel", "N", "Which of the file's receivers to read, from 0.")] = None,
    variable: Annotated[
        str | None, option("--variable", "NAME", "Which array of a workspace, or file of an archive, to read.")
    ] = None,
    start: Annotated[float, option("--start", "S", "Skip this many seconds.")] = 0.0,
    seconds: Annotated[float | None, option("--seconds", "S", "Read no more than this.")] = None,
    offset: Annotated[float, option("--offset", "HZ", "Where the signal lies, from the recording's centre.")] = 0.0,
    view: View = False,
    loop: Loop = False,
    report: Report = None,
    force: Force = False,
    mqtt: Mqtt = None,
    insecure: Insecure = False,
    as_json: AsJson = False,
) -> None:
    """Run the receiver on a recording, at full speed. With --view, at the recording's own speed."""
    from sdr.base.interrupts import interruptible
    from sdr.capture import open_capture
    from sdr.cli.terminal import progress_bar
    from sdr.gateways.opening import gateways_for
    from sdr.offline.replay import Replay, config_for, truth_file
    from sdr.outputs.paths import check_files, config_file, tag_files
    from sdr.outputs.readings import Readings
    from sdr.outputs.writers import printers
    from sdr.pipeline.compile_ahead import compiling_ahead
    from sdr.views.terminal_text import summary_lines

    job = Job.of(locals())
    console.reserve_output(job, as_json)
    if loop and not view:
        raise InputError("--loop repeats the recording on the live page. Give --view too.")
    opened = open_capture(capture, rate_hz=rate, format=format, channel=channel, variable=variable)
    loaded = config_for(opened, config, settings or (), start_s=start, offset_hz=offset)
    replaying = Replay(opened, loaded, job, start_s=start, offset_hz=offset)
    inputs = [("the recording", path) for path in (*opened.files, truth_file(opened)) if path]
    check_files(job, inputs + config_file(config) + (tag_files(loaded) if config else []))
    gateways, said = gateways_for(job), list[str]()
    console.announce_compiling()

    def warn(text: str) -> None:
        said.append(text)
        console.warn(text)

    def again() -> Replay:
        return Replay(opened, loaded, Job(seconds=seconds, view=True), start_s=start, offset_hz=offset)

    def play(run: Callable[..., Summary]) -> Summary:
        summary = empty_summary() | {"error": "Stopped before the replay had begun.", "interrupted": True}
        bar = progress_bar(replaying.total, hidden=job.prints_table)
        with interruptible() as interrupted, bar as show_progress, compiling_ahead(loaded):

            def go_on() -> bool:
                show_progress(replaying.read)
                for gateway in gateways:
                    gateway.catch_up(interrupted.is_set)
                return not interrupted.is_set()

            def print_row(line: str) -> None:
                if not console.print_lines([line]):
                    interrupted.set()

            for gateway in gateways:
                gateway.start(None, warn)
            summary = run([*printers(job, print_row), *(Readings(each.publish) for each in gateways)], go_on)
            summary = combine(summary, {"warnings": said}, *(each.close(interrupted.is_set) for each in gateways))
        return summary

    summary = replay_watched(replaying, start, play, [config or "", *(settings or ())], again if loop else None)
    console.conclude(summary, as_json, summary_lines, said, job.prints_table)
