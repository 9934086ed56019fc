"""What tx, bd and rx share: their start, their links, and their ways of ending."""

import gc
import math
import os
import sys
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, cast

from sdr.base.bugs import describe_bug
from sdr.base.compiling import on_first_compile
from sdr.base.durations import to_samples
from sdr.base.errors import InputError, OfcError
from sdr.base.summary import Outcome, Summary, combine, finite
from sdr.config import build, load_config
from sdr.link.ends import PeerError, Stopped, loopback_window_samples
from sdr.link.hub import Hub
from sdr.link.inlet import Inlet
from sdr.link.keys import read_keys
from sdr.link.outlet import Outlet
from sdr.link.sockets import Sockets
from sdr.nodes.core.messages import Compiling, Done, Failure, FailureKind, Listening, Remark, Status
from sdr.nodes.core.parent import Parent
from sdr.views.terminal_text import summary_lines

_STATUS_S, _SLOWEST_STATUS_S = 0.5, 10.0
_STATUS_SHARE = 0.01  # of the time, at most, for making summaries. Passing them on costs about twice as much again.
_MAX_WARNINGS = 20
_OPTIONAL_PEER_S = 0.3  # enough for a peer that is already running to answer


class _Terminated(OfcError):
    """SIGTERM reached this node, or its supervisor died."""


class Node:
    """One process of a link.

    Attributes:
        cleanup: unwound first on every way out, before the peers are told.
        summarise: gives the node's summary so far.
        gather: does a little of the work for the next one that is due, and says whether that is ready.
        status_due_s: when that is, by the monotonic clock.
        conclude: completes the last summary, after the peers have left.
    """

    def __init__(self, parent: Parent) -> None:
        self.parent, self.role = parent, parent.orders.role
        self.config, self.job = load_config(parent.orders.config), parent.orders.job
        self.waveform = build.waveform(self.config)
        sockets = Sockets(None if self.job.keys is None else read_keys(self.job.keys), insecure=self.job.insecure)
        self.hub = Hub(self.role, self.waveform, lambda: parent.stopping, self.warn, sockets)
        self.inlet: Inlet | None = None
        self.outlet: Outlet | None = None
        self.cleanup = ExitStack()
        self.summarise: Callable[[], Outcome] | None = None
        self.gather: Callable[[], bool] = lambda: True
        self.conclude: Callable[[Outcome], Outcome] = lambda summary: summary
        self._warnings: list[str] = []
        self.status_due_s = self._status_cost_s = 0.0
        self._status_costs_s = deque([0.0], maxlen=2)

    @property
    def wanted_samples(self) -> int:
        return to_samples(self.job.seconds or math.inf, self.waveform.sample_rate_hz)

    def say(self, message: str) -> None:
        self.parent.tell(Remark(message))

    def warn(self, message: str) -> None:
        if message not in self._warnings and len(self._warnings) < _MAX_WARNINGS:
            self._warnings.append(message)
            self.parent.tell(Remark(message, warning=True))

    def listen(self, peer_role: str) -> Outlet:
        self.outlet = self.hub.listen(self.parent.orders.listen, peer_role)
        self.parent.tell(Listening(self.outlet.address))
        return self.outlet

    def warmed_up(self) -> None:
        """From here on the node may open files and radios."""
        gc.freeze()  # a full collection of all that was imported would stall the stream
        self.parent.busy = True
        self.hub.service()

    def join(self, peer_role: str, needed: bool = True) -> Inlet:
        """Connect to the node before this one, and wait until it answers. One that is not `needed` may come later."""
        while (address := self.parent.upstream) is None:
            time.sleep(0.01)
            self.hub.service()
        self.inlet = inlet = self.hub.connect(address, peer_role)
        if not self.config.topology.uses_radios:
            inlet.window_samples = loopback_window_samples(self.waveform, peer_role)
        if needed or not self.parent.orders.standalone:
            self._wait_for(peer_role, address, lambda: inlet.joined)
        else:
            end_s = time.monotonic() + _OPTIONAL_PEER_S
            self.hub.wait(lambda: inlet.joined or time.monotonic() > end_s)
        return inlet

    def offer(self, run_id: int, welcome: dict[str, Any]) -> None:
        """Wait until all the nodes after this one are ready."""
        outlet = self.outlet
        assert outlet is not None
        outlet.offer(run_id, welcome)
        self._wait_for(outlet.peer_role, outlet.address, lambda: outlet.credit or (self.inlet and self.inlet.ended_s))

    def status(self, now: bool = False) -> Outcome | None:
        """Send the summary so far to the supervisor, and return it, if that is due."""
        if self.summarise is None or not (now or time.monotonic() >= self.status_due_s):
            return None
        began_s, summary = time.thread_time(), None
        if now or self.gather():
            summary = combine(self.summarise(), {"links": {self.role: self.hub.counters()}})
        self._status_cost_s += time.thread_time() - began_s
        if summary:
            self._status_costs_s.append(self._status_cost_s)  # the cheaper of the last two sets the pace
            pause_s = min(max(_STATUS_S, min(self._status_costs_s) / _STATUS_SHARE), _SLOWEST_STATUS_S)
            self.status_due_s, self._status_cost_s = time.monotonic() + pause_s, 0.0
            self.parent.tell(Status(summary))
        return summary

    def _wait_for(self, peer_role: str, address: str, arrived: Callable[[], object]) -> None:
        if self.parent.orders.standalone:
            self.say(f"{self.role} is waiting for {peer_role} on {address}.")
        self.hub.wait(arrived)


