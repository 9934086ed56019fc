"""Tags with IDs on the live page and in the report. The tests share one run."""

import json
from types import SimpleNamespace

import pytest

from tests.sdr.views.printing import check_print, printed
from tests.sdr.views.support import (
    Viewed,
    is_in_sight,
    log_rows,
    new_page,
    open_report,
    plotted,
    tag_cells,
    wait_for,
    wait_for_text,
)

pytest.importorskip("bokeh")

SENSOR, LABEL, ABSENT = "e28011700000020f1a2b3c4d", "c0ffee01", "0badc0de"
CONFIG = {
    "tags": [
        {"code": 1, "message": "fixed"},
        {"id": SENSOR, "message": "21.5 C", "level_db": -28},
        {"id": LABEL, "level_db": -34},
    ],
}


@pytest.fixture(scope="module")
def run(browser, tmp_path_factory):
    (folder := tmp_path_factory.mktemp("shelf")).joinpath("lab.json").write_text(json.dumps(CONFIG))
    words = "run", "lab.json", "--seconds", "inf", "--report", "r.html"
    with Viewed(folder, *words) as viewed, new_page(browser) as page:
        page.goto(viewed.url)
        wait_for_text(page, "#tile-heard", "3 of 3")
        yield SimpleNamespace(folder=folder, viewed=viewed, page=page)


def send(page, text):
    page.fill("#command-text", text)
    page.press("#command-text", "Enter")


@pytest.mark.parametrize(("typed", "name"), [("0xC0:FF:EE:01", LABEL), ("2b3c4d", SENSOR)])
def test_a_tag_is_found_by_its_id_or_a_part_of_it(run, typed, name):
    run.page.fill("#find", typed)
    assert list(tag_cells(run.page)) == [name] and is_in_sight(run.page, name)
    run.page.fill("#find", "")


def test_ids_are_counted_and_a_tag_with_an_address_is_plotted(run):
    wait_for_text(run.page, "#legend-ids", "2, the last at")
    wait_for(run.page, lambda: plotted(run.page) == ["1", "…2b3c4d"])
    wait_for_text(run.page, "#weakest", LABEL)


def test_a_tag_with_an_id_has_a_slider(run):
    page = run.page
    page.fill(f"#level_db-{SENSOR}", "-22")
    wait_for(page, lambda: tag_cells(page)[SENSOR]["Level dB"] == pytest.approx(-22, abs=1.5))


def test_a_command_is_acknowledged_refused_or_left_waiting_and_the_report_says_which(run):
    page = run.page
    page.click(f"#tags tr[data-name='{LABEL}']")
    send(page, "x" * 33)
    page.locator("#command-refusal", has_text="1 to 32 bytes").wait_for()
    assert "400" in page.complaints.pop()
    send(page, "<b>led</b> on")
    wait_for(page, lambda: log_rows(page, "command-list") == [["✔ acknowledged", LABEL, "<b>led</b> on"]])
    assert page.inner_text("#command-refusal") == ""
    page.fill("#command-id", ABSENT)
    send(page, "hello")
    wait_for(page, lambda: log_rows(page, "command-list")[0] == ["waits for its tag", ABSENT, "hello"])

    (label,) = (tag for tag in run.viewed.stop()["tags"] if tag["id"] == LABEL)
    assert label["emulator"]["received"] == ["<b>led</b> on"]
    open_report(page, run.folder / "r.html")
    assert [row[0] for row in log_rows(page, "commands")] == ["✔ acknowledged", "waits for its tag"]
    assert tag_cells(page)[LABEL]["Commands acked"] == "1 of 1" and "2 of 2 read" in page.inner_text(".facts")
    with printed(page) as pdf:
        check_print(page, pdf)
        (wide,) = (sheet for sheet in pdf.pages if sheet.width > sheet.height)  # for the table's 14 columns
        assert wide.search(SENSOR) and wide.search("21.5 C")
