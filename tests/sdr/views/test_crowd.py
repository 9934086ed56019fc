"""The page and the report of a crowd. One simulated link feeds one page, which the tests share after it has ended."""

import re
from contextlib import closing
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
from tests.sdr.views.support import is_in_sight, new_page, open_report, plotted, tag_cells, wait_for, wait_for_text

pytest.importorskip("bokeh")

SECONDS = 2.45  # a message takes 1.7 s, and news of the tags comes after 2 s


def observed(config, seconds):
    snapshots = []
    summary = simulate(config, seconds, listeners=[Probe(take=snapshots.append, summarises=True)])
    return SimpleNamespace(config=config, snapshots=snapshots, summary=summary)


def open_report_of(page, link, snapshots, path):
    history = History(build.waveform(link.config))
    for snapshot in snapshots:
        history.add(snapshot)
    path.write_bytes(report_html(Title("crowd", "now"), history, link.summary, link.config, {}))
    open_report(page, path)


@pytest.fixture(scope="module")
def thousand(browser):
    """`crowd-1020`, whose one summary before the end comes before any tag is heard."""
    link = observed(load_config("crowd-1020"), SECONDS)
    assert not any(snapshot.summary for snapshot in link.snapshots[1:-1])
    orders = {"config": link.config.to_dict(), "title": ("crowd", "now"), "steers": False}
    with closing(PageServer(orders | {"history": {"window_s": SECONDS}})) as server, new_page(browser) as page:
        url, feed = server.wait_for_addresses()
        server.show_notice(compiling.NOTICE)
        page.goto(url)
        page.locator("#notices", has_text="Compiling").wait_for()
        link.page, link.first_state = page, page.inner_text("#state")
        with closing(Sender(feed, pytest.fail)) as sender:
            for snapshot in link.snapshots[:-1]:
                sender.send(snapshot)
            wait_for_text(page, "#tile-heard", "1,020 of 1,020")
        link.live_tags, link.live_frames = tag_cells(page), int(page.inner_text("#tile-frames"))
        server.show_last(link.summary)
        page.locator("#state", has_text="Finished").wait_for()
        server.close()
        link.levels_db = {name_of(tag): tag["mean_level_db"] for tag in link.summary["tags"]}
        yield link


@pytest.fixture
def crowd(thousand):
    for field in ("#find", "#chosen"):
        thousand.page.fill(field, "")
    yield thousand.page
    assert thousand.page.complaints == []


def test_it_says_when_it_is_compiling(thousand):
    assert thousand.first_state == "■ Compiling" and "Compiling" not in thousand.page.inner_text("#notices")


def test_the_table_and_the_tiles_move_on_between_a_crowd_s_summaries(thousand):
    assert thousand.live_frames > 0.8 * thousand.summary["frames"] and len(thousand.live_tags) > 10
    for name, cells in thousand.live_tags.items():
        assert cells["Level dB"] == pytest.approx(thousand.levels_db[name], abs=1.5)
        assert cells["Messages"] == 1 and cells["Last message"] in (name, float(name.partition("@")[0]))


def test_one_click_shows_and_plots_the_weakest(crowd, thousand):
    weakest = min(thousand.levels_db, key=thousand.levels_db.get)
    assert not is_in_sight(crowd, weakest)
    crowd.click("#weakest")
    assert is_in_sight(crowd, weakest) and weakest in plotted(crowd)
    assert crowd.locator("tr.weakest td:first-child").all_inner_texts() == [weakest]


@pytest.mark.parametrize("field", ["#chosen", "#find"])
@pytest.mark.parametrize(("typed", "name"), [("5@-3", "5@-3"), ("255@+3", "255@3"), ("15@1", "15")])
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


def test_each_of_six_equal_tags_has_marks_that_no_other_hides(crowd, thousand):
    crowd.fill("#chosen", " ".join(sorted(thousand.levels_db, key=thousand.levels_db.get)[500:506]))
    points = crowd.evaluate("plots.get('statistic').sources.at(-1).data")
    on_top = dict(zip(points["x"], points["colour"], strict=True))  # the last that is drawn at each time
    assert len(set(on_top.values())) == 6 and len(set(points["shape"])) == 6


def test_the_report_counts_what_it_leaves_out(thousand, page, tmp_path):
    lost = next(each for each in thousand.snapshots if any(entry.kind == "message" for entry in each.events))
    snapshots = [each for each in thousand.snapshots if each is not lost]
    open_report_of(page, thousand, snapshots, tmp_path / "r.html")  # as a live run's feed may drop one
    left_out = int(re.match(r"([\d,]+) earlier", page.inner_text("#messages .left-out"))[1].replace(",", ""))
    assert left_out >= 720 and left_out + page.locator("#messages tbody tr").count() == 1020


def test_the_report_of_sixty_names_the_weakest_and_prints_on_few_sheets(page, tmp_path):
    settings = load_config("crowd-60").as_source()
    settings["crowds"][0] |= {"message": None, "messages": ["a", "b", "c", "d", "e"]}  # which fill the list
    link = observed(load_config(settings), 0.6)
    open_report_of(page, link, link.snapshots, tmp_path / "r.html")
    arrivals = re.findall(r"(?:(\d+) tags|tag \S+) arrived", page.inner_text("#events"))
    assert sum(int(count or 1) for count in arrivals) == 60 and page.locator("#messages tbody tr").count() == 300
    weakest = name_of(min(link.summary["tags"], key=lambda tag: tag["mean_level_db"]))
    assert page.inner_text("#notices a") == page.inner_text("tr#weakest td") == weakest and weakest in plotted(page)
    with printed(page) as pdf:
        words = check_print(page, pdf)
        assert len(pdf.pages) <= 7 and not any("delivered_packets" in word for word in words)
