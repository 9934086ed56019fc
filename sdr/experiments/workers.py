"""Runs independent tasks on the local cores or on a Dask cluster, and yields each result as it comes."""

import asyncio
import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import CancelledError, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, Any, TypeVar

from sdr.base.errors import InputError, OfcError, install_command
from sdr.experiments.files import software_version

if TYPE_CHECKING:
    from distributed import Client

Key = TypeVar("Key")
Result = TypeVar("Result")

CONNECT_TIMEOUT_S = 10.0
NO_WORKER_TIMEOUT_S = 60.0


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


@contextmanager
def connect(address: str) -> Iterator["Client"]:
    """A client of the Dask scheduler at `address`."""
    if not address.strip():
        raise InputError("--scheduler is empty. Give the scheduler's address, as in tcp://HOST:8786.")
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(f"--scheduler needs Dask. Install it with: {install_command('cluster')}") from error
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # it logs tracebacks for what we report ourselves
    try:
        asyncio.run(_greet(address))
        client = Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r}. Start one with `dask scheduler`, and give the address "
            "that it prints, as in tcp://HOST:8786."
        ) from error
    try:
        yield client
    finally:
        with suppress(OSError):
            client.close()


async def _greet(address: str) -> None:
    """A Client that fails to start can hang at exit and print a traceback, so the address is tried without one."""
    from distributed.core import rpc

    async with rpc(address, timeout=CONNECT_TIMEOUT_S) as peer:
        identity = await asyncio.wait_for(peer.identity(), CONNECT_TIMEOUT_S)
    if identity.get("type") != "Scheduler":
        raise ValueError("it is another part of a cluster")


def run_on_cluster(
    tasks: Mapping[Key, Callable[[], Result]], client: "Client"
) -> Generator[tuple[Key, Result], None, None]:
    """Dask gives the tasks of a worker that dies to the others."""
    import distributed

    version = software_version()
    try:
        keys = {client.submit(_with_version, version, task, pure=False): key for key, task in tasks.items()}
        staffed_at = time.monotonic()
        while keys:
            time.sleep(0.1)  # Dask's own wait would never end on a cluster that has lost its workers
            if client.nthreads():
                staffed_at = time.monotonic()
            elif time.monotonic() - staffed_at > NO_WORKER_TIMEOUT_S:
                raise OfcError(
                    f"The Dask scheduler has had no worker for {NO_WORKER_TIMEOUT_S:g} s. "
                    "Start some with `dask worker ADDRESS`, then run the command again."
                )
            for future in [future for future in keys if future.done()]:
                with suppress(TimeoutError):  # its worker died after it finished, so it is being run again
                    result = future.result(timeout=1)
                    yield keys.pop(future), result
    except OfcError:
        raise
    except (OSError, CancelledError, RuntimeError, ImportError, distributed.KilledWorker) as error:
        reason = str(error).strip().partition("\n")[0] or type(error).__name__
        raise OfcError(
            f"The Dask cluster failed: {reason} Check that the scheduler runs, and that it and every worker have "
            f"ofc-backscatter {version}. Then run the command again."
        ) from error


def _with_version(version: str, task: Callable[[], Any]) -> Any:
    if software_version() != version:
        raise OfcError(f"A Dask worker has ofc-backscatter {software_version()}. Install {version} on every worker.")
    return task()
