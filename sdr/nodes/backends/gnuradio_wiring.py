"""Puts a GNU Radio flowgraph in the place of the radios. The supervisor imports this too, so it stays light."""

from __future__ import annotations

from typing import TYPE_CHECKING

from sdr.base.errors import InputError
from sdr.base.job import Job
from sdr.config import Config
from sdr.nodes.core.wiring import Sink, Source, Wiring

if TYPE_CHECKING:
    from sdr.nodes.core.node import Node


def gnuradio_wiring(config: Config, job: Job) -> Wiring:
    """With both ends, tx -> bd -> flowgraph -> rx. With one, tx or rx runs alone."""
    if config.mode != "loopback":
        raise InputError(f"GNU Radio takes the place of the radios of mode {config.mode}. Add --set mode=loopback.")
    if job.to_gnuradio and job.from_gnuradio:
        return Wiring(bd_sink=_sink, rx_source=_source, alone=False)
    return Wiring(tx_sink=_sink, rx_source=_source, uses_bd=False, alone=False)


def _sink(node: Node) -> Sink:
    from sdr.nodes.backends.gnuradio import GnuRadioSink

    return GnuRadioSink(node)


def _source(node: Node) -> Source:
    from sdr.nodes.backends.gnuradio import GnuRadioSource

    return GnuRadioSource(node)
