"""The `ofc` commands. Only the module of the command in use is imported, so that help comes at once."""

import importlib
import io
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from sdr.base.bugs import describe_bug
from sdr.base.errors import InputError, OfcError
from sdr.cli import console

# name: (module:function, one line of help). A function takes typer's options and raises OfcError to fail.
COMMANDS = {
    "run": ("sdr.cli.live:run", "Run tx, bd and rx as three processes."),
    "tx": ("sdr.cli.live:tx", "Run the transmitter alone, or write its signal to a file."),
    "bd": ("sdr.cli.live:bd", "Emulate the backscatter devices (tags) alone."),
    "rx": ("sdr.cli.live:rx", "Run the receiver alone."),
    "replay": ("sdr.cli.replay:replay", "Run the receiver on a recording."),
    "plan": ("sdr.cli.plan:plan", "Predict which tags of a site will be heard."),
    "figures": ("sdr.cli.experiments:figures", "Reproduce the paper's five figures."),
    "sweep": ("sdr.cli.experiments:sweep", "Measure the whole link over a grid of config values."),
    "doctor": ("sdr.cli.radio:doctor", "Check the install and the radios."),
    "virtual-pluto": ("sdr.cli.radio:virtual_pluto", "Serve two emulated Plutos."),
    "tag-symbols": ("sdr.cli.tag_symbols:tag_symbols", "Save what the tags send, as test vectors."),
    "firmware": ("sdr.cli.firmware:firmware", "Build a tag's image for the RP2040."),
    "bench": ("sdr.cli.bench:bench", "Measure speed and memory."),
    "config": ("sdr.cli.setup:config", "Print a commented config to start from."),
    "keys": ("sdr.cli.setup:keys", "Make the keys for links between hosts."),
}


def run_command(words: Sequence[str]) -> int:
    """Run `ofc` with these arguments, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    console.json_printed, console.lost_output = False, None
    try:
        _application(words)(list(words) or ["--help"], prog_name="ofc")
    except SystemExit as end:
        if console.lost_output and not end.code:
            console.say(str(console.lost_output))
            return console.lost_output.exit_status
        return end.code if isinstance(end.code, int) else int(end.code is not None)
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        if os.environ.get("OFC_DEBUG") and not isinstance(error, OfcError):
            raise
        failure = _as_failure(error)
        if failure.exit_status == 1 and "--json" in words and not console.json_printed:
            console.print_json({"error": str(failure)})
        console.say(str(failure))
        return failure.exit_status
    return 0


def _as_failure(error: Exception) -> OfcError:
    if isinstance(error, OfcError):
        return error
    if isinstance(error, OSError) and error.filename is not None:
        return InputError(f"Cannot use {error.filename}: {error.strerror}. Check the name and the permissions.")
    return OfcError(describe_bug(error))


def _application(words: Sequence[str]) -> typer.Typer:
    application = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,  # rich would take longer to import than all the rest
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    application.callback()(_ofc)
    chosen = next((word for word in words if not word.startswith("-")), None)
    for name, (target, help_line) in COMMANDS.items():
        module, _, function = target.partition(":")
        command = getattr(importlib.import_module(module), function) if name == chosen else lambda: None
        application.command(name, short_help=help_line)(command)
    return application


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"ofc-backscatter {version('ofc-backscatter')}")
        raise typer.Exit


def _ofc(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """A real-time testbed for OFDM backscatter. `ofc run` needs no hardware; `ofc COMMAND --help` lists options."""
