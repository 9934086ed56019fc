"""`ofc virtual-pluto` and `ofc doctor`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from sdr.base.errors import InputError, OfcError
from sdr.base.summary import finite
from sdr.base.text import printable
from sdr.cli import console
from sdr.cli.options import AsJson, ConfigName, Force, Settings, Virtual, option


def virtual_pluto(
    speed: Annotated[
        float, option("--speed", "X", "The radios' pace against real time: 1, or less on a weak machine.")
    ] = 1.0,
    seed: Annotated[int, option("--seed", "N", "Of the delays, the front ends' faults and the noise; 1.")] = 1,
    ppm_a: Annotated[float, option("--ppm-a", "PPM", "The error of radio A's crystal; 17.")] = 17.0,
    ppm_b: Annotated[float, option("--ppm-b", "PPM", "The error of radio B's crystal; -21.")] = -21.0,
    path_loss: Annotated[float, option("--path-loss", "DB", "From one radio to the other; 45.")] = 45.0,
    coupling_loss: Annotated[float, option("--coupling-loss", "DB", "From a radio's TX to its own RX; 40.")] = 40.0,
    extended: Annotated[
        bool, typer.Option("--extended", help="Tune from 70 MHz to 6 GHz, as many labs' Plutos do.")
    ] = False,
    two_channels: Annotated[bool, typer.Option("--two-channels", help="Give each radio a second transmitter.")] = False,
) -> None:
    """Serve two emulated Plutos on 127.0.0.1 until Ctrl-C. The first line of output gives their addresses."""
    _check_range("--speed", speed, 0.02, 1)
    _check_range("--seed", seed, 0, 2**64)
    for flag, value in (("--ppm-a", ppm_a), ("--ppm-b", ppm_b)):
        _check_range(flag, value, -200, 200)
    for flag, value in (("--path-loss", path_loss), ("--coupling-loss", coupling_loss)):
        _check_range(flag, value, 0, 200)
    from sdr.base.interrupts import interruptible
    from sdr.radio.virtual.air import Bench
    from sdr.radio.virtual.pair import serve

    with interruptible() as interrupted:
        serve(
            Bench(seed, (ppm_a, ppm_b), path_loss, coupling_loss, extended, 1 + two_channels), speed, interrupted.is_set
        )


def doctor(
    config: ConfigName = None,
    settings: Settings = None,
    virtual: Virtual = False,
    seconds: Annotated[float, option("--seconds", "S", "How long each radio transmits; 2.")] = 2.0,
    save: Annotated[str | None, option("--save", "FILE.json", "Save all that was found, for a bug report.")] = None,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Check the install and the config's radios. It transmits briefly, at the config's carrier and gains."""
    from sdr.base.files import check_output, write_whole
    from sdr.base.interrupts import interruptible
    from sdr.base.privacy import without_folders
    from sdr.config import load_config
    from sdr.outputs.paths import config_file
    from sdr.radio.doctor import examine
    from sdr.radio.opening import muted_drivers
    from sdr.radio.virtual.launch import radios_for

    _check_range("--seconds", seconds, 0.1, 600)
    loaded = load_config(config, settings or ())
    if save is not None:
        check_output(Path(save), "--save", force=force, needed=config_file(config))
    report = None
    with radios_for(loaded, virtual) as loaded, interruptible() as interrupted, muted_drivers():
        report = examine(loaded, seconds, interrupted.is_set)
    if report is None:
        raise OfcError("Stopped before the radios were measured.")
    if as_json:
        console.print_json(report.to_dict())
    else:
        console.print_lines(f"{c['status']:8} {c['name']:13} {printable(c['detail'])}" for c in report.checks)
    if save is not None:
        text = json.dumps(without_folders(finite(report.to_dict())), indent=1) + "\n"
        if warning := write_whole(Path(save), text.encode(), force=force):
            console.warn(warning)
    if report.failures:
        raise OfcError(report.failures[0])


def _check_range(flag: str, value: float, lowest: float, highest: float) -> None:
    if not lowest <= value <= highest:
        raise InputError(f"{flag} must be from {lowest:g} to {highest:g}, not {value}.")
