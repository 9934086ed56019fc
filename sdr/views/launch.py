"""Starts and ends the live page's process, from the command's."""

import importlib.util
import json
import queue
import subprocess
import threading
import time
from contextlib import suppress
from typing import Any

from sdr.base.children import start_module
from sdr.base.errors import InputError, OfcError, install_command
from sdr.base.summary import Summary, finite
from sdr.base.system import background_options, lower_priority

_START_S = 60.0
_END_S = 5.0
_STEP_S = 0.2


class PageServer:
    """Serves the page from its creation on. `orders` are those that sdr/views/page/server.py reads."""

    def __init__(self, orders: dict[str, Any]) -> None:
        if importlib.util.find_spec("bokeh") is None:
            raise InputError(f"--view needs Bokeh (--report does not). Install it with: {install_command('view')}")
        self._process = _start_apart("sdr.views.page.server")
        # Threads work the pipes: the page must never hold up the command, and Windows cannot poll a pipe.
        self._orders: queue.SimpleQueue[dict[str, Any] | str | None] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._threads = [threading.Thread(target=work, daemon=True) for work in (self._write, self._read)]
        for thread in self._threads:
            thread.start()
        self._orders.put(orders)

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def wait_for_addresses(self) -> tuple[str, str]:
        """The page's, and its feed's."""
        line = self._answer(_START_S)
        if not line.startswith("http"):
            cause = line.removeprefix("failed: ") or "its process gave no answer"
            raise OfcError(f"The page could not be served ({cause}). Install the view extra again, or use --report.")
        page, feed = line.split(maxsplit=1)
        return page, feed

    def wait_until_opened(self, patience_s: float) -> None:
        """It also returns if the process has ended."""
        self._answer(patience_s)

    def show_notice(self, notice: str) -> None:
        self._orders.put(notice)

    def show_last(self, summary: Summary) -> None:
        self._orders.put(finite(summary))

    def close(self) -> None:
        self._orders.put(None)
        try:
            self._process.wait(_END_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        for thread in self._threads:
            thread.join(_END_S)

    def _answer(self, patience_s: float) -> str:
        """Empty if there is none. It waits in steps, since on Windows Ctrl-C does not end a wait."""
        deadline_s = time.monotonic() + patience_s
        while time.monotonic() < deadline_s:
            with suppress(queue.Empty):
                return self._answers.get(timeout=_STEP_S)
        return ""

    def _read(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as lines:
            for line in lines:
                self._answers.put(line.decode(errors="replace").strip())
        self._answers.put("")

    def _write(self) -> None:
        assert self._process.stdin is not None
        with suppress(OSError), self._process.stdin as pipe:
            while (fields := self._orders.get()) is not None:
                pipe.write(json.dumps(fields).encode() + b"\n")
                pipe.flush()


def _start_apart(module: str) -> "subprocess.Popen[bytes]":
    """Out of Ctrl-C's reach, as it then has the last picture to show, and at low priority, as the link comes first."""
    process = start_module(module, **background_options())
    lower_priority(process)
    return process