def sent_summary(node: Node, samples: int, report: dict[str, Any]) -> Outcome:
    """The summary of tx or bd."""
    rate_hz = node.waveform.sample_rate_hz
    reports = {node.role: finite(report)}
    return Outcome(
        samples=samples, sample_rate_hz=rate_hz, seconds=samples / rate_hz, reports=reports, warnings=[], error=None
    )


def run_node(parent: Parent, run: Callable[[Node], None]) -> None:
    """Run the role that the supervisor asks for, and tell it how that ended."""
    role, failures = parent.orders.role, list[OfcError]()
    node = summary = None
    step = partial(_collecting, failures, role)  # each step of the ending is tried, whatever became of those before it
    with step():
        on_first_compile(lambda: parent.tell(Compiling()))
        node = Node(parent)
        run(node)
    if parent.complaint:
        failures.insert(0, _Terminated(parent.complaint))
    if node is not None:
        with step():
            node.cleanup.close()
        with step():
            summary = node.status(now=True)
        with step():
            node.hub.leave(_farewell(role, failures, summary))
        with step():
            if summary := node.status(now=True):
                summary = _conclude(node, summary, failures)
        node.hub.close()
    if parent.orphaned and role == "rx" and summary:
        with suppress(OSError):
            print(*summary_lines(cast(Summary, summary)), sep="\n", file=sys.stderr)
    parent.tell(Done(summary, [_describe(failure) for failure in failures]))


@contextmanager
def _collecting(failures: list[OfcError], role: str) -> Iterator[None]:
    try:
        with suppress(Stopped):
            yield
    except OfcError as error:
        failures.append(error)
    except Exception as error:
        if os.environ.get("OFC_DEBUG"):
            traceback.print_exc()
        failures.append(OfcError(f"{role} failed. {describe_bug(error)}"))


def _conclude(node: Node, summary: Outcome, failures: list[OfcError]) -> Outcome:
    """Closing the outputs may fail, or add to the first failure's text. `failures` is brought up to date."""
    summary = node.conclude(combine(finite(summary), {"error": str(failures[0]) if failures else None}))
    if failures:
        failures[0].args = (summary["error"],)
    elif summary["error"]:
        failures.append(OfcError(summary["error"]))
    return summary


def _farewell(role: str, failures: list[OfcError], summary: Outcome | None) -> dict[str, Any]:
    error = failures and (str(failures[0]) if isinstance(failures[0], PeerError) else f"{role} stopped: {failures[0]}")
    return {"error": error or None, "report": summary["reports"].get(role) if summary else None}


def _describe(failure: OfcError) -> Failure:
    kinds: dict[type, FailureKind] = {InputError: "refusal", PeerError: "relayed", _Terminated: "terminated"}
    return Failure(next((kinds[cls] for cls in kinds if isinstance(failure, cls)), "own"), str(failure))
