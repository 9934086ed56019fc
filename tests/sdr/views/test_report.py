import os
from pathlib import Path

import numpy as np
import pytest

from dsp.channel.impairments import complex_noise
from sdr.config import load_config
from sdr.views.drawing.header import Title
from sdr.views.report import report_html
from sdr.views.snapshot import LogEntry
from sdr.views.tag_table import sheet_of, whole_columns
from tests.sdr.views.printing import check_print, printed
from tests.sdr.views.support import log_rows, new_page, observe, open_report, tag_cells

NOISE = ("noise.cf32", "--rate", "1.92e6")


@pytest.fixture
def noise(ofc):
    complex_noise(np.random.default_rng(0), 300_000, 0.01).tofile(NOISE[0])


def test_without_a_frame_it_shows_the_diagnosis_and_the_file_s_name_as_text(ofc, noise, page):
    name = "<img src=x onerror=window.hacked=1>&amp;\u202e\udcff.cf32"
    os.rename(NOISE[0], name)
    outcome = ofc("replay", name, *NOISE[1:], "--report", "r.html", "--json")
    assert outcome.status == 1
    open_report(page, "r.html")
    assert (
        page.title().split(" · ")[0]
        == page.inner_text("h1")
        == r"<img src=x onerror=window.hacked=1>&amp;\u202e\udcff.cf32"
    )
    assert "No frame found" in page.inner_text("#state")
    assert outcome.summary["diagnosis"] in page.inner_text("#notices")
    assert [page.inner_text(f"#remark-{name}") for name in ("spectrum", "waterfall", "levels")] == ["", "", ""]


def test_it_takes_the_place_only_of_an_earlier_report_and_keeps_that(ofc, noise):
    Path("mine.html").write_text("<!doctype html>mine")
    Path("c.yaml").write_text("seed: 2")
    Path("link.html").symlink_to(NOISE[0])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for words in ([NOISE[0], "--force"], ["link.html", "--force"], ["c.yaml", "--force"], ["mine.html"], ["no/r.html"]):
        assert ofc("replay", *NOISE, "--config", "c.yaml", "--report", *words).status == 2
    assert ofc("run", "--payload", "mine.html", "--report", "mine.html", "--force").status == 2
    assert ofc("run", "--bits", "both", "--report", "both").status == 2
    assert {path: path.read_bytes() for path in Path().iterdir()} == before

    for seconds in (0.1, 0.05):
        ofc("replay", *NOISE, "--seconds", seconds, "--report", "r.html")
        assert f"{seconds:.2f} s (" in Path("r.html").read_text()
    assert "0.10 s (" in Path("r.html.~1~").read_text()


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")
def test_a_full_disk_costs_the_report_but_not_the_summary(ofc, noise):
    outcome = ofc("replay", *NOISE, "--report", "/dev/full", "--json")
    assert outcome.status == 1 and outcome.summary["samples"] == 300_000
    assert "Cannot write /dev/full" in outcome.summary["error"]


def test_the_worst_content_stays_under_5_mb():
    tags = [{"code": code, "message": "&" * 128, "level_db": -40} for code in range(1, 256)]
    config, history, summary = observe({"waveform": {"code_length": 256}, "tags": tags}, 0.1)
    rng = np.random.default_rng(0)
    # Every cell gets a colour of its own.
    for timeline, shape in ((history.spectra, (256,)), (history.peaks, ()), (history.tags, (6, 255))):
        timeline.add((np.arange(256) + 0.5) * timeline.bin_samples, 10 ** rng.uniform(0, 2, (256, *shape)))
    history.end = round(256 * history.spectra.bin_samples)
    for time_s in range(1000):
        for kind in ("message", "change", "arrived"):
            history.log.add(LogEntry(0, time_s, kind, "1", '"' * 255))
    for tag in summary["tags"]:
        tag |= {"last_message": '"' * 255, "messages": {f"{number}" + "&" * 250: 1 for number in range(32)}}
    summary["warnings"] += ['"' * 100_000] * 100
    report = report_html(Title("&" * 100_000, "now"), history, summary, config, {"Note": '"' * 10_000_000})
    assert len(report) < 5e6
    assert b"The rest is left out" in report


