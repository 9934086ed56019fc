"""The whole blind link in one process, at full speed."""

from collections import deque
from collections.abc import Callable, Iterable

from dsp.access.orders import Orders
from dsp.transmitter import FixedPayload, Transmitter
from sdr.base.control import Command, ControlMessage, ControlRouter, ReaderOrders
from sdr.base.durations import to_samples
from sdr.base.summary import Summary, combine, finite
from sdr.base.truth import TruthTap
from sdr.config import Config
from sdr.link.ends import chunk_samples, window_samples
from sdr.pipeline.answerer import Answerer
from sdr.pipeline.emulated import with_emulated
from sdr.pipeline.payload import downlink_queue
from sdr.pipeline.scene import Scene
from sdr.pipeline.session import Listener, Session

_CHUNK_SAMPLES = 1 << 16
_CHUNK_FRAMES = 64  # at most, so that the truth never runs further ahead than the scorer holds it


def simulate(
    config: Config,
    seconds: float,
    *,
    payload: bytes = b"",
    listeners: Iterable[Listener] = (),
    commands: Iterable[Command] = (),
    until: Callable[[Session], bool] = lambda _: False,
) -> Summary:
    """Receive `seconds` of the config's scene, as a loopback run would, and return the summary.

    The reader's orders reach the transmitter as late as they do there, where tx and bd each run a window ahead.

    Args:
        until: is asked after each chunk, and ends the run early.
    """
    scene = Scene(config)
    waveform = scene.waveform
    wanted = to_samples(seconds, waveform.sample_rate_hz)
    truth, downlink = TruthTap(FixedPayload(waveform, payload)), downlink_queue(config)
    transmitter = Transmitter(waveform, truth, downlink)
    size = chunk_samples(waveform) if downlink else min(_CHUNK_SAMPLES, _CHUNK_FRAMES * waveform.frame_samples)
    sent, way_back = 0, deque[tuple[int, ReaderOrders]]()  # each with the sample at which it arrives

    def forward(message: ControlMessage) -> None:
        if isinstance(message, ReaderOrders):
            way_back.append((sent + 2 * window_samples(waveform), message))

    answerer, control = Answerer(run=1), ControlRouter("rx", forward)
    session = Session(config, [answerer, *listeners], full_scale=scene.full_scale, control=control)
    try:
        for command in commands:
            control.route(command)
        while wanted:
            while downlink and way_back and way_back[0][0] <= sent:
                downlink.take(Orders.from_json(way_back.popleft()[1].orders))
            sent += (count := min(size, wanted + waveform.symbol_samples))
            samples = scene.process(transmitter.read(count))[:wanted]
            session.add_truth([*truth.take(), *scene.take_truth()])
            session.process(samples)
            wanted = 0 if until(session) else wanted - len(samples)
        session.flush()
    finally:
        summary = combine(session.summary(), answerer.part())
        summary = session.close(with_emulated(summary, finite(scene.reports()), config))
    return summary
