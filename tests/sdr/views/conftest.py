import shutil

import pytest

from tests.sdr.cli.conftest import ofc  # noqa: F401
from tests.sdr.support import PATIENCE_S


@pytest.fixture(scope="module")
def browser():
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("there is no chromium on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])


@pytest.fixture
def page(browser):
    """It lists what it fetched under `fetched`, and its console's errors and warnings under `complaints`."""
    page = browser.new_page(viewport={"width": 1366, "height": 768})
    page.set_default_timeout(1e3 * PATIENCE_S)
    page.fetched, page.complaints = [], []
    page.on("request", lambda request: page.fetched.append(request.url))
    page.on("pageerror", lambda error: page.complaints.append(str(error)))
    page.on("console", lambda line: line.type in ("error", "warning") and page.complaints.append(line.text))
    yield page
    page.close()
