"""Every kind of link message, cut and corrupted, sent over real sockets to a stream that is running."""

from contextlib import closing, suppress

import numpy as np
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from dsp.waveform.numerology import Waveform
from sdr.base.changes import Change
from sdr.base.errors import OfcError
from sdr.link import wire
from sdr.link.ends import Stopped
from sdr.link.hub import Hub
from sdr.link.notices import Changed, encode_notice
from sdr.link.wire import Kind
from tests.sdr.support import deadline

RUN = 5
BODIES = {
    Kind.HELLO: {"role": "rx", "host": "lab", "pid": 1, "waveform": {"fft_size": 64}},
    Kind.WELCOME: {"full_scale": 1.0},
    Kind.REFUSE: {"reason": "no"},
    Kind.SAMPLES: np.ones(4, np.complex64),
    Kind.TRUTH: b'{"frame":0,"tags":{"1":"0110"},"idle":[],"alone":true}',
    Kind.NOTICE: {"change": {"name": "ppm", "value": 1}},
    Kind.BYE: {"error": None, "report": {}},
}


@st.composite
def damaged_message(draw):
    kind = draw(st.sampled_from(Kind))
    parts = [bytes(part) for part in wire.pack(kind, RUN, 0, BODIES.get(kind, b""))]
    which = draw(st.integers(0, 1))
    start, length = draw(st.integers(0, len(parts[which]))), draw(st.sampled_from([0, 1, 1, 1, 99]))
    parts[which] = parts[which][:start] + draw(st.binary(max_size=2)) + parts[which][start + length :]
    return [*parts, b"more"][: draw(st.sampled_from([2, 2, 2, 2, 1, 3]))]


@settings(max_examples=40)
@given(st.lists(damaged_message(), min_size=4, max_size=12), st.booleans())
def test_the_stream_goes_on_or_ends_with_a_plain_error(messages, downstream):
    with (
        closing(Hub("bd", Waveform(), deadline(), print)) as bd,
        closing(Hub("rx", Waveform(), deadline(), print)) as rx,
    ):
        outlet = bd.listen("tcp://127.0.0.1:*", "rx")
        outlet.offer(RUN, {})
        inlet = rx.connect(outlet.address, "bd")
        while not outlet.credit:
            zmq.select([outlet.socket, *inlet.watched], [], [], 0.1)
            rx.service()
            inlet.grant()
            bd.service()
        sender, end, hub = (outlet, inlet, rx) if downstream else (inlet, outlet, bd)
        last = Changed("last", 0) if downstream else Change("snr_db", 77)
        for parts in [*messages, wire.pack(Kind.NOTICE, RUN, 0, encode_notice(last))]:
            sender.socket.send_multipart([outlet._peer, *parts] if downstream else parts)
        with suppress(OfcError, Stopped):
            hub.wait(lambda: last in end.notices)
            assert end.counters.dropped_messages >= sum(len(parts) != 2 for parts in messages)
            assert all(len(samples) <= 4 for _, samples in inlet.chunks)
