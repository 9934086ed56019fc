"""The transmitter's process."""

import secrets
import struct
from functools import partial
from typing import Any

from dsp.access.orders import Orders
from dsp.access.source import DownlinkQueue
from dsp.transmitter import FixedPayload, Transmitter
from dsp.waveform.access.downlink import Downlink, encode
from sdr.base.control import ReaderOrders
from sdr.base.durations import payload_samples
from sdr.base.truth import TruthTap
from sdr.link.ends import chunk_samples
from sdr.link.outlet import Outlet
from sdr.nodes.backends.wirings import wiring_for
from sdr.nodes.core.node import Node, sent_summary
from sdr.pipeline.payload import cut_short_warning, downlink_queue, open_payload


def run(node: Node) -> None:
    waveform, job, wiring = node.waveform, node.job, wiring_for(node.config, node.job)
    outlet = node.listen("bd") if wiring.uses_bd else None
    payload = FixedPayload(waveform, open_payload(job.payload))
    truth = TruthTap(payload)
    transmitter = Transmitter(waveform, truth, downlink := downlink_queue(node.config))
    if downlink and outlet:
        node.hub.control.on(ReaderOrders, partial(_take_orders, downlink, outlet))
    wanted = _samples_to_send(node, payload)
    Transmitter(waveform, b"warm-up").read(1)
    node.warmed_up()

    sent = 0
    sink = wiring.tx_sink(node) if wiring.tx_sink else None
    if sink:
        node.cleanup.callback(sink.close)
    node.summarise = lambda: sent_summary(node, sent, sink.report() if sink else {})
    if outlet:
        node.offer(secrets.randbits(64), {})
    if sink:
        sink.start()
    while sent < wanted:
        node.hub.service()
        node.hub.route_control()
        chunk = transmitter.read(min(chunk_samples(waveform), wanted - sent))
        truths = truth.take()
        if outlet:
            outlet.put_truth(truths)
            node.hub.send(outlet, chunk)
        if sink:
            sink.write(chunk)
        sent += len(chunk)
        node.status()
    if sink:
        sink.drain()


def _take_orders(downlink: DownlinkQueue, outlet: Outlet, message: ReaderOrders) -> None:
    try:
        page, acks, grants, commands = orders = Orders.from_json(message.orders)
        parts: list[dict[str, Any]] = [{}, *({"acks": (each,)} for each in acks)]
        parts += [*({"grants": (each,)} for each in grants), *({"commands": (each,)} for each in commands)]
        for part in parts:  # they came over a link, and must not fail when their frame is made
            encode(Downlink(page, 0, **part))
    except (KeyError, TypeError, ValueError, struct.error):
        outlet.counters.dropped_messages += 1
    else:
        downlink.take(orders)


def _samples_to_send(node: Node, payload: FixedPayload) -> int:
    if node.job.seconds is None and node.job.payload is not None:
        return payload_samples(payload.frames, node.waveform.frame_samples)
    if warning := cut_short_warning(payload, node.wanted_samples):
        node.warn(warning)
    return node.wanted_samples
