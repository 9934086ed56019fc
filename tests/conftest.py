import os
import signal
import tempfile

import pytest
from hypothesis import HealthCheck, settings

# The matrices are small: BLAS threads only fight the other test processes for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A shell ignores Ctrl-C in what it starts with `&`, and the tests' children would inherit that.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def own_temporary_folder(tmp_path_factory):
    """It takes the lock files that each virtual radio leaves, here and in every child."""
    tmp_path_factory.getbasetemp()  # which outlives the tests, so it must be chosen first
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("TMPDIR", folder)
        patch.setattr(tempfile, "tempdir", folder)
        yield


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="Fail if a test is skipped: CI has all that they need.")


def pytest_collection_modifyitems(items):
    """The tests of the page share slow runs. An idle process takes tests from the end, and would start those again."""
    items.sort(key=lambda item: not item.nodeid.startswith("tests/sdr/views/"))


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--no-skips") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nTests were skipped, which --no-skips forbids.", red=True)
        session.exitstatus = session.exitstatus or 1
