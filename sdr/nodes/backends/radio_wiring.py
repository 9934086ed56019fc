"""The two modes with radios, as the supervisor sees them. Like `wirings`, it imports no signal processing."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from sdr.base.errors import InputError
from sdr.config import Config
from sdr.nodes.core.wiring import Sink, Source, Wiring
from sdr.radio import setup
from sdr.radio.core.claim import RX, TX, claim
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
    """Refuse what cannot work, reserve the radios for the whole run, and tune them before any stream starts."""
    with ExitStack() as claims:
        try:
            with muted_drivers():
                _reserve_and_tune(config, _directions(config, roles), claims)
        except RadioError as error:
            raise InputError(str(error)) from None
        yield config


def _reserve_and_tune(config: Config, directions: dict[str, list[str]], claims: ExitStack) -> None:
    """Its connections end with it, since usb: admits only one process."""
    setup.check(config, list(directions))
    radios = [setup.connect(config, name) for name in directions]
    setup.check_radios(config, radios)
    for radio in radios:
        claims.enter_context(claim(radio, directions[radio.name]))
    for radio in radios:
        if RX in directions[radio.name]:
            setup.tune(config, radio)


def _directions(config: Config, roles: Sequence[str]) -> dict[str, list[str]]:
    """What these roles take of each radio: all of it, but where tx and rx share radio A. Then rx tunes it."""
    taken = {name: [TX, RX] for name in _sending(config, roles)}
    if "rx" in roles:
        taken[setup.roles(config).listening[0]] = [TX, RX]
    if config.mode == "pluto-tag" and "a" in taken:
        taken["a"] = [direction for direction in (TX, RX) if direction in roles]
    return dict(sorted(taken.items()))


def _silence(config: Config, dead_roles: Sequence[str]) -> list[str]:
    with muted_drivers():
        return silence_radios({name: setup.uri_of(config, name) for name in sorted(_sending(config, dead_roles))})


def _sending(config: Config, roles: Sequence[str]) -> set[str]:
    return {name for role, name in setup.sent_by(config).items() if role in roles}
