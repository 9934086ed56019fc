"""No radio: the whole scene goes from bd to rx over their link."""

import math
import time
from collections import deque

import numpy as np

from dsp.compiled.kernel import Samples
from sdr.link.ends import Stopped
from sdr.link.inlet import Inlet
from sdr.nodes.core.node import Node
from sdr.nodes.core.wiring import Chunk, SampleSink, SampleSource
from sdr.pipeline.scene import Scene

_READ_S = 0.01  # long messages cost bd less, but short reads bring the decisions sooner


class LinkSink(SampleSink):
    def __init__(self, node: Node) -> None:
        assert node.outlet is not None
        self._hub, self._outlet = node.hub, node.outlet

    def write(self, samples: Samples) -> None:
        self._hub.send(self._outlet, samples)

    def flush(self, scene: Scene) -> None:
        self.write(scene.flush())


class LinkSource(SampleSource):
    """Plays the converter, and hands over bd's chunks at the times that a radio would."""

    tail_s = math.inf

    def __init__(self, node: Node) -> None:
        self._node = node
        self._due_s: float | None = None
        self._parts: deque[Samples] = deque()

    @property
    def _inlet(self) -> Inlet:
        assert self._node.inlet is not None
        return self._node.inlet

    @property
    def full_scale(self) -> float | None:
        stated = self._inlet.welcome.get("full_scale")
        return stated if isinstance(stated, float) and 0 < stated < math.inf else None

    def read(self) -> Chunk:
        hub, inlet = self._node.hub, self._inlet
        if self._due_s is None:  # the clock starts once the senders are well ahead
            hub.wait(lambda: inlet.sample >= inlet.window_samples or inlet.ended_s)
            self._due_s = time.monotonic()
        lost, rate_hz = 0, self._node.waveform.sample_rate_hz
        if not self._parts:
            if not (received := inlet.take_chunk() if inlet.chunks else hub.receive(inlet)):
                raise Stopped
            lost, chunk = received
            self._parts += np.array_split(chunk, max(1, round(len(chunk) / rate_hz / _READ_S)))
        samples = self._parts.popleft()
        self._due_s += (lost + len(samples)) / rate_hz
        time.sleep(max(0.0, self._due_s - time.monotonic()))
        return Chunk(samples, self._due_s, lost)
