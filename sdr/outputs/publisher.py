"""Tag messages and statistics as JSON on a PUB socket, for users' scripts. See docs/integration.md."""

import json
from collections.abc import Mapping

import zmq

from sdr.base.summary import Summary, finite
from sdr.link.sockets import Sockets
from sdr.outputs.readings import Readings

VERSION = 1
_TOPICS = {"up": "message", "read": "id"}
_QUEUED_MESSAGES = 1000  # for each subscriber; past this, that subscriber alone loses them


class Publisher(Readings):
    """It never waits: PUB drops what a slow subscriber has no room for, and `count` shows the subscriber the gap."""

    def __init__(self, sockets: Sockets, address: str) -> None:
        super().__init__(lambda _, kind, row: self._publish(_TOPICS[kind], row))
        self._socket = sockets.bind(zmq.PUB, address, "--publish", {zmq.SNDHWM: _QUEUED_MESSAGES})
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self._counts = dict.fromkeys((*_TOPICS.values(), "status", "summary"), 0)

    def on_summary(self, summary: Summary) -> None:
        self._publish("status", summary)

    def close(self, summary: Summary) -> None:
        self._publish("summary", summary)

    def _publish(self, topic: str, fields: Mapping[str, object]) -> None:
        body = finite(fields) | {"version": VERSION, "count": self._counts[topic]}
        self._counts[topic] += 1
        self._socket.send_multipart([topic.encode(), json.dumps(body).encode()], zmq.NOBLOCK)
