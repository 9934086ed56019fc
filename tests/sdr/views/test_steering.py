"""A user at the live page, in a real Chromium. The tests share one run, and each leaves the link as it found it."""

import json
import math
import re
import signal
from contextlib import ExitStack
from importlib.metadata import version
from types import SimpleNamespace

import pytest
import yaml

from sdr.config import load_config
from sdr.views.drawing.panels import PANELS
from tests.sdr.views.support import (
    HOSTILE,
    Viewed,
    log_rows,
    new_page,
    open_report,
    plotted,
    tag_cells,
    wait_for,
    wait_for_text,
    zoom_in,
)

pytest.importorskip("bokeh")

KEYED = {"code": 12, "subcarrier_shift": -1, "modulation": "qpsk", "message": "hi"}
TAGS = [{"code": 1, "message": HOSTILE}, {"code": 2}, {"code": 3, "message": "door closed"}, {"code": 4}, {"code": 5}]
TAGS += [{"code": 6, "alpha": 0.031}, {"code": 9}, KEYED]
CONFIG = {"tags": TAGS, "waveform": {"fft_size": 32}}
PLOTS = len(PANELS) - 1  # with no downlink, no IDs are read
CLIPPED = """[...document.querySelectorAll("#tags td")]
  .filter((cell) => cell.scrollWidth > cell.clientWidth).map((cell) => cell.textContent)"""
ALL_HEARD = f"{len(TAGS)} of {len(TAGS)}"


@pytest.fixture(scope="module")
def runs(browser, tmp_path_factory):
    """Gives the run that is going on, or else starts one."""
    started = []

    def current():
        if not started or started[-1].viewed.process.returncode is not None:
            (folder := tmp_path_factory.mktemp("run")).joinpath("lab.json").write_text(json.dumps(CONFIG))
            words = "--set", "seed=2", "--seconds", "3600", "--record", "x.sigmf-meta", "--report", "live.html"
            viewed, page = stack.enter_context(Viewed(folder, "run", "lab.json", *words)), new_page(browser)
            stack.enter_context(page).goto(viewed.url)
            started.append(SimpleNamespace(folder=folder, viewed=viewed, page=page))
        return started[-1]

    with ExitStack() as stack:
        yield current


@pytest.fixture
def live(runs):
    page = runs().page
    wait_for(page, lambda: page.locator("#tile-heard").all_inner_texts() == [ALL_HEARD])
    page.fill("#chosen", "")
    yield page
    assert page.complaints == []


def wait_for_tile(page, name, wanted):
    wait_for(page, f"Math.abs(parseFloat(byId('tile-{name}').textContent) - ({wanted})) < 1")


def wait_for_plotted(page, names):
    wait_for(page, lambda: plotted(page) == plotted(page, "phase") == names.split())


def signal_s(page):
    return page.evaluate("plots.get('levels').sources[1].data.x.at(-1)")


def test_every_plot_moves_and_says_what_it_shows_and_what_is_good(live):
    pixels = (
        "Object.fromEntries([...plots].slice(1).map(([name, plot]) => [name, plot.view.export().canvas.toDataURL()]))"
    )
    live.evaluate(f"window.before = {pixels}")
    helps = live.locator("figure .help:visible").all_inner_texts()
    assert len(set(helps)) == PLOTS and all(re.fullmatch(r".{20,}\. Good: .{10,}", line) for line in helps)
    wait_for(live, f"Object.entries({pixels}).every(([name, picture]) => picture !== before[name])")


def test_the_title_tells_the_run_from_others(live):
    what = "lab.json, seed=2, x.sigmf-meta, loopback, emulated"
    assert re.fullmatch(what + r" · \d{4}-\d\d-\d\d \d\d:\d\d:\d\d [-+]\d{4}", live.title())
    assert live.inner_text("h1") == what


