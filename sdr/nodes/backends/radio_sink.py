"""Radio A's transmitter: fed by bd in pluto-mixed, and by tx in pluto-tag."""

import math
from typing import Any

import numpy as np

from dsp.compiled.kernel import Samples
from sdr.nodes.core.node import Node
from sdr.nodes.core.wiring import Sink
from sdr.pipeline.scene import Scene
from sdr.radio import setup
from sdr.radio.core.protocol import CHECK_POWER, RadioError, RxStream, Stream, TxStream
from sdr.radio.core.sleep import unless_slept

_LEAD_IN_BUFFERS = 2  # of silence, so that the first frame misses the start of both radios' streams
_LEAK_SEARCH_S = 0.23  # and so much more in pluto-tag, in which rx finds radio B's carrier leak


def lead_buffers(buffers: int) -> int:
    """How long radio A's samples wait in tx in pluto-tag: the time that bd has to get their echoes into radio B."""
    return buffers + 4


def rx_report(node: Node, stream: RxStream) -> dict[str, int]:
    """A stream's counts for the summary. The user is warned when one leaves 0."""
    _warn_of_breaks(node, stream, "overflowed: it dropped samples that were not read in time")
    return {"overflows": stream.flags}


def tx_report(node: Node, stream: TxStream) -> dict[str, int]:
    _warn_of_breaks(node, stream, "underflowed: it ran out of samples and sent a gap")
    if stream.clipped_values:
        node.warn(f"Samples for {stream.label} were clipped at full scale. Lower the tags' level_db.")
    return {"underflows": stream.flags, "clipped_tx_values": stream.clipped_values}


def _warn_of_breaks(node: Node, stream: Stream, what: str) -> None:
    if stream.remedy:
        node.warn(f"{stream.label} {what}. {stream.remedy}")


def close_sender(node: Node, sender: TxStream) -> None:
    """Only a run's first failure is shown, and this one must never go unsaid."""
    try:
        sender.close()
    except RadioError as error:
        node.warn(str(error))
        raise RadioError(f"{sender.label} stopped answering. {unless_slept(CHECK_POWER)}") from None


class IdleSink(Sink):
    """bd in pluto-tag when every tag is physical."""

    def render(self, scene: Scene, chunk: Samples) -> Samples:
        return chunk

    def write(self, samples: Samples) -> None:
        pass


class RadioSink(Sink):
    def __init__(self, node: Node) -> None:
        self._node, radios = node, node.config.radios
        self._radio = setup.connect(node.config, "a")
        ahead = lead_buffers(radios.buffers) if node.role == "tx" else 2
        self._sender = self._radio.tx_stream(*setup.buffer_sizes(node.config), radios.a.tx_gain_db, ahead)
        self._radio.silence()
        self._radio.set_tx_gain(radios.a.tx_gain_db)  # for rx to read back; the oscillator is still off

    def welcome(self) -> dict[str, Any]:
        return {"radios": {"a": self._radio.describe()}} if self._node.role == "bd" else {}

    def render(self, scene: Scene, chunk: Samples) -> Samples:
        return scene.on_air(chunk)

    def start(self) -> None:
        setup.check_tuned(self._node.config, self._radio)
        self._sender.start()
        search_s = _LEAK_SEARCH_S if "b" in setup.roles(self._node.config).sending else 0
        search_buffers = math.ceil(search_s * self._node.waveform.sample_rate_hz / self._sender.buffer_samples)
        self._write_silence(_LEAD_IN_BUFFERS + search_buffers)

    def write(self, samples: Samples) -> None:
        while not self._sender.has_room(0.1):
            self._node.hub.service()
        self._sender.write(samples)

    def drain(self) -> None:
        self._write_silence(self._sender.most_queued_buffers)

    def report(self) -> dict[str, Any]:
        return {"radios": {"a": tx_report(self._node, self._sender)}}

    def close(self) -> None:
        close_sender(self._node, self._sender)

    def _write_silence(self, buffers: int) -> None:
        for _ in range(buffers):
            self.write(np.zeros(self._sender.buffer_samples, np.complex64))
