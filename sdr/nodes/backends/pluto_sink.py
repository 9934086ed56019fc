"""Radio A's transmitter: fed by bd in pluto-mixed, and by tx in pluto-tag."""

from typing import Any

import numpy as np

from dsp.compiled.kernel import Samples
from sdr.nodes.core.node import Node
from sdr.nodes.core.wiring import Sink
from sdr.pipeline.scene import Scene
from sdr.radio import setup
from sdr.radio.pluto.driver import RadioError
from sdr.radio.pluto.streams import Listener, Sender

_LEAD_IN_BUFFERS = 2  # of silence, so that the first frame misses the start of both radios' streams


def lead_buffers(buffers: int) -> int:
    """How long radio A's samples wait in tx in pluto-tag: the time that bd has to get their echoes into radio B."""
    return buffers + 4


def stream_report(node: Node, stream: Sender | Listener) -> dict[str, int]:
    """A stream's counts for the summary. The user is warned when one leaves 0."""
    label, remedy = stream.pluto.label, "Close other programs, or raise radios.buffers."
    if isinstance(stream, Listener):
        if stream.flags:
            node.warn(f"{label} overflowed: it dropped samples that were not read in time. {remedy}")
        return {"overflows": stream.flags}
    if stream.flags:
        node.warn(f"{label} underflowed: it ran out of samples and sent a gap. {remedy}")
    if stream.clipped_values:
        node.warn(f"Samples for {label} were clipped at full scale. Lower the tags' level_db.")
    return {"underflows": stream.flags, "clipped_tx_values": stream.clipped_values}


def close_sender(node: Node, sender: Sender) -> None:
    """Only a run's first failure is shown, and this one must never go unsaid."""
    try:
        sender.close()
    except RadioError as error:
        node.warn(str(error))
        raise RadioError(f"{sender.pluto.label} stopped answering. Check its cable and power.") from None


class IdleSink(Sink):
    """bd in pluto-tag when every tag is physical."""

    def render(self, scene: Scene, chunk: Samples) -> Samples:
        return chunk

    def write(self, samples: Samples) -> None:
        pass


class RadioSink(Sink):
    def __init__(self, node: Node) -> None:
        self._node, radios = node, node.config.radios
        self._pluto = setup.connect(node.config, "a")
        ahead = lead_buffers(radios.buffers) if node.role == "tx" else 2
        self._sender = Sender(self._pluto, radios.buffer_samples, radios.buffers, radios.a.tx_gain_db, ahead)
        self._pluto.silence()
        if node.role == "bd":  # tx shares the radio with rx, and leaves the tuning to it
            setup.tune(node.config, self._pluto)
        self._pluto.set_tx_gain(radios.a.tx_gain_db)  # for rx to read back; the oscillator is still off

    def welcome(self) -> dict[str, Any]:
        return {"radios": {"a": self._pluto.describe()}} if self._node.role == "bd" else {}

    def render(self, scene: Scene, chunk: Samples) -> Samples:
        return scene.on_air(chunk)

    def start(self) -> None:
        setup.tune(self._node.config, self._pluto)
        self._sender.start()
        self._write_silence(_LEAD_IN_BUFFERS)

    def write(self, samples: Samples) -> None:
        while not self._sender.has_room(0.1):
            self._node.hub.service()
        self._sender.write(samples)

    def drain(self) -> None:
        self._write_silence(self._sender.most_queued_buffers)

    def report(self) -> dict[str, Any]:
        return {"radios": {"a": stream_report(self._node, self._sender)}}

    def close(self) -> None:
        close_sender(self._node, self._sender)

    def _write_silence(self, buffers: int) -> None:
        for _ in range(buffers):
            self.write(np.zeros(self._sender.buffer_samples, np.complex64))
