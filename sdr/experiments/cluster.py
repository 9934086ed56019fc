"""Runs independent tasks on a Dask cluster, and yields each result as it comes."""

import asyncio
import logging
import pickle
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeVar

from sdr.base.errors import InputError, OfcError, install_command
from sdr.experiments.files import software_version

if TYPE_CHECKING:
    from distributed import Client, Future

Key = TypeVar("Key")
Result = TypeVar("Result")
Outcome = tuple[str | None, Any]  # (what went wrong, the result)

CONNECT_TIMEOUT_S = 10.0
NO_WORKER_TIMEOUT_S = 60.0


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
        with ThreadPoolExecutor(1) as apart:  # a notebook's thread already runs an event loop
            _check_versions(apart.submit(asyncio.run, _greet(address)).result())
        client = Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except InputError:
        raise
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


async def _greet(address: str) -> dict[str, Any]:
    """What the scheduler and each worker have installed.

    A Client that fails to start can hang at exit and print a traceback, so the address is tried without one.
    """
    from distributed.core import rpc

    async with rpc(address, timeout=CONNECT_TIMEOUT_S) as peer:
        identity = await asyncio.wait_for(peer.identity(), CONNECT_TIMEOUT_S)
        if identity.get("type") != "Scheduler":
            raise ValueError("it is another part of a cluster")
        versions = {"scheduler": await asyncio.wait_for(peer.versions(), CONNECT_TIMEOUT_S)}
        with suppress(TimeoutError):  # a worker that is gone or busy must not stop the others
            asked = peer.broadcast(msg={"op": "versions"}, on_error="ignore")
            workers = await asyncio.wait_for(asked, CONNECT_TIMEOUT_S)
            versions |= {f"worker {name}": theirs for name, theirs in workers.items()}
    return versions


def _check_versions(peers: Mapping[str, Any]) -> None:
    """Dask's messages change from release to release, and its pickled code from one Python to the next."""
    from distributed.versions import get_versions

    def essentials(versions: Mapping[str, Any]) -> dict[str, str]:
        packages = versions["packages"]
        python = ".".join(str(packages.get("python")).split(".")[:2])
        return {"Python": python} | {name: str(packages.get(name)) for name in ("dask", "distributed")}

    ours = essentials(get_versions())
    for peer, versions in peers.items():
        for name, theirs in essentials(versions).items():
            if theirs != ours[name]:
                raise InputError(
                    f"The Dask {peer} has {name} {theirs!r}, and this machine has {ours[name]}. "
                    f"Install the same version of {name} on all of them."
                )


def run_on_cluster(
    tasks: Mapping[Key, Callable[[], Result]], client: "Client"
) -> Generator[tuple[Key, Result], None, None]:
    """Dask gives the tasks of a worker that dies to the others."""
    run = _runner(software_version())
    fetched: queue.SimpleQueue[tuple[Key, Outcome]] = queue.SimpleQueue()

    def fetch(key: Key, future: "Future") -> None:
        """In a thread, since it waits for as long as a lost result takes to be made again."""
        try:
            fetched.put((key, future.result()))
        except BaseException as error:  # a cancellation is no Exception
            fetched.put((key, (_cluster_failure(error), None)))

    try:
        running = {client.submit(run, pickle.dumps(task), pure=False): key for key, task in tasks.items()}
        owed, staffed_at = len(running), time.monotonic()
        while owed:
            time.sleep(0.1)  # Dask's own wait would never end on a cluster that has lost its workers
            for future in [future for future in running if future.done()]:
                threading.Thread(target=fetch, args=(running.pop(future), future), daemon=True).start()
            while not fetched.empty():
                key, (problem, result) = fetched.get()
                if problem:
                    raise OfcError(problem)
                owed -= 1
                yield key, result
            if client.nthreads():
                staffed_at = time.monotonic()
            elif owed and time.monotonic() - staffed_at > NO_WORKER_TIMEOUT_S:
                raise OfcError(
                    f"The Dask scheduler has had no worker for {NO_WORKER_TIMEOUT_S:g} s. "
                    "Start some with `dask worker ADDRESS`, then run the command again."
                )
    except OfcError:
        raise
    except (OSError, CancelledError, RuntimeError) as error:
        raise OfcError(_cluster_failure(error)) from error


def _cluster_failure(error: BaseException) -> str:
    reason = str(error).strip().partition("\n")[0] or type(error).__name__
    return f"The Dask cluster failed: {reason.rstrip('.')}. See its scheduler's log, then run the command again."


def _runner(version: str) -> Callable[[bytes], Outcome]:
    """A nested function travels as code, so it runs on a worker that lacks this package, and can say so."""

    def run(pickled: bytes) -> Any:
        import pickle
        import socket
        from importlib import metadata

        worker = f"The Dask worker on {socket.gethostname()}"
        remedy = f"Install ofc-backscatter {version} where each worker runs, and start them again."
        try:
            if (theirs := metadata.version("ofc-backscatter")) != version:
                return f"{worker} has ofc-backscatter {theirs}. {remedy}", None
            task = pickle.loads(pickled)
        except ImportError as error:
            return f"{worker} cannot load ofc-backscatter ({error}). {remedy}", None
        try:
            return None, task()
        except Exception as error:
            return f"{worker} failed in a run, with {type(error).__name__}: {error}", None

    return run
