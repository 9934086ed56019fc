"""The tag emulator's process."""

import numpy as np

from dsp.compiled.kernel import Samples
from dsp.transmitter import Transmitter
from sdr.base.changes import Change
from sdr.base.errors import InputError
from sdr.link.ends import Outlet, chunk_samples
from sdr.nodes.core.node import Node, sent_summary
from sdr.nodes.core.wiring import Sink
from sdr.pipeline.scene import Scene

_WARM_UP_FRAMES = 4  # a tag wakes, trims its clock, and then reflects


class LinkSink(Sink):
    """Loopback: the whole scene goes to rx over the link."""

    def __init__(self, node: Node, outlet: Outlet, scene: Scene) -> None:
        self._hub, self._outlet, self._scene = node.hub, outlet, scene

    def write(self, samples: Samples) -> None:
        self._hub.send(self._outlet, samples)

    def drain(self) -> None:
        self.write(self._scene.flush())


def run(node: Node) -> None:
    outlet = node.listen("rx")
    scene = Scene(node.config, alone=node.wiring.alone)
    _warm_up(node)
    node.warmed_up()

    done = 0
    sink = node.wiring.bd_sink(node) if node.wiring.bd_sink else LinkSink(node, outlet, scene)
    node.cleanup.callback(sink.close)
    node.summarise = lambda: sent_summary(node, done, sink.report() | {"tags": scene.reports()})
    inlet = node.join("tx")
    node.offer(inlet.run_id, {"full_scale": scene.full_scale} | sink.welcome())
    sink.start()
    inlet.grant()
    wanted = node.wanted_samples
    while done < wanted and (received := node.hub.receive(inlet)):
        lost, chunk = received
        if lost:  # the tags keep time by counting samples
            chunk = np.concatenate([np.zeros(lost, np.complex64), chunk])
        chunk = chunk[: wanted - done]
        _obey(outlet, scene, sink)
        samples = sink.render(scene, chunk)
        outlet.put_truth([*inlet.take_truth(), *scene.take_truth()])
        sink.write(samples)
        done += len(chunk)
        if summary := node.status():
            outlet.notify({"report": summary["reports"]["bd"]})
    sink.drain()


def _obey(outlet: Outlet, scene: Scene, sink: Sink) -> None:
    while outlet.notices:
        notice = outlet.notices.popleft()
        if "change" not in notice:
            sink.on_notice(notice)
            continue
        try:
            change = Change(**notice["change"])
            scene.change(change.name, change.value, change.code)
        except (InputError, TypeError):
            outlet.counters.dropped_messages += 1
        else:
            outlet.notify({"changed": str(change), "sample": outlet.sample})


def _warm_up(node: Node) -> None:
    scene, transmitter, count = Scene(node.config), Transmitter(node.waveform), chunk_samples(node.waveform)
    for _ in range(0, _WARM_UP_FRAMES * node.waveform.frame_samples, count):
        scene.process(transmitter.read(count))
    scene.reports()
