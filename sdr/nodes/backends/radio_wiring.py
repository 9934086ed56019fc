"""The two modes with radios, as the supervisor sees them. Like `wirings`, it imports no signal processing."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from sdr.base.errors import InputError
from sdr.config import Config
from sdr.nodes.core.wiring import Sink, Source, Wiring
from sdr.radio import setup
from sdr.radio.core.protocol import RadioError
from sdr.radio.opening import muted_drivers, silence_radios

if TYPE_CHECKING:
    from sdr.nodes.core.node import Node


def radio_wiring(config: Config) -> Wiring:
    """bd runs even if every tag is physical: its links are what makes tx wait for rx."""
    tx_sink = _sink if config.mode == "pluto-tag" else None
    return Wiring(_sink, _source, tx_sink, alone=False, prepare=_prepare, after_death=_silence)


def _sink(node: "Node") -> Sink:
    from sdr.nodes.backends.radio_echo import EchoSink
    from sdr.nodes.backends.radio_sink import IdleSink, RadioSink

    node.cleanup.enter_context(muted_drivers())
    radio = setup.sent_by(node.config).get(node.role)
    return IdleSink() if radio is None else RadioSink(node) if radio == "a" else EchoSink(node)


def _source(node: "Node") -> Source:
    from sdr.nodes.backends.radio_source import RadioSource

    node.cleanup.enter_context(muted_drivers())
    return RadioSource(node)


@contextmanager
def _prepare(config: Config, roles: Sequence[str]) -> Iterator[Config]:
    """Refuse what cannot work. If the whole link runs here, tune both radios before any stream starts."""
    names = sorted(_sending(config, roles) | ({setup.roles(config).listening[0]} if "rx" in roles else set()))
    setup.check(config, names)
    try:
        with muted_drivers():
            setup.check_distinct({name: setup.connect(config, name).describe() for name in names})
            for name in names if len(roles) > 1 else ():
                setup.prepare(config, name)
    except RadioError as error:
        raise InputError(str(error)) from None
    yield config


def _silence(config: Config, dead_roles: Sequence[str]) -> list[str]:
    with muted_drivers():
        return silence_radios({name: setup.uri_of(config, name) for name in sorted(_sending(config, dead_roles))})


def _sending(config: Config, roles: Sequence[str]) -> set[str]:
    return {name for role, name in setup.sent_by(config).items() if role in roles}
