"""Starts and ends the live page's process, from the command's."""

import importlib.util
import json
import os
import select
import subprocess
from contextlib import suppress
from typing import Any

from sdr.base.children import start_module
from sdr.base.errors import InputError, OfcError, install_command
from sdr.base.summary import Summary, finite

_START_S = 60.0
_END_S = 4.5


class PageServer:
    """Serves the page from its creation on. `orders` are those that sdr/views/page/server.py reads."""

    def __init__(self, orders: dict[str, Any]) -> None:
        if importlib.util.find_spec("bokeh") is None:
            raise InputError(f"--view needs Bokeh (--report does not). Install it with: {install_command('view')}")
        # In a group of its own, since after Ctrl-C it still has the last picture to show.
        self._process = start_module("sdr.views.page.server", bufsize=0, process_group=0)
        self._write(orders, _START_S)

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def wait_for_address(self) -> str:
        line = self._read(_START_S)
        if not line or not line.startswith("http"):
            cause = line.removeprefix("failed: ") if line else "its process gave no answer"
            raise OfcError(f"The page could not be served ({cause}). Install the view extra again, or use --report.")
        return line

    def wait_until_opened(self, patience_s: float | None) -> None:
        """It also returns if the process has ended."""
        self._read(patience_s)

    def show_last(self, summary: Summary) -> None:
        self._write(finite(summary), _END_S)

    def close(self) -> None:
        assert self._process.stdin is not None and self._process.stdout is not None
        self._process.stdin.close()
        try:
            self._process.wait(_END_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._process.stdout.close()

    def _read(self, patience_s: float | None) -> str | None:
        assert self._process.stdout is not None
        ready, _, _ = select.select([self._process.stdout], [], [], patience_s)
        return self._process.stdout.readline().decode(errors="replace").strip() if ready else None

    def _write(self, fields: dict[str, Any], patience_s: float) -> None:
        """Gives up on a process that has ended or hangs: the page must never hold up the command."""
        assert self._process.stdin is not None
        rest, pipe = memoryview(json.dumps(fields).encode() + b"\n"), self._process.stdin.fileno()
        os.set_blocking(pipe, False)
        with suppress(OSError):
            while rest and select.select([], [pipe], [], patience_s)[1]:
                rest = rest[os.write(pipe, rest) :]
