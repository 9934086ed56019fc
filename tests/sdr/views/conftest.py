import shutil

import pytest

from tests.sdr.cli.conftest import ofc  # noqa: F401
from tests.sdr.views.support import new_page


@pytest.fixture(scope="package")
def browser():
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("there is no chromium on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])


@pytest.fixture
def page(browser):
    with new_page(browser) as page:
        yield page