def test_the_tags_recent_figures_follow_their_levels_beside_their_totals(live):
    """An on/off tag and a phase-keyed one fade together, since "now" takes 2 s to follow."""

    def keyed(title):
        return tag_cells(live)["12@-1"][title]

    def move(on_off_db, keyed_db, follows):
        live.fill("[id='level_db-12@-1']", str(keyed_db))
        live.fill("#level_db-2", str(on_off_db))
        moved_s = signal_s(live)  # a busy browser takes seconds to get to the slider
        wait_for(live, lambda: follows(tag_cells(live)["2"]["Misses now"]))
        assert signal_s(live) - moved_s < 6

    live.fill("#chosen", "2 12@-1")
    assert keyed("Misses total") == keyed("Alarms total") == tag_cells(live)["2"]["BER total"] == "-"
    move(-70, -46, lambda misses: misses > 0.95)  # so faint a keyed tag is present only while some packets pass
    snr_db = -46 + 30 + 10 * math.log10(16 * 16)  # despreading gains the chips times the subcarriers
    wait_for(live, lambda: keyed("SNR dB") == pytest.approx(snr_db, abs=2) and keyed("BER now") > 0.005)
    assert keyed("BER total") < keyed("BER now") < 0.15
    move(-25, -25, lambda misses: misses == 0)
    tags = tag_cells(live)
    assert 0.02 < tags["2"]["Misses total"] < 0.9 and tags["3"]["Misses total"] < 0.02
    assert tags["2"]["Level dB"] == pytest.approx(-25, abs=1.5)
    assert live.inner_text("#tile-misses").endswith(" now") and live.inner_text("#under-misses").endswith(" total")
    live.locator("#events td", has_text="level_db = -25 for code 12@-1").first.wait_for()


def test_the_slider_of_a_tag_that_is_given_by_alpha_reads_its_level(live):
    level_db = float(live.inner_text("#level_db-6 + output").removesuffix(" dB"))
    assert level_db == pytest.approx(20 * math.log10(0.031 * 0.9), abs=0.1)  # four steps put 0.9 into the sideband
    assert float(live.input_value("#level_db-6")) == round(level_db)
    wait_for(live, lambda: tag_cells(live)["6"]["Level dB"] == pytest.approx(level_db, abs=1.5))
    wait_for(live, lambda: live.inner_text("#slider-remark") == "")  # here the SNR measures what its slider says


def test_a_drag_is_one_line_of_the_events(live):
    def lines():
        return [words for _, words in log_rows(live, "events") if words.endswith("for code 5") or "code 5," in words]

    drag = """async () => {
      for (let level_db = -31; level_db <= -25; level_db++, await sleep(110)) {
        Object.assign(byId("level_db-5"), { value: level_db }).dispatchEvent(new Event("input"));
      }
    }"""
    live.evaluate(drag)
    wait_for(live, lambda: any("= -25" in line for line in lines()))
    assert len(lines()) == 1 and re.match(r"level_db = -25 for code 5(, in \d steps until [\d.]+ s)?$", lines()[0])


def test_a_failing_link_says_so_hears_no_tag_and_its_notice_moves_no_slider_in_a_drag(live):
    def places():
        return live.evaluate("[...document.querySelectorAll('.slider input')].map((it) => it.getBoundingClientRect())")

    wait_for(live, lambda: not live.locator("#notices", has_text="SNR").count())
    before, notices = places(), live.inner_text("#notices")
    box = live.locator("#snr_db").bounding_box()
    live.mouse.move(box["x"] + box["width"] * 4 / 7, box["y"] + box["height"] / 2)
    live.mouse.down()
    live.mouse.move(box["x"] + 8 + (box["width"] - 16) * 15 / 70, box["y"] + box["height"] / 2)  # the thumb is 16 wide
    assert live.input_value("#snr_db") == "5"
    wait_for(live, lambda: re.fullmatch(r"▲ Locked, \d+% of packets lost", live.inner_text("#state")))
    live.mouse.move(box["x"], box["y"] + box["height"] / 2, steps=2)
    wait_for(
        live, lambda: "Searching" in live.inner_text("#state") and live.inner_text("#notices") not in ("", notices)
    )
    assert places() == before and live.input_value("#snr_db") == "-10"
    live.mouse.up()
    wait_for(live, lambda: live.inner_text("#tile-heard") == f"0 of {len(TAGS)}")  # once the next frame is overdue
    assert {tag["Level dB"] for tag in tag_cells(live).values()} == {"silent"}
    wait_for_text(live, "#events", "s so far")
    live.fill("#snr_db", "30")
    wait_for(live, lambda: live.inner_text("#tile-heard") == ALL_HEARD)
    assert re.fullmatch(r"\d outages?", live.inner_text("#under-frames"))
    events = "\n".join(words for _, words in log_rows(live, "events"))  # the newest first
    wait_for(live, lambda: live.inner_text("#state") == "✔ Locked")
    assert re.search(r"arrived.*outage of [\d.]+ m?s, until .*arrived", events, re.DOTALL) and " left" in events


