"""Runs independent tasks on the local cores, and yields each result as it comes."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import TypeVar

from sdr.base.errors import OfcError

Key = TypeVar("Key")
Result = TypeVar("Result")


def local_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(
    tasks: Mapping[Key, Callable[[], Result]], workers: int | None = None
) -> Generator[tuple[Key, Result], None, None]:
    """With one worker, the tasks run in this process and in order. Close the generator to end the workers."""
    workers = min(workers or local_cores(), len(tasks))
    if workers <= 1:
        yield from ((key, task()) for key, task in tasks.items())
        return
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores
    context = multiprocessing.get_context("spawn")
    lifeline, held_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(workers, context, initializer=_end_with_parent, initargs=(lifeline,))
    try:
        with _ctrl_c_blocked():
            keys = {pool.submit(task): key for key, task in tasks.items()}
        for future in as_completed(keys):
            yield keys[future], future.result()
    except BrokenProcessPool as error:
        raise OfcError(
            "A worker process died, perhaps for lack of memory. Run the command again, with fewer --workers."
        ) from error
    finally:
        held_end.close()
        pool.shutdown(cancel_futures=True)
        lifeline.close()


@contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    """Workers inherit the block, so Ctrl-C reaches only the parent, even while they start."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _end_with_parent(lifeline: Connection) -> None:
    """The pipe closes when the parent is done with us, however it ends."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
