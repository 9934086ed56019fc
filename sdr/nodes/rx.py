"""The receiver's process."""

import os
import time
from collections import deque
from typing import cast

from sdr.base.summary import Part, Report, Summary, combine, finite
from sdr.link.notices import Changed, Reported, decode_notice
from sdr.nodes.backends.wirings import wiring_for
from sdr.nodes.core.messages import Heard, Printed, Relayed, Took
from sdr.nodes.core.node import Node
from sdr.nodes.core.warm_up import warm_up
from sdr.nodes.core.wiring import Chunk, SampleSource
from sdr.outputs.publisher import Publisher
from sdr.outputs.readings import Readings
from sdr.outputs.writers import add_outputs
from sdr.pipeline.answerer import Answerer
from sdr.pipeline.compile_ahead import compiling_ahead
from sdr.pipeline.emulated import with_emulated
from sdr.pipeline.frames import FrameRelay
from sdr.pipeline.pace import Pace
from sdr.pipeline.session import Listener, Session
from sdr.pipeline.tag_entries import Gathering

_GOODBYE_S = 0.5  # the longest from the end of a sender's signal to its goodbye
_POSTS_AT_ONCE = 32  # between two chunks, so that a long file of commands does not hold up the samples


class _Feeder:
    """Feeds a session from a source, in real time."""

    def __init__(self, node: Node, source: SampleSource) -> None:
        self._node, self._source = node, source
        self._session = Session(node.config, full_scale=source.full_scale, control=node.hub.control)
        self._pace = Pace()
        self._answerer = Answerer(node.warn)
        self._session.add_listener(self._answerer)
        self._bd_report: Report = {}
        self._tag_reports: Report = {}
        self._changes: deque[Changed] = deque(maxlen=1024)  # made by bd, in samples that are still to come
        self._received = self._lost = 0
        self._entries = Gathering(self._session.figures.tag_entries)
        node.hub.control.on(Changed, self._changes.append)
        node.hub.control.on(Reported, self._keep_report)
        node.gather = self._entries.advance
        node.summarise, node.conclude = self._summary, lambda last: self._conclude(cast(Summary, last))

    def add_listeners(self, publisher: Listener | None) -> None:
        node, session, job = self._node, self._session, self._node.job
        extras = {"full_scale": self._source.full_scale} | self._source.extras()
        try:
            add_outputs(session, job, extras=extras, print_line=lambda line: node.parent.tell(Printed(line)))
        finally:
            if publisher:  # after the files, so that its last summary has their warnings and errors
                session.add_listener(publisher)
        if job.feeds:
            from sdr.views.probe import Probe

            session.add_listener(Probe(job.feeds, lag_s=lambda: self._pace.lag_s))
        if job.mqtt is not None:
            session.add_listener(Readings(lambda *reading: node.parent.tell(Heard(*reading))))
        if job.relay:
            session.add_listener(FrameRelay(lambda frame: node.parent.tell(Relayed(frame))))

    def run(self) -> None:
        node, session, source, inlet = self._node, self._session, self._source, self._node.inlet
        session.figures.expects_payload = node.job.payload is not None and os.path.getsize(node.job.payload) > 0
        source.start(session)
        self._send_status(now=True)  # before the first read starts a loopback's clock: a crowd's summary takes long
        node.cleanup.callback(session.flush)
        if inlet:
            inlet.grant()
        wanted = node.wanted_samples
        while self._received < wanted and not self._tail_is_over():
            chunk = source.read()
            node.hub.service()
            self._exchange()
            had_frames = session.receiver.counters.frames
            if chunk is not None:
                self._process(chunk, wanted - self._received)
            if session.receiver.counters.frames and not had_frames:
                node.status_due_s = 0.0
            self._send_status()

    def _send_status(self, now: bool = False) -> None:
        if summary := self._node.status(now):
            for listener in self._session.listeners:
                listener.on_summary(cast(Summary, summary))

    def _tail_is_over(self) -> bool:
        inlet = self._node.inlet
        return bool(inlet and inlet.ended_s and time.monotonic() > inlet.ended_s + self._source.tail_s)

    def _process(self, chunk: Chunk, most: int) -> None:
        session, waveform = self._session, self._node.waveform
        if chunk.lost_samples:
            self._lost += chunk.lost_samples
            session.skip(chunk.lost_samples)
        chunk_end = self._received + len(chunk.samples)
        # Anew with each chunk, so that neither a loss of unknown size nor a drifting crystal adds up.
        session.clock.set_wall_time(chunk_end, time.time() - (time.monotonic() - chunk.arrived_s))
        self._received += min(most, len(chunk.samples))
        decided = session.process(chunk.samples[:most])
        lag_s = time.monotonic() - chunk.arrived_s
        self._pace.add_lag(lag_s)
        for block_starts in decided:
            waited = chunk_end - waveform.block_samples - block_starts
            self._pace.add_latencies(lag_s + waited / waveform.sample_rate_hz)

    def _exchange(self) -> None:
        """All that travels beside the samples."""
        session, inlet = self._session, self._node.inlet
        self._take_posts()
        self._node.hub.route_control()
        if inlet:
            inlet.grant()  # also to a bd that has joined late
            if inlet.ended_s:
                session.figures.expect_end(_GOODBYE_S)
            session.add_truth(inlet.take_truth())
        while self._changes and self._changes[0].sample <= self._received + self._lost:
            session.note(self._changes.popleft().changed)

    def _take_posts(self) -> None:
        parent = self._node.parent
        if count := min(len(parent.posted), _POSTS_AT_ONCE):
            for _ in range(count):
                if message := decode_notice(parent.posted.popleft()):
                    self._session.control.route(message)
            parent.tell(Took(count))

    def _keep_report(self, message: Reported) -> None:
        self._bd_report = message.report
        if isinstance(tags := message.report.get("tags"), dict):  # a large crowd's come in parts
            self._tag_reports |= finite(tags)

    def _summary(self) -> Summary:
        inlet = self._node.inlet
        if inlet and inlet.farewell:
            for message in *inlet.notices, Reported(inlet.farewell.get("report") or self._bd_report):
                if isinstance(message, Reported) and isinstance(message.report, dict):
                    self._keep_report(message)
        parts = self._pace.part(), self._answerer.part(), _bd_part(self._bd_report)
        summary = combine(self._session.figures.summary(self._entries.take()), *parts)
        return with_emulated(combine(summary, self._source.part(summary)), self._tag_reports, self._node.config)

    def _conclude(self, summary: Summary) -> Summary:
        return self._session.close(combine(summary, {"warnings": self._pace.final_warnings()}))


def _bd_part(report: Report) -> Part:
    """The report comes over a link, perhaps from another version."""
    notices = report.get("notices")
    return {
        "reports": {"bd": {key: value for key, value in report.items() if key != "tags"}},
        "notices": list(map(str, notices)) if isinstance(notices, list) else [],
    }


def run(node: Node) -> None:
    wiring = wiring_for(node.config, node.job)
    # Subscribers join during the warm-up, and so miss nothing.
    publisher = Publisher(node.hub.sockets, node.job.publish) if node.job.publish else None
    with compiling_ahead(node.config):
        warm_up(node.config, with_bits=node.job.bits is not None)
    node.warmed_up()
    source = wiring.rx_source(node)
    node.cleanup.callback(source.close)
    if wiring.uses_bd:
        node.join("bd", wiring.needs_bd)
    if node.waveform.downlink and not (node.inlet and node.inlet.joined):
        node.warn("Without bd, rx has no way back to tx: no tag is acknowledged, given an address or sent a command.")
    feeder = _Feeder(node, source)
    feeder.add_listeners(publisher)
    feeder.run()