@pytest.fixture(scope="module")
def far_tags():
    """`far-tag`, whose table has the most columns, with a tag that falls silent."""
    settings = load_config("far-tag").as_source()
    settings["tags"][2]["on_s"] = [0, 0.5]
    return observe(settings, 1.5)


@pytest.fixture(scope="module")
def far_report(far_tags, browser, tmp_path_factory):
    """As if with radios, and a short outage."""
    config, history, summary = far_tags
    alignment = {"aligned": True, "aligned_after_s": 1.234, "aligned_share": 0.987, "decided_share": 0.954}
    summary = summary | {"outages": [{"start_s": 1.002, "end_s": 1.032}], "alignment": alignment}
    path = tmp_path_factory.mktemp("far") / "r.html"
    path.write_bytes(report_html(Title("far-tag", "now"), history, summary, config, {}))
    with new_page(browser) as page:
        open_report(page, path)
        yield page


def test_it_prints_every_column_legibly_with_the_colour_scales(far_report):
    page = far_report
    assert {"SNR dB", "Miss rate", "Tag BER", "Heard until", "Last message"} <= set(tag_cells(page)["12"])
    with printed(page) as pdf:
        check_print(page, pdf)
        assert len(pdf.pages) <= 3
        first = pdf.pages[0]
        (end,) = first.search(r"-\d+ dBFS")  # the waterfall's scale lies to the left of this
        scale = first.crop((end["x0"] - 44, end["top"], end["x0"] - 3, end["bottom"])).to_image(144).original
    pixels = np.array(scale.convert("RGB"), float).reshape(-1, 3)
    for colour in ((0x3B, 0x52, 0x8B), (0x21, 0x91, 0x8C), (0xAD, 0xDC, 0x30)):
        assert np.abs(pixels - colour).max(1).min() < 12


@pytest.mark.parametrize(
    ("levels_db", "weakest"), [((-30, None, -31.2), ("10", "-31.2 dB")), ((-30, -30.4, None), None)]
)
def test_no_tag_is_the_weakest_by_chance(far_tags, levels_db, weakest):
    tags = [tag | {"mean_level_db": level_db} for tag, level_db in zip(far_tags[2]["tags"], levels_db, strict=True)]
    assert sheet_of(tags, whole_columns(tags), recent=False).weakest == weakest


def test_it_gives_a_short_outage_and_radio_b_s_alignment_exactly(far_report):
    page = far_report
    facts = dict(row.split("\t") for row in page.locator(".facts tbody tr").all_inner_texts())
    assert facts["Outages"] == "1.002 to 1.032 s (30 ms)"
    assert facts["Aligned"] == "after 1.23 s; since then 98.7% of the frames aligned, 95.4% of the blocks decided"
    assert ["1.002", "outage of 30 ms, until 1.032 s"] in log_rows(page, "events")


def test_it_says_where_a_reception_was_stopped_and_names_no_folder(tmp_path):
    folder = tmp_path / "secret project"
    folder.mkdir()
    (folder / "log.csv").write_text("time,value\n0,a\n")
    tag = {"code": 1, "readings": {"file": str(folder / "log.csv"), "column": "value"}}
    config, history, summary = observe({"tags": [tag]}, 0.1)
    config = config.model_copy(
        update={"detector": config.detector.model_copy(update={"kind": f"{folder}/mine.py:Mine"})}
    )
    summary |= {"interrupted": True, "end_s": 7.25, "warnings": [f"{folder / 'x.truth.jsonl'} is damaged."]}
    facts = {"Metadata": f'{{"source": "{folder}/x.wav"}}'}
    report = report_html(Title(f"from {folder}/c.yaml", "now"), history, summary, config, facts).decode()
    assert "secret" not in report and tmp_path.name not in report
    for words in (
        "Stopped at 0.1 s",
        "at 7.25 s",
        "log.csv",
        "mine.py:Mine",
        "x.truth.jsonl is damaged",
        "x.wav",
        "from c.yaml",
    ):
        assert words in report
