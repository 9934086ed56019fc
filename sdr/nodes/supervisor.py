"""Starts the nodes, watches them, and ends them all when one ends. It imports no signal processing."""

import math
import os
import queue
import signal
import subprocess
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

from sdr.base import compiling
from sdr.base.children import start_module
from sdr.base.control import ROLES, Command, ControlMessage, unsent_warnings
from sdr.base.errors import InputError
from sdr.base.interrupts import on_stop_signals
from sdr.base.job import Job
from sdr.base.summary import Outcome, Part, Summary, combine, empty_summary, no_frame_message, radios_part
from sdr.base.system import STOP_SIGNALS, signals_held, wake_if_suspended
from sdr.config import Config
from sdr.gateways.gateway import Gateway
from sdr.gateways.opening import gateways_for
from sdr.nodes.backends.wirings import wiring_for
from sdr.nodes.core import messages
from sdr.nodes.core.parent import GRACE_S

_ANY_FREE_PORT = "tcp://127.0.0.1:*"
_UPSTREAM = {"bd": "tx", "rx": "bd"}

# An event of None says that the child has ended. None in the place of both is an interrupt.
_Inbox = queue.SimpleQueue[tuple["_Child", messages.Event | None] | None]


class Observer:
    """Is told of a run as it goes."""

    def started(self, stop: Callable[[], None]) -> None:
        """Any thread may call `stop`, which acts as Ctrl-C does."""

    def listening(self, post: Callable[[ControlMessage], None]) -> None:
        """The nodes are starting. Any thread may `post`, and the message waits until the link runs."""

    def relay(self, frame: str) -> None:
        """Each frame, if the job asks for them."""

    def print_line(self, line: str) -> None:
        """What the job asks rx to print. No line is left out."""

    def show(self, summary: Summary) -> None:
        """The receiver's summary so far."""

    def say(self, message: str) -> None: ...

    def warn(self, message: str) -> None: ...


def supervise(config: Config, job: Job, roles: Sequence[str] = ROLES, observer: Observer | None = None) -> Summary:
    """Run these roles to their end, and return the summary, whose `error` says if the run failed.

    All three together use free ports. One alone uses the config's `links`.

    Raises:
        InputError: a node refused to start.
    """
    wiring = wiring_for(config, job)
    if not wiring.uses_bd:
        roles = [role for role in roles if role != "bd"]
    if not roles:
        raise InputError("bd has nothing to do with this config. Run only tx and rx.")
    if "bd" in roles:
        config.check_emulation()
    observer = observer or Observer()
    run = _Run(observer, gateways_for(job))
    observer.started(run.interrupt)
    with on_stop_signals(run.interrupt), wiring.prepare(config, roles) as config:
        try:
            run.start(config, job, roles)
            run.watch()
        finally:
            run.end_all()
            run.close_gateways()
            if dead := [child.role for child in run.children if child.result is None and child.heard]:
                run.warnings += wiring.after_death(config, dead)
    return run.summary()


class _Child:
    """One node's process, and what it has said."""

    def __init__(self, role: str, events: _Inbox) -> None:
        self.role = role
        self.summary: Outcome | None = None
        self.result: messages.Done | None = None
        self.heard = self.ended = self.forced = self.froze = False
        self._orders: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        # It starts with these signals held back, so that none finds it without its handlers.
        with signals_held(STOP_SIGNALS):
            self.process = start_module("sdr.nodes", role)
            self.usage: dict[str, Any] = {"pid": self.process.pid, "cpu_s": None, "peak_mb": None}
            threading.Thread(target=self._read, args=(events,), daemon=True).start()
            threading.Thread(target=self._write, daemon=True).start()

    def order(self, order: messages.Order | None) -> None:
        """It never waits, not even for a suspended node. None closes the line."""
        self._orders.put(None if order is None else messages.encode_order(order))

    def death(self) -> str | None:
        """What became of it, if it ended neither in good order nor while it was warming up."""
        status, name = self.process.returncode, f"{self.role} (process {self.process.pid})"
        if self.froze:
            return f"{name} was suspended, so the run is over. What it had written is kept."
        if self.result is not None or status == 0:
            return None
        if self.forced:
            return f"{name} did not stop within {GRACE_S:g} s and was killed. What it had written is kept."
        how = f"was killed by {_signal_name(-status)}" if status < 0 else f"died with exit status {status}"
        hint = " If nobody killed it, the machine may be out of memory." if how.endswith("SIGKILL") else ""
        return f"{name} {how}, so the run is over.{hint}"

    def _write(self) -> None:
        assert self.process.stdin is not None
        with suppress(OSError), self.process.stdin as pipe:  # the node may have ended
            while line := self._orders.get():
                pipe.write(line)
                pipe.flush()

    def _read(self, events: _Inbox) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as lines:
            for line in lines:
                with suppress(ValueError):  # cut by a kill
                    event, self.usage = messages.decode_event(line)
                    events.put((self, event))
        self.process.wait()
        events.put((self, None))