@pytest.mark.parametrize(
    ("typed", "plotted", "reason"),
    [
        ("2, 99", "2", "There is no tag 99."),
        ("1 2 3 4 5 6 9", "1 2 3 4 5 6", "The plots hold 6 tags, so they stop before 9."),
        ("3@-1 <b> 4", "4", "There is no tag 3@-1; try 3. <b> is no tag: write 5, 5@-3 with a shift, or an ID."),
        ("12@-1 3@1", "12@-1 3", ""),
    ],
)
def test_a_code_that_is_not_plotted_gets_a_reason(live, typed, plotted, reason):
    live.fill("#chosen", typed)
    wait_for_plotted(live, plotted)
    wait_for(live, lambda: live.inner_text("#choice") == reason)  # the plot may have held those tags before


def test_a_click_on_a_row_or_the_map_picks_the_tag(live):
    live.click("#tags tr[data-name='9']")
    wait_for_plotted(live, "2 3 4 5 6 9")
    top_row_y = live.evaluate(f"plots.get('codes').view.frame.y_scale.compute({len(TAGS) - 1})")
    live.click("#plot-codes", position={"x": 150, "y": top_row_y})
    wait_for_plotted(live, "3 4 5 6 9 12@-1")
    assert live.locator("tr.chosen td:first-child").all_text_contents() == ["3", "4", "5", "6", "9", "12@-1"]
    assert live.get_attribute("#plot-codes", "title") == "Tag 12@-1"


def test_a_zoom_rolls_on_with_the_data(live):
    view = "plots.get('statistic').model.x_range"
    wait_for(live, lambda: signal_s(live) > 10)
    zoom_in(live, "statistic")
    end_s = live.evaluate(f"{view}.end")
    wait_for(live, f"plots.get('statistic').traces.x[0] > {end_s}")  # what it first showed has gone
    (start_s, end_s), drawn_s = live.evaluate(f"[[{view}.start, {view}.end], [...plots.get('statistic').traces.x]]")
    assert end_s - start_s < 1 and any(start_s < time_s < end_s for time_s in drawn_s)
    live.dblclick("#plot-statistic")
    wait_for(live, f"{view}.span > 9")


def test_the_choice_can_be_changed_while_frozen(live):
    live.click("#freeze")
    wait_for_text(live, "#state", "Frozen")
    frozen_s = signal_s(live)
    live.fill("#chosen", "9 12@-1")
    assert plotted(live) == ["9", "12@-1"] and signal_s(live) == frozen_s
    assert live.evaluate("new Set(plots.get('statistic').sources.at(-1).data.colour).size") == 2
    live.click("#freeze")
    wait_for(live, lambda: signal_s(live) > frozen_s)


