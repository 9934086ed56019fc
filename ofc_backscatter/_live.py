"""A live link's frames: the processes of `ofc run` or `ofc rx`, watched from a thread."""

import os
import tempfile
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Sequence
from typing import IO

from ofc_backscatter._sources import raise_failure
from sdr.base.control import ControlMessage
from sdr.base.errors import InputError, OfcError
from sdr.base.job import Job
from sdr.base.summary import Summary, combine, empty_summary
from sdr.config import Config
from sdr.config.sections.detectors import BUILT_IN
from sdr.nodes.supervisor import Observer, supervise
from sdr.pipeline.frames import Frame, decode_frame, encode_frame, without_blocks
from sdr.radio.virtual.launch import radios_for

_WAITING_BYTES = 64 << 20  # of frames that the reader has not taken


class _Backlog:
    """Encoded frames in order. Past a limit the oldest lose their blocks; those with messages or IDs wait on disk.

    Attributes:
        shed_frames: how many have lost their blocks.
    """

    def __init__(self) -> None:
        self.shed_frames = 0
        self._whole: deque[str] = deque()
        self._whole_bytes = 0
        self._spool: IO[bytes] | None = None
        self._spool_read = 0

    def __bool__(self) -> bool:
        return bool(self._spool or self._whole)

    def put(self, text: str) -> None:
        self._whole.append(text)
        self._whole_bytes += len(text)
        while self._whole_bytes > _WAITING_BYTES and len(self._whole) > 1:
            if (oldest := decode_frame(self._whole[0])).timed_messages or oldest.ids:
                self._keep_on_disk(encode_frame(without_blocks(oldest)))
            self._take_whole()
            self.shed_frames += 1

    def take(self) -> str:
        if self._spool is None:
            return self._take_whole()
        self._spool.seek(self._spool_read)
        line = self._spool.readline()
        self._spool_read += len(line)
        if not self._spool.read(1):
            self.close()
        return line.decode()

    def close(self) -> None:
        if self._spool:
            self._spool.close()
        self._spool, self._spool_read = None, 0

    def _take_whole(self) -> str:
        self._whole_bytes -= len(self._whole[0])
        return self._whole.popleft()

    def _keep_on_disk(self, text: str) -> None:
        try:
            self._spool = self._spool or tempfile.TemporaryFile()  # noqa: SIM115
            self._spool.seek(0, os.SEEK_END)
            self._spool.write(text.encode() + b"\n")
            self._spool.flush()
        except OSError as error:
            raise OfcError(
                f"Cannot keep the messages that the loop has not read: {error.strerror}. Read faster, or set TMPDIR."
            ) from error


class LiveLink(Observer):
    """The link never waits for its reader: a radio could not, and a node that stalls is taken for dead.

    Attributes:
        summary: the receiver's latest, and in the end the whole run's.
    """

    def __init__(self, config: Config, job: Job, roles: Sequence[str], virtual: bool = False) -> None:
        if (kind := config.detector.kind) not in BUILT_IN and ":" not in kind:
            raise InputError(
                f"detector.kind: {kind} is registered in this process only, and a live receiver runs in another. "
                "Give it as module:Name."
            )
        self.config, self._job, self._roles = config, job, roles
        self._radios = radios_for(config, virtual)
        self._early: list[ControlMessage] = []  # posted before the nodes had started
        self._post: Callable[[ControlMessage], None] = self._early.append
        self.summary = empty_summary()
        self._changed = threading.Condition()
        self._backlog = _Backlog()
        self._stop: Callable[[], None] | None = None
        self._ended = False
        self._failure: Exception | None = None

    def frames(self) -> Generator[Frame, None, None]:
        thread = threading.Thread(target=self._supervise, daemon=True)
        thread.start()
        try:
            warned = False
            while (text := self._take()) is not None:
                if self._backlog.shed_frames and not warned:
                    warned = True
                    warnings.warn("The loop is too slow for the live link, so only messages are kept.", stacklevel=3)
                yield decode_frame(text)
        finally:
            with self._changed:
                self._changed.wait_for(lambda: self._stop or self._ended)
            if self._stop:
                self._stop()
            thread.join()
            self._backlog.close()
            if shed := self._backlog.shed_frames:
                warning = f"{shed} frames were not read in time. Their blocks were dropped, and their messages kept."
                self.summary = combine(self.summary, {"warnings": [warning]})
        if self._failure:
            raise self._failure
        raise_failure(self.summary)

    def post(self, message: ControlMessage) -> None:
        with self._changed:
            if self._ended:
                raise OfcError("The link has ended, so nothing can be sent or changed.")
            self._post(message)

    def listening(self, post: Callable[[ControlMessage], None]) -> None:
        with self._changed:
            self._post = post
            for message in self._early:
                post(message)

    def started(self, stop: Callable[[], None]) -> None:
        with self._changed:
            self._stop = stop
            self._changed.notify()

    def relay(self, frame: str) -> None:
        with self._changed:
            self._backlog.put(frame)
            self._changed.notify()

    def show(self, summary: Summary) -> None:
        self.summary = summary

    def _take(self) -> str | None:
        with self._changed:
            self._changed.wait_for(lambda: self._backlog or self._ended)
            return self._backlog.take() if self._backlog else None

    def _supervise(self) -> None:
        try:
            with self._radios as config:
                self.summary = supervise(config, self._job, self._roles, self)
        except Exception as error:  # the reader raises it
            self._failure = error
        finally:
            with self._changed:
                self._ended = True
                self._changed.notify()
