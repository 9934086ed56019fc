import contextlib
import json
import re
import sys
from pathlib import Path

import zmq

from dsp.receiver.messages.reader import TagMessage
from dsp.waveform.address import Address
from sdr.config import load_config
from sdr.link.keys import write_keys
from sdr.link.sockets import Sockets
from sdr.outputs.publisher import Publisher
from sdr.pipeline.session import Session
from tests.sdr.support import deadline

PAGE = (Path(__file__).parents[3] / "docs" / "integration.md").read_text(encoding="utf-8")


def test_the_script_in_the_docs_hears_a_run_whose_links_have_keys(start, start_ofc, addresses, tmp_path):
    write_keys(tmp_path / "ofc-keys.json")
    subscriber, with_keys = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    program = subscriber.replace("socket.connect(", with_keys + "socket.connect(")
    script = start(sys.executable, "-c", program.replace("tcp://127.0.0.1:5610", addresses[0]), cwd=tmp_path)
    summary, _ = start_ofc(
        "run", "--json", "--seconds", 0.8, "--publish", addresses[0], "--keys", tmp_path / "ofc-keys.json"
    ).end()
    lines = script.finish()[1].splitlines()
    assert lines.count("tag 1: 21.5 C") == summary["tags"][0]["messages"]["21.5 C"] > 0
    assert lines[-1] == f"{summary['frames']} frames"


def test_a_slow_subscriber_loses_messages_and_holds_nothing_up(context):
    with contextlib.closing(Sockets()) as sockets:
        publisher = Publisher(sockets, "tcp://127.0.0.1:*")
        Session(load_config(), [publisher])
        slow = context.socket(zmq.SUB)
        slow.rcvhwm, slow.rcvbuf = 1, 4096
        slow.subscribe(b"")
        slow.connect(publisher.address)
        overdue = deadline()
        while not (slow.poll(10) or overdue()):
            publisher.on_message(TagMessage(0, Address(7), 3, b"\xff<b>", 99, 0))
        topic, body = slow.recv_multipart()
        fields = {
            "code": 7,
            "subcarrier_shift": 1,
            "sequence": 3,
            "sample": 99,
            "text": "\\xff<b>",
            "hex": "ff3c623e",
            "version": 1,
        }
        assert (topic, {key: json.loads(body)[key] for key in fields}) == (b"message", fields)

        for _ in range(5000):  # 50 MB, far more than the queues hold, while the subscriber reads nothing
            publisher.on_summary({"filler": "x" * 10_000, "snr_db": float("nan")})
        statuses = []
        while not overdue() and (not statuses or statuses[-1]["count"] < 5000):
            if not slow.poll(20):
                publisher.on_summary({"snr_db": 1.0})
            elif (parts := slow.recv_multipart())[0] == b"status":
                statuses.append(json.loads(parts[1]))
        assert (statuses[0]["count"], statuses[0]["snr_db"]) == (0, None)
        assert len(statuses) < 4000