def test_all_can_be_reached_in_a_window_of_1280_by_600(live):
    """Only what the user can scroll is scrolled. Then each part's corners must be what the pointer would hit."""
    out_of_reach = """() => {
      const parts = document.querySelectorAll(".plot, .help, .legend, dd, input, button, h1, h2, .scrolls");
      return [...parts].filter((part) => {
        part.scrollIntoView({ block: "end" });
        const { left, top, right, bottom, width, height } = part.getBoundingClientRect();
        const hit = (x, y) => part.contains(document.elementFromPoint(x, y));
        const whole = part.scrollWidth <= part.clientWidth + 1 || part.matches("h1, .plot, #tags, input");
        const roomy = height >= (part.matches(".plot") ? 120 : part.matches(".scrolls") ? 50 : 0);
        const seen = part.matches(".legend") || (hit(left + 3, top + 3) && hit(right - 3, bottom - 3));
        return width && height && !(whole && roomy && seen);
      }).map((part) => part.id || part.textContent);
    }"""
    live.set_viewport_size({"width": 1280, "height": 600})
    assert live.evaluate(out_of_reach) == []
    assert live.evaluate("[document.documentElement.scrollWidth, document.documentElement.scrollHeight]") == [1280, 600]
    assert (
        live.evaluate("[...document.querySelectorAll('.board, aside')].map((it) => getComputedStyle(it).overflowY)")
        == ["auto"] * 2
    )
    live.set_viewport_size({"width": 1366, "height": 768})
    live.evaluate("document.querySelectorAll('.board, aside').forEach((it) => it.scrollTo(0, 0))")


def test_a_cut_connection_is_called_lost_until_it_is_back(live):
    live.context.set_offline(True)
    live.locator("#state", has_text="Connection lost").wait_for()
    assert live.is_disabled("#snr_db") and "What you see is old" in live.inner_text("#notices")
    live.context.set_offline(False)
    live.locator("#state", has_text="Locked").wait_for()
    assert live.is_enabled("#snr_db") and "connection" not in live.inner_text("#notices")
    live.complaints[:] = [line for line in live.complaints if "ERR_INTERNET_DISCONNECTED" not in line]


@pytest.fixture(scope="module")
def ended(runs):
    """The run, after more moves, a reload, the loss of tag 3, Freeze and `kill`."""
    run = runs()
    page = run.page
    wait_for_text(page, "#tile-heard", ALL_HEARD)
    page.fill("#chosen", "3 1")
    page.click("#tags th:has-text('Level dB')")
    page.locator("#tags td", has_text="hacked").wait_for()
    for slider, position in (("snr_db", 24), ("ppm", -20), ("pfa", -4), ("level_db-3", -70)):
        page.fill(f"#{slider}", str(position))
    wait_for_text(page, "#events", "= -70 for code 3")
    page.reload()
    wait_for(page, lambda: page.locator("#tile-snr").count() and tag_cells(page)["3"]["Level dB"] == "silent")
    wait_for(page, lambda: plotted(page))
    wait_for_tile(page, "snr", 24)
    wait_for_tile(page, "clock", -20)
    run.sliders = page.input_value("#snr_db"), page.inner_text("#pfa + output")
    run.choice = plotted(page), page.inner_text("#tags th[aria-sort]"), list(tag_cells(page))[-1]
    run.clipped = page.evaluate(CLIPPED)
    page.click("#freeze")
    wait_for_text(page, "#state", "Frozen")
    run.frozen_s = signal_s(page)
    updates = int(page.get_attribute("body", "data-updates"))
    wait_for(page, f"document.body.dataset.updates > {updates + 3}")
    run.summary = run.viewed.stop(signal.SIGTERM)
    return run


def test_a_reloaded_page_keeps_the_sliders_and_the_choice_and_shows_messages_as_text(ended):
    page = ended.page
    assert ended.sliders == ("24", "0.0001") and ended.choice == (["3", "1"], "Level dB", "3")
    assert tag_cells(page)["3"]["Last message"] == "door closed" and set(ended.clipped) <= {HOSTILE}
    assert tag_cells(page)["1"]["Last message"] == page.text_content("#messages td:has-text('hacked')") == HOSTILE
    assert page.locator("img").count() == 0 and page.evaluate("window.hacked") is None
    assert page.complaints == [] and all(url.startswith((ended.viewed.url, "data:")) for url in page.fetched)
    assert ended.viewed.process.returncode == 0 and ended.summary["lost_samples"] == 0


