"""`ofc run`, and `ofc tx`, `ofc bd` and `ofc rx` alone."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from sdr.base.control import NO_DOWNLINK
from sdr.base.durations import DEFAULT_SECONDS, check_seconds
from sdr.base.errors import InputError
from sdr.base.job import Job
from sdr.cli import console
from sdr.cli.network import FromGnuRadio, Insecure, KeyFile, Mqtt, Publish, ToGnuRadio, check_network
from sdr.cli.options import (
    Append,
    AsJson,
    Bits,
    ConfigName,
    Downlink,
    Events,
    Force,
    Frames,
    Messages,
    Note,
    Payload,
    PayloadOut,
    Record,
    RecordFormat,
    Settings,
    Tags,
    Virtual,
    WithChannel,
    option,
)
from sdr.cli.views import Report, View, run_watched
from sdr.views.terminal_text import sender_lines, summary_lines

if TYPE_CHECKING:
    from sdr.config import Config

Seconds = Annotated[float | None, option("--seconds", "S", "Stop after this much signal; else run until stopped.")]


def run(
    config: ConfigName = None,
    settings: Settings = None,
    virtual: Virtual = False,
    seconds: Annotated[
        float | None, option("--seconds", "S", "5, or until the payload is through, unless given; inf until Ctrl-C.")
    ] = None,
    payload: Payload = None,
    payload_out: PayloadOut = None,
    bits: Bits = None,
    messages: Messages = None,
    frames: Frames = None,
    with_channel: WithChannel = False,
    tags: Tags = None,
    events: Events = None,
    append: Append = False,
    record: Record = None,
    record_format: RecordFormat = Job.record_format,
    note: Note = None,
    view: View = False,
    report: Report = None,
    force: Force = False,
    to_gnuradio: ToGnuRadio = None,
    from_gnuradio: FromGnuRadio = None,
    publish: Publish = None,
    mqtt: Mqtt = None,
    downlink: Downlink = None,
    keys: KeyFile = None,
    insecure: Insecure = False,
    as_json: AsJson = False,
) -> None:
    """Run the transmitter (tx), the backscatter devices (bd) and the receiver (rx) as three real-time processes."""
    if seconds is None and payload is None:
        seconds = math.inf if view and console.attended() else DEFAULT_SECONDS
        if view:
            console.say(
                "Ctrl-C ends the run." if console.attended() else f"The run lasts {seconds:g} s; see --seconds."
            )
    job = Job.of(locals())
    console.reserve_output(job, as_json)
    from sdr.config import build
    from sdr.radio.virtual.launch import radios_for

    loaded = _checked(config, settings, job)
    if downlink is not None and not build.waveform(loaded).downlink:
        raise InputError(f"--downlink: {NO_DOWNLINK}")
    with radios_for(loaded, virtual) as loaded:
        _supervise(("tx", "bd", "rx"), loaded, job, as_json, virtual, [config or "", *(settings or ())])


def tx(
    config: ConfigName = None,
    settings: Settings = None,
    seconds: Annotated[
        float | None,
        option("--seconds", "S", "Unless given: until the payload is through, or else until stopped (5 with --out)."),
    ] = None,
    payload: Payload = None,
    out: Annotated[str | None, option("--out", "X.sigmf-meta", "Write the signal to a file, at full speed.")] = None,
    note: Note = None,
    force: Force = False,
    to_gnuradio: ToGnuRadio = None,
    keys: KeyFile = None,
    insecure: Insecure = False,
    as_json: AsJson = False,
) -> None:
    """Run the transmitter alone. It listens on links.tx, and sends once bd and rx are there."""
    job = Job.of(locals() | {"record": out})
    if out is not None and to_gnuradio is not None:
        raise InputError("The signal goes to a file or to GNU Radio. Give only one of --out and --to-gnuradio.")
    loaded = _checked(config, settings, job, "--out")
    if out is None:
        _supervise(("tx",), loaded, job, as_json)
    else:
        _write_signal(loaded, job, as_json)


def bd(
    config: ConfigName = None,
    settings: Settings = None,
    seconds: Seconds = None,
    keys: KeyFile = None,
    insecure: Insecure = False,
    as_json: AsJson = False,
) -> None:
    """Emulate the backscatter devices (bd: the tags) alone. It connects to links.tx, and listens on links.bd."""
    job = Job.of(locals())
    _supervise(("bd",), _checked(config, settings, job), job, as_json)


def rx(
    config: ConfigName = None,
    settings: Settings = None,
    seconds: Seconds = None,
    payload_out: PayloadOut = None,
    bits: Bits = None,
    messages: Messages = None,
    frames: Frames = None,
    with_channel: WithChannel = False,
    tags: Tags = None,
    events: Events = None,
    append: Append = False,
    record: Record = None,
    record_format: RecordFormat = Job.record_format,
    note: Note = None,
    view: View = False,
    report: Report = None,
    force: Force = False,
    from_gnuradio: FromGnuRadio = None,
    publish: Publish = None,
    mqtt: Mqtt = None,
    downlink: Downlink = None,
    keys: KeyFile = None,
    insecure: Insecure = False,
    as_json: AsJson = False,
) -> None:
    """Run the receiver alone. It connects to links.bd, but on a radio it waits for bd only if a tag is emulated."""
    job = Job.of(locals())
    console.reserve_output(job, as_json)
    _supervise(("rx",), _checked(config, settings, job), job, as_json, asked=[config or "", *(settings or ())])


def _checked(source: str | None, settings: list[str] | None, job: Job, record_flag: str = "--record") -> "Config":
    """Load the config, and refuse what is wrong with it or with the job."""
    from sdr.config import Use, load_config
    from sdr.outputs.paths import check_files, config_file, tag_files

    check_seconds(job.seconds)
    if job.note is not None and job.record is None:
        raise InputError(f"--note is kept in a recording. Give {record_flag} too.")
    config = load_config(source, settings or (), Use.FLOWGRAPH if job.to_gnuradio or job.from_gnuradio else Use.LINK)
    check_files(job, config_file(source) + tag_files(config), record_flag)
    return config


def _supervise(
    roles: Sequence[str], config: "Config", job: Job, as_json: bool, virtual: bool = False, asked: Sequence[str] = ()
) -> None:
    from sdr.cli.terminal import open_view
    from sdr.nodes.supervisor import supervise

    job = check_network(roles, config, job)
    with open_view(as_json, job.prints_table) as view:
        job = replace(job, print_messages=view.prints_messages)
        summary = run_watched(config, job, virtual, lambda job: supervise(config, job, roles, view), asked)
    as_lines: Callable[[Any], list[str]] = summary_lines if "rx" in roles else sender_lines
    console.conclude(summary, as_json, as_lines, view.warned, job.prints_table)


def _write_signal(config: "Config", job: Job, as_json: bool) -> None:
    from sdr.base.interrupts import interruptible
    from sdr.offline.transmit_file import write_transmit_file

    console.announce_compiling()
    summary: Any = {"samples": 0, "warnings": [], "error": None}
    with interruptible() as interrupted:
        summary = write_transmit_file(config, job, lambda: not interrupted.is_set())
    if interrupted.is_set():
        summary = summary | {"error": f"Stopped early, so {job.record} is shorter than was asked for."}
    console.conclude(summary, as_json, sender_lines)
