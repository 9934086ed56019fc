"""The page and the report of a crowd. One simulated link feeds one page, which the tests share after it has ended."""

import re
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from dsp.waveform.address import Address
from sdr.base import compiling
from sdr.base.tag_summary import name_of
from sdr.config import build, load_config
from sdr.offline.simulate import simulate
from sdr.views.drawing.header import Title
from sdr.views.feed import Sender
from sdr.views.history import History
from sdr.views.launch import PageServer
from sdr.views.probe import Probe
from sdr.views.report import report_html
from tests.sdr.views.printing import check_print, printed
from tests.sdr.views.support import is_in_sight, new_page, open_report, plotted, tag_cells, wait_for

pytest.importorskip("bokeh")

COPIES = 17  # of the 60 tags
SECONDS = 0.7


@pytest.fixture(scope="module")
def sixty():
    """`crowd-60`, in which every message is a new one."""
    settings = load_config("crowd-60").as_source()
    settings["crowds"][0] |= {"message": None, "messages": ["a", "b", "c", "d", "e"]}
    config, snapshots = load_config(settings), []
    summary = simulate(config, SECONDS, listeners=[Probe(take=snapshots.append, summarises=True)])
    return SimpleNamespace(config=config, snapshots=snapshots, summary=summary)


def copies_of(summary):
    """On further codes, each copy a little weaker. To simulate 1,020 tags would take too long."""
    tags = [
        tag
        | {"code": tag["code"] + 16 * copy, "mean_level_db": tag["mean_level_db"] and tag["mean_level_db"] - copy / 10}
        for copy in range(COPIES)
        for tag in summary["tags"]
    ]
    return summary | {"tags": tags}


@pytest.fixture(scope="module")
def thousand(browser, sixty):
    summary = copies_of(sixty.summary)
    orders = {"config": sixty.config.to_dict(), "title": ("crowd", "now"), "steers": False}
    with closing(PageServer(orders | {"history": {"window_s": SECONDS}})) as server, new_page(browser) as page:
        url, feed = server.wait_for_addresses()
        server.show_notice(compiling.NOTICE)
        page.goto(url)
        page.locator("#notices", has_text="Compiling").wait_for()
        first_state = page.inner_text("#state")
        with closing(Sender(feed, pytest.fail)) as sender:
            for snapshot in sixty.snapshots:
                tiled = {name: np.tile(getattr(snapshot, name), COPIES) for name in ("keyed", "tag_sums")}
                sender.send(replace(snapshot, tag_names=[*map(name_of, summary["tags"])], summary=None, **tiled))
            wait_for(page, f"plots.get('levels').sources[1].data.x.at(-1) > {SECONDS - 0.05}")
        server.show_last(summary)
        page.locator("#state", has_text="Finished").wait_for()
        server.close()
        levels_db = {name_of(tag): tag["mean_level_db"] for tag in summary["tags"]}
        yield SimpleNamespace(page=page, first_state=first_state, levels_db=levels_db)


@pytest.fixture
def crowd(thousand):
    for field in ("#find", "#chosen"):
        thousand.page.fill(field, "")
    yield thousand.page
    assert thousand.page.complaints == []


def test_it_says_when_it_is_compiling(thousand):
    assert thousand.first_state == "■ Compiling" and "Compiling" not in thousand.page.inner_text("#notices")


def test_one_click_shows_and_plots_the_weakest(crowd, thousand):
    weakest = min(thousand.levels_db, key=thousand.levels_db.get)
    assert not is_in_sight(crowd, weakest)
    crowd.click("#weakest")
    assert is_in_sight(crowd, weakest) and weakest in plotted(crowd)
    assert crowd.locator("tr.weakest td:first-child").all_inner_texts() == [weakest]


@pytest.mark.parametrize("field", ["#chosen", "#find"])
@pytest.mark.parametrize(("typed", "name"), [("5@-3", "5@-3"), ("261@+3", "261@3"), ("15@1", "15")])
def test_a_typed_address_is_in_sight(crowd, field, typed, name):
    crowd.fill(field, typed)
    assert is_in_sight(crowd, name) and (field == "#find" or plotted(crowd) == [name])


def test_the_table_sorts_filters_and_keeps_its_headings_over_the_window_s_width(crowd, thousand):
    levels_db = sorted(round(level_db, 1) for level_db in thousand.levels_db.values())
    for wanted in (levels_db, levels_db[::-1]):
        crowd.click("#tags th:has-text('Level dB')")
        shown = [tag["Level dB"] for tag in tag_cells(crowd).values()]
        assert 10 < len(shown) < 100 and shown == wanted[: len(shown)]  # the rest is not in the document
    crowd.evaluate("byId('tags').scrollTop = 1e6")
    wait_for(crowd, lambda: is_in_sight(crowd, min(thousand.levels_db, key=thousand.levels_db.get)))
    heading, box = crowd.locator("#tags th").first.bounding_box(), crowd.locator("#tags").bounding_box()
    assert heading["y"] == pytest.approx(box["y"], abs=1) and box["width"] > 0.95 * crowd.viewport_size["width"]
    crowd.click("#tags th:has-text('Code')")
    assert list(tag_cells(crowd))[:5] == [Address(*each).name for each in ((1, -3), (1, -1), (1, 1), (1, 3), (2, -3))]
    crowd.fill("#find", "@-3")
    assert crowd.inner_text("#tag-count") == "255 of 1,020" and all("@-3" in name for name in tag_cells(crowd))


def test_the_map_s_colours_tell_a_crowd_s_tags_apart(crowd):
    cells = np.array(crowd.evaluate("[...plots.get('codes').sources[0].data.cells[0]]"))
    low, high = np.percentile(cells[cells > 1], [5, 95])
    assert high - low > 80 and (cells == 255).mean() < 0.01


def test_each_of_six_equal_tags_has_marks_that_no_other_hides(crowd):
    crowd.fill("#chosen", "5 21 37 53 69 85")  # copies of one
    points = crowd.evaluate("plots.get('statistic').sources.at(-1).data")
    on_top = {(x, y): colour for x, y, colour in zip(points["x"], points["y"], points["colour"], strict=True)}
    assert len(set(on_top.values())) == 6 and len(set(points["shape"])) == 6


def test_the_report_counts_what_it_leaves_out_and_prints_on_few_sheets(sixty, page, tmp_path):
    history = History(build.waveform(sixty.config))
    for snapshot in sixty.snapshots[:1] + sixty.snapshots[2:]:  # a live run's feed may drop one
        history.add(snapshot)
    (tmp_path / "r.html").write_bytes(report_html(Title("crowd", "now"), history, sixty.summary, sixty.config, {}))
    open_report(page, tmp_path / "r.html")
    left_out = int(re.match(r"([\d,]+) earlier", page.inner_text("#messages .left-out"))[1].replace(",", ""))
    delivered = sum(tag["delivered_packets"] for tag in sixty.summary["tags"])
    assert left_out + page.locator("#messages tbody tr").count() == delivered > 400
    assert (
        sum(int(count or 1) for count in re.findall(r"(?:(\d+) tags|tag \S+) arrived", page.inner_text("#events")))
        == 60
    )
    weakest = name_of(min(sixty.summary["tags"], key=lambda tag: tag["mean_level_db"]))
    assert page.inner_text("#notices a") == page.inner_text("tr#weakest td") == weakest and weakest in plotted(page)
    with printed(page) as pdf:
        check_print(page, pdf)
        assert len(pdf.pages) <= 7 and "delivered_packets" not in "".join(sheet.extract_text() for sheet in pdf.pages)