def test_a_frozen_page_shows_the_ending(ended):
    page = ended.page
    wait_for_text(page, "#state", f"Stopped at {round(ended.summary['seconds'], 1):g} s of 3600")
    assert page.is_disabled("#snr_db")
    assert page.inner_text("#tile-frames") == f"{ended.summary['frames']:,}" and signal_s(page) == ended.frozen_s
    page.click("button:has-text('Last plots')")
    assert signal_s(page) == pytest.approx(ended.summary["seconds"], abs=0.15) and page.is_disabled("#freeze")


def test_the_report_holds_the_run_s_plots_summary_config_and_version(ended, page):
    open_report(page, ended.folder / "live.html")
    assert page.title() == ended.page.title() and "s of 3600" in page.inner_text("#state")
    assert json.loads(page.text_content("#summary")) == ended.summary
    assert load_config(yaml.safe_load(page.text_content("#config"))) == load_config(CONFIG | {"seed": 2})
    assert f"ofc-backscatter {version('ofc-backscatter')}" in page.inner_text(".facts")
    assert tag_cells(page)["1"]["Last message"] == page.text_content("#messages td:has-text('hacked')") == HOSTILE
    assert page.inner_text("#tile-snr") == f"{ended.summary['snr_db']:.1f} dB"
    assert page.locator(".remark:not(:empty)").count() == 0 and page.locator(".help").count() == PLOTS


def test_the_report_s_table_covers_all_the_time_of_a_tag_that_stopped_early(ended, page):
    open_report(page, ended.folder / "live.html")
    stopped, figures = tag_cells(page)["3"], ended.summary["tags"][2]
    assert not figures["present"] and stopped["Heard until"] == f"{figures['last_heard_s']:.1f} s"
    assert stopped["Level dB"] == pytest.approx(-25, abs=1.5) and abs(stopped["Freq. error Hz"]) < 5
    assert page.inner_text("#tile-heard") == ALL_HEARD
    assert page.inner_text("#under-heard") == f"{len(TAGS) - 1} at the end"


def test_a_replay_s_report_marks_the_changes_as_the_live_one_does(ended, page, ofc):
    def changes(report):
        open_report(page, report)
        assert "change" in page.inner_text("#legend-levels")
        return [(float(time_s), words) for time_s, words in log_rows(page, "events") if " = " in words][-4:]

    times_s, texts = zip(*changes(ended.folder / "live.html"), strict=True)
    assert set(texts) == {"snr_db = 24", "ppm = -20", "pfa = 0.0001", "level_db = -70 for code 3"}
    part = "--start", max(0, times_s[0] - 0.3), "--seconds", times_s[-1] - times_s[0] + 0.6
    assert ofc("replay", ended.folder / "x.sigmf-meta", *part, "--report", "again.html").status == 0
    again_s, again = zip(*changes("again.html"), strict=True)
    assert again == texts and again_s == pytest.approx(times_s, abs=0.011)


def test_a_looped_replay_plots_found_tags_and_writes_its_files_once(ended, page, tmp_path):
    words = "--seconds", 1.1, "--set", "tags=[]", "--loop", "--messages", "m.csv", "--report", "r.html"
    with Viewed(tmp_path, "replay", ended.folder / "x.sigmf-meta", *words) as viewed:
        page.goto(viewed.url)
        wait_for(page, lambda: re.search("pass \\d", page.inner_text("#state")))
        page.fill("#chosen", "12@-1")
        wait_for(page, "['statistic', 'phase'].every((name) => plots.get(name).sources.at(-1).data.x.length > 3)")
        wait_for(
            page, lambda: plotted(page) == ["12@-1"] and page.evaluate("plots.get('codes').rows.includes('12@-1')")
        )
        summary = viewed.stop()
    assert viewed.process.returncode == 0 and summary["seconds"] == 1.1 and page.complaints == []
    rows = (tmp_path / "m.csv").read_text().splitlines()[1:]
    assert len(rows) == sum(tag["delivered_packets"] for tag in summary["tags"]) > 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.csv", "r.html"]
    open_report(page, tmp_path / "r.html")
    assert page.inner_text("h1") == "x.sigmf-meta, tags=[]" and "12@-1" in plotted(page)
    assert page.inner_text("#state") == "✔ Finished"