class _Run:
    def __init__(self, observer: Observer, gateways: list[Gateway]) -> None:
        self.children: list[_Child] = []
        self.warnings: list[str] = []
        self._observer, self._gateways = observer, gateways
        self._gateway_parts: list[Part] = []
        self._posts: deque[ControlMessage] = deque()  # that the node has not taken yet
        self._events = _Inbox()
        self._interrupted = self._said_compiling = False
        self._deadline_s = math.inf

    def interrupt(self) -> None:
        self._interrupted = True
        self._events.put(None)

    def start(self, config: Config, job: Job, roles: Sequence[str]) -> None:
        standalone, links = len(roles) == 1, config.links
        for role in roles:
            self.children.append(_Child(role, self._events))
        for child in self.children:
            role, last = child.role, child.role == roles[-1]
            # Only the last node counts the seconds, since a crystal error changes the number of samples on the way.
            own_job = job if last or job.seconds is None else replace(job, seconds=math.inf)
            listen = getattr(links, role, _ANY_FREE_PORT) if standalone else _ANY_FREE_PORT
            upstream = getattr(links, _UPSTREAM[role]) if standalone and role in _UPSTREAM else None
            child.order(
                messages.Launch(role, config.to_dict(), own_job, listen, upstream, standalone, last, os.getpid())
            )
        self._observer.listening(self.post)
        for gateway in self._gateways:
            gateway.start(self.post, self._warn)

    def post(self, message: ControlMessage) -> None:
        from sdr.link.notices import encode_notice

        self._posts.append(message)
        self.children[-1].order(messages.Post(encode_notice(message)))

    def watch(self) -> None:
        while not all(child.ended for child in self.children):
            try:
                news = self._events.get(timeout=0.1 if self._deadline_s < math.inf else 1.0)
            except queue.Empty:
                pass
            else:
                if news is None:
                    self._stop()
                else:
                    self._take(*news)
            if time.monotonic() > self._deadline_s:
                self._kill()

    def end_all(self) -> None:
        """Leave no process behind, even if the watch itself failed."""
        self._stop()
        for child in self.children:
            try:
                child.process.wait(max(0.0, self._deadline_s - time.monotonic()))
            except subprocess.TimeoutExpired:
                self._kill()
                child.process.wait()
            child.order(None)

    def close_gateways(self) -> None:
        self._gateway_parts = [gateway.close(lambda: self._interrupted) for gateway in self._gateways]

    def summary(self) -> Summary:
        last = self.children[-1]
        summary = cast(Summary, last.summary or empty_summary())  # a sender alone has only an Outcome's keys
        for theirs in (child.summary or empty_summary() for child in self.children[:-1]):
            links = theirs.get("links", {}) | summary.get("links", {})
            reports = theirs.get("reports", {}) | summary.get("reports", {})
            summary = combine(summary, {"links": links, "reports": reports})
        late = [(each.id, each.text) for each in list(self._posts) if isinstance(each, Command)]
        summary = combine(summary, *self._gateway_parts, {"warnings": unsent_warnings("came too late to go out", late)})
        return combine(summary, radios_part([summary, *summary.get("reports", {}).values()])) | {
            "processes": {child.role: child.usage for child in self.children},
            "warnings": self.warnings + summary["warnings"],
            "interrupted": self._interrupted,
            "error": self._error(summary),
        }

    def _error(self, summary: Summary) -> str | None:
        """The first cause: a death, then a node's own failure, and only then what a node heard from a peer."""
        children = sorted(self.children, key=lambda child: child.forced)
        failures = [failure for child in children if child.result for failure in child.result.failures]
        failures.sort(key=lambda failure: failure.kind == "relayed")
        if self._interrupted:  # a SIGTERM to the whole group reaches the nodes too
            children = [child for child in children if child.process.returncode != -signal.SIGTERM]
            failures = [failure for failure in failures if failure.kind not in ("terminated", "relayed")]
        if failures and failures[0].kind == "refusal" and not summary["samples"]:
            raise InputError(failures[0].text)
        causes = [*(child.death() for child in children), *(failure.text for failure in failures)]
        if self.children[-1].role == "rx" and not summary["frames"]:
            causes.append(no_frame_message(summary) if summary["samples"] else "Stopped before any sample arrived.")
        return next(filter(None, causes), None)

    def _take(self, child: _Child, event: messages.Event | None) -> None:
        child.heard |= event is not None
        match event:
            case messages.Status(summary):
                child.summary = summary
                if child.role == "rx" and self._deadline_s == math.inf:
                    self._observer.show(cast(Summary, summary))
            case messages.Relayed(frame):
                self._observer.relay(frame)
            case messages.Printed(line):
                self._observer.print_line(line)
            case messages.Heard(tag, kind, row):
                for gateway in self._gateways:
                    gateway.publish(tag, kind, row)
            case messages.Took(count):
                for _ in range(count):
                    self._posts.popleft()
            case messages.Listening(address):
                for other in self.children:
                    if _UPSTREAM.get(other.role) == child.role:
                        other.order(messages.Connect(address))
            case messages.Compiling() if not self._said_compiling:
                self._said_compiling = True
                self._observer.say(compiling.NOTICE)
            case messages.Remark(text, warning=False):
                self._observer.say(text)
            case messages.Remark(text, warning=True):
                self._warn(text)
            case messages.Done():
                child.result, child.summary = event, event.summary or child.summary
            case None:
                child.ended = True
                # When tx or bd has sent its last sample, the nodes after it still have some to work through.
                if child.result is None or child.result.failures or child is self.children[-1]:
                    self._stop()

    def _warn(self, text: str) -> None:
        self.warnings.append(text)
        self._observer.warn(text)

    def _stop(self) -> None:
        if self._deadline_s == math.inf:
            self._deadline_s = time.monotonic() + GRACE_S
            for child in self.children:
                child.order(messages.Stop())
                # Once awake, it can still close its files and silence its radio.
                child.froze = wake_if_suspended(child.process) and not self._interrupted

    def _kill(self) -> None:
        for child in self.children:
            if child.process.poll() is None:
                child.forced = True
                child.process.kill()


def _signal_name(number: int) -> str:
    try:
        return signal.Signals(number).name
    except ValueError:
        return f"signal {number}"
