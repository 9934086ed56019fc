"""A node's line to its supervisor: JSON lines on its standard input and output. See docs/links.md."""

import os
import queue
import signal
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Any

from sdr.base.streams import fill_closed_streams, take_input
from sdr.base.system import STOP_SIGNALS, TERMINAL_SIGNALS, release_signals
from sdr.nodes.core.messages import Connect, Event, Launch, Post, Status, decode_order, encode_event

GRACE_S = 3.5  # from a request to stop until a node is ended by force


class Parent:
    """Threads do the reading and the writing, so a slow terminal never holds up the samples.

    Attributes:
        orders: the supervisor's first line.
        upstream: the address to connect to, once it is known.
        posted: control messages from the supervisor, as the JSON of notices.
        complaint: why this node stops, if the supervisor did not ask it to.
        busy: set once there are files, radios or peers to leave in good order. Until then, a stop is immediate.
    """

    def __init__(self) -> None:
        fill_closed_streams()
        self._out = os.fdopen(os.dup(1), "w")
        os.dup2(2, 1)  # whatever a library or a user's detector prints must not mix with the events
        self._in = take_input()
        if not ((line := self._in.readline()) and isinstance(orders := decode_order(line), Launch)):
            os._exit(0)  # the supervisor has died, or has stopped the run already
        self.orders, self.upstream = orders, orders.upstream
        self.posted: deque[dict[str, Any]] = deque()
        self.complaint: str | None = None
        self.busy = self.stopping = self.orphaned = False
        self._events: queue.SimpleQueue[Event | None] = queue.SimpleQueue()
        self._writer = threading.Thread(target=self._write, daemon=True)
        self._writer.start()
        threading.Thread(target=self._read, daemon=True).start()
        # A terminal's signals reach the whole group, and the supervisor answers for it.
        for number in TERMINAL_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, self._on_sigterm)
        release_signals(STOP_SIGNALS)

    def tell(self, event: Event) -> None:
        if not isinstance(event, Status) or self._events.qsize() < 4:  # a status may be dropped
            self._events.put(event)

    def close(self) -> None:
        self._events.put(None)
        self._writer.join()

    def _on_sigterm(self, *_: object) -> None:
        if not self.busy:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.raise_signal(signal.SIGTERM)
        if not self.stopping:
            self.complaint = f"{self.orders.role} (process {os.getpid()}) was ended by SIGTERM, so the run is over."
            self.stopping = True

    def _read(self) -> None:
        for line in self._in:
            match decode_order(line):
                case Connect(address):
                    self.upstream = address
                case Post(notice):
                    self.posted.append(notice)
                case _:
                    break
        else:
            self.orphaned = True
            self.complaint = f"The supervisor (process {self.orders.supervisor_pid}) died, so the run is over."
            if self.orders.last:
                with suppress(OSError):
                    print(f"ofc: {self.complaint}", file=sys.stderr, flush=True)
        self.stopping = True
        if not self.busy:
            os._exit(0)
        if not self.orphaned:
            self._in.read()  # the supervisor keeps the time from here on, unless it dies too
        time.sleep(GRACE_S)
        os._exit(1)

    def _write(self) -> None:
        while (event := self._events.get()) is not None:
            with suppress(OSError):
                print(encode_event(event), file=self._out, flush=True)
