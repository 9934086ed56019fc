"""Starts the virtual pair in a process of its own, for `--virtual`."""

import json
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from sdr.base.children import start_module
from sdr.base.errors import InputError, OfcError
from sdr.config import Config


def radios_for(config: Config, virtual: bool) -> AbstractContextManager[Config]:
    """The config to run with: as it is, or with the addresses of a virtual pair."""
    if virtual and not config.topology.uses_radios:
        raise InputError("--virtual needs a config with radios. Use pluto-mixed or pluto-tag.")
    return _virtual_radios(config) if virtual else nullcontext(config)


@contextmanager
def _virtual_radios(config: Config) -> Iterator[Config]:
    """The config with the addresses of a new virtual pair, which lasts as long as the `with` block."""
    arguments = str(config.seed), str(config.radios.virtual_speed)
    # In its own session it misses Ctrl-C, and stays to be silenced like a real radio.
    with start_module("sdr.radio.virtual", *arguments, start_new_session=True) as process:
        try:
            if not (process.stdout and (line := process.stdout.readline())):
                raise OfcError("The virtual radios did not start. Run `ofc virtual-pluto` to see why.")
            settings = config.to_dict()
            for name, uri in json.loads(line).items():
                settings["radios"][name]["uri"] = uri
            yield Config.model_validate(settings)
        finally:
            process.kill()
