"""The process of the backscatter devices (bd): it emulates the tags."""

from functools import partial
from itertools import cycle

import numpy as np

from bd_firmware_model.emulator.tag import stand_ins
from dsp.transmitter import Transmitter
from sdr.base.changes import Change
from sdr.base.errors import InputError
from sdr.base.summary import Outcome
from sdr.config import Config
from sdr.link.notices import Changed, Reported
from sdr.link.outlet import Outlet
from sdr.nodes.backends.wirings import wiring_for
from sdr.nodes.core.node import Node, sent_summary
from sdr.pipeline.scene import Scene

_WARM_UP_FRAMES = 4  # a tag wakes, trims its clock, reflects, and reads a downlink
_TAGS_IN_TURN = 128  # A crowd reports in turns, since all at once would stall the stream.
_TAGS_IN_MESSAGE = 1024  # its size is limited


def run(node: Node) -> None:
    outlet, wiring = node.listen("rx"), wiring_for(node.config, node.job)
    scene = Scene(node.config, alone=wiring.alone)
    warm_up(node.config, scene)
    node.warmed_up()
    node.hub.control.on(Change, partial(_apply, node, scene, outlet))

    done = 0
    sink = wiring.bd_sink(node)
    node.cleanup.callback(sink.close)

    def summarise(tags: slice) -> Outcome:
        return sent_summary(node, done, sink.report() | {"tags": scene.reports(tags), "settings": scene.settings()})

    def report_all() -> None:
        node.summarise = partial(summarise, slice(None))
        if len(scene.specs) > _TAGS_IN_MESSAGE:  # its goodbye may have no room for them all
            _report(outlet, node.status(now=True))

    turns = cycle([slice(first, first + _TAGS_IN_TURN) for first in range(0, len(scene.specs) or 1, _TAGS_IN_TURN)])
    node.summarise = lambda: summarise(next(turns))
    node.cleanup.callback(report_all)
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
        node.hub.route_control()
        samples = sink.render(scene, chunk)
        outlet.put_truth([*inlet.take_truth(), *scene.take_truth()])
        sink.write(samples)
        done += len(chunk)
        _report(outlet, node.status())
    sink.flush(scene)
    sink.drain()


def _report(outlet: Outlet, summary: Outcome | None) -> None:
    if summary:
        report = summary["reports"]["bd"]
        tags = list(report["tags"].items())
        for first in range(0, len(tags) or 1, _TAGS_IN_MESSAGE):
            outlet.notify(Reported(report | {"tags": dict(tags[first : first + _TAGS_IN_MESSAGE])}))


def _apply(node: Node, scene: Scene, outlet: Outlet, change: Change) -> None:
    try:
        scene.apply(change)
    except InputError as error:
        node.warn(f"{change} was not set. {error}")
        outlet.counters.dropped_messages += 1
    else:
        outlet.notify(Changed(str(change), outlet.sample))


def warm_up(config: Config, real: Scene) -> None:
    """Load every kernel that the `real` scene may come to need. One that was compiled in mid-stream would stall it."""
    scene = Scene(config, specs=stand_ins(real.specs))
    waveform, render = scene.waveform, scene.on_air if config.topology.uses_radios else scene.process
    scene.apply(Change("snr_db", 30.0))  # as a user may, where there is no noise at first
    render(np.zeros(waveform.symbol_samples, np.complex64))  # meanwhile tx compiles the transmitter, for both
    transmitter = Transmitter(waveform)
    for _ in range(_WARM_UP_FRAMES):
        render(transmitter.read(waveform.frame_samples))
