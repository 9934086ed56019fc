"""A live link's frames: the processes of `ofc run` or `ofc rx`, watched from a thread."""

import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Sequence

from ofc_backscatter._sources import raise_failure
from sdr.base.errors import InputError
from sdr.base.job import Job
from sdr.base.summary import Summary, empty_summary
from sdr.config import Config
from sdr.config.sections.detectors import BUILT_IN
from sdr.nodes.supervisor import Observer, supervise
from sdr.pipeline.frames import Frame, decode_frame

_WAITING_BYTES = 64 << 20  # of frames that the reader has not taken


class LiveLink(Observer):
    """The link never waits for its reader: a radio could not, and a node that stalls is taken for dead.

    Attributes:
        summary: the receiver's latest, and in the end the whole run's.
    """

    def __init__(self, config: Config, job: Job, roles: Sequence[str]) -> None:
        if (kind := config.detector.kind) not in BUILT_IN and ":" not in kind:
            raise InputError(
                f"detector.kind: {kind} is registered in this process only, and a live receiver runs in another. "
                "Give it as module:Name."
            )
        self.config, self._job, self._roles = config, job, roles
        self.summary = empty_summary()
        self._changed = threading.Condition()
        self._waiting: deque[str] = deque()
        self._waiting_bytes = self._dropped = 0
        self._stop: Callable[[], None] | None = None
        self._ended = False
        self._failure: Exception | None = None

    def frames(self) -> Generator[Frame, None, None]:
        thread = threading.Thread(target=self._supervise, daemon=True)
        thread.start()
        try:
            warned = False
            while (text := self._take()) is not None:
                if self._dropped and not warned:
                    warned = True
                    warnings.warn("The loop is too slow for the live link, so frames are dropped.", stacklevel=3)
                yield decode_frame(text)
        finally:
            with self._changed:
                self._changed.wait_for(lambda: self._stop or self._ended)
            if self._stop:
                self._stop()
            thread.join()
            if self._dropped:
                self.summary["warnings"].append(
                    f"{self._dropped} frames were not read in time, and were dropped with their messages."
                )
        if self._failure:
            raise self._failure
        raise_failure(self.summary)

    def started(self, stop: Callable[[], None]) -> None:
        with self._changed:
            self._stop = stop
            self._changed.notify()

    def relay(self, frame: str) -> None:
        with self._changed:
            self._waiting.append(frame)
            self._waiting_bytes += len(frame)
            while self._waiting_bytes > _WAITING_BYTES and len(self._waiting) > 1:
                self._waiting_bytes -= len(self._waiting.popleft())
                self._dropped += 1
            self._changed.notify()

    def show(self, summary: Summary) -> None:
        self.summary = summary

    def _take(self) -> str | None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._ended)
            if not self._waiting:
                return None
            self._waiting_bytes -= len(self._waiting[0])
            return self._waiting.popleft()

    def _supervise(self) -> None:
        try:
            self.summary = supervise(self.config, self._job, self._roles, self)
        except Exception as error:  # the reader raises it
            self._failure = error
        finally:
            with self._changed:
                self._ended = True
                self._changed.notify()
