"""A real scheduler and worker, in this process, and what can go wrong between them."""

import importlib
import threading
import time
from concurrent.futures import Future
from functools import partial

import pytest
from distributed import LocalCluster
from distributed.versions import get_versions

from sdr.base.errors import InputError, OfcError
from sdr.experiments import cluster
from tests.sdr.support import PATIENCE_S


@pytest.fixture(scope="module")
def dask():
    with LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as local:
        yield local


class OnArrival:
    """Unpickling it makes a call."""

    def __init__(self, function, *arguments):
        self._call = function, arguments

    def __reduce__(self):
        return self._call


def time_out():
    raise TimeoutError("the disk is slow")


def results(dask, task):
    outcome = Future()

    def run(client):
        try:
            outcome.set_result(dict(cluster.run_on_cluster({"only": task}, client)))
        except Exception as error:
            outcome.set_exception(error)

    with cluster.connect(dask.scheduler_address) as client:
        threading.Thread(target=run, args=(client,), daemon=True).start()
        return outcome.result(PATIENCE_S)


def test_a_result_that_is_slow_to_fetch_arrives(dask):
    assert results(dask, partial(OnArrival, time.sleep, 1.1)) == {"only": None}


def test_a_task_that_times_out_is_a_failure_of_the_run(dask):
    with pytest.raises(OfcError, match="failed in a run, with TimeoutError: the disk is slow"):
        results(dask, time_out)


def test_a_worker_that_lacks_the_package_is_named(dask):
    with pytest.raises(
        OfcError, match=r"worker on .* cannot load ofc-backscatter .*'absent'.* Install ofc-backscatter"
    ):
        results(dask, OnArrival(importlib.import_module, "absent"))


def test_a_worker_with_another_release_is_named(dask, monkeypatch):
    monkeypatch.setattr(cluster, "software_version", lambda: "99.0")
    with pytest.raises(OfcError, match=r"worker on .* has ofc-backscatter .* Install ofc-backscatter 99.0"):
        results(dask, int)


@pytest.mark.parametrize(("peer", "package"), [("scheduler", "distributed"), ("worker", "dask"), ("worker", "python")])
def test_other_versions_of_dask_or_python_are_named(dask, peer, package, monkeypatch):
    theirs = get_versions()
    theirs["packages"][package] = "2.7"
    server = dask.scheduler if peer == "scheduler" else dask.workers[0]
    monkeypatch.setitem(server.handlers, "versions", lambda **_: theirs)
    with pytest.raises(InputError, match=f"(?i)Dask {peer}.* has {package} '2.7'.* same version of {package}"):
        results(dask, int)
