"""Runs independent tasks on the local cores, and yields each result as it comes."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import TypeVar

from sdr.base.errors import OfcError
from sdr.base.system import MAX_WORKERS, local_cores, signals_held

Key = TypeVar("Key")
Result = TypeVar("Result")
_STEP_S = 0.5  # on Windows, Ctrl-C does not end a wait


def run_locally(
    tasks: Mapping[Key, Callable[[], Result]], workers: int | None = None
) -> Generator[tuple[Key, Result], None, None]:
    """With one worker, the tasks run in this process and in order. Close the generator to end the workers."""
    workers = min(workers or local_cores(), len(tasks), MAX_WORKERS)
    if workers <= 1:
        yield from ((key, task()) for key, task in tasks.items())
        return
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores
    context = multiprocessing.get_context("spawn")
    lifeline, held_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(workers, context, initializer=_end_with_parent, initargs=(lifeline,))
    try:
        with signals_held([signal.SIGINT]):  # so Ctrl-C reaches only the parent, even while the workers start
            keys = {pool.submit(task): key for key, task in tasks.items()}
        while keys:
            for future in wait(keys, _STEP_S, FIRST_COMPLETED).done:
                yield keys.pop(future), future.result()
    except BrokenProcessPool as error:
        raise OfcError(
            "A worker process died, perhaps for lack of memory. Run the command again, with fewer --workers."
        ) from error
    finally:
        held_end.close()
        pool.shutdown(cancel_futures=True)
        lifeline.close()


def _end_with_parent(lifeline: Connection) -> None:
    """The pipe closes when the parent is done with us, however it ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
