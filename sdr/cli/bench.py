"""`ofc bench`."""

from typing import Annotated

import typer

from sdr.cli import console
from sdr.cli.options import AsJson, ConfigName, Settings


def bench(
    config: ConfigName = None,
    settings: Settings = None,
    rounds: Annotated[int, typer.Option("--rounds", min=1, help="The best of so many rounds counts.")] = 5,
    as_json: AsJson = False,
) -> None:
    """Measure the speed of each stage and of the whole chain on one core, the receiver's latency, and peak memory."""
    from sdr.config import load_config

    loaded = load_config(config, settings or ())
    loaded.check_emulation()
    from sdr.experiments.benchmark import result_lines, run_benchmark

    console.announce_compiling()
    result = run_benchmark(loaded, rounds)
    if as_json:
        console.print_json(result)
    else:
        console.print_lines(result_lines(result))
