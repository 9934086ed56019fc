import io
import re

import pytest

from sdr.base.job import Job
from sdr.cli.terminal import LineView, TableView
from sdr.config import load_config
from sdr.offline.simulate import simulate
from sdr.outputs.writers import printers
from sdr.views.terminal_text import summary_lines

MESSAGE = "\x1b]0;x\x07[/red]:smile:\n\u202e\x9b"
SHOWN = r"\x1b]0;x\x07[/red]:smile:\n\u202e\x9b"
CONFIG = {"tags": [{"code": 1, "message": MESSAGE}]}


@pytest.fixture(scope="module")
def summary():
    return simulate(load_config(CONFIG), 0.8)


def drawn(summary, monkeypatch):
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "120", "LINES": "24"}.items():
        monkeypatch.setenv(name, value)
    view = TableView(screen := io.StringIO())
    view.show(summary)
    text = screen.getvalue()
    view.close()
    return text


def test_a_message_is_shown_as_text_everywhere(summary, capsys, monkeypatch):
    assert summary["tags"][0]["last_message"] == MESSAGE
    simulate(load_config(CONFIG), 0.8, listeners=printers(Job(print_messages=True), LineView().print_line))
    for text in (capsys.readouterr().out, "\n".join(summary_lines(summary)), drawn(summary, monkeypatch)):
        assert SHOWN in text
        assert not set(text) & set("\x07\u202e\x9b")


def test_plain_lines_tell_only_what_is_new(summary, capsys):
    view = LineView()
    for seconds in (0.5, 0.9, 1.0):
        view.show(summary | {"seconds": seconds, "end_s": seconds})
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == ["0.5", "1.0"]


def test_255_tags_fit_a_window_and_the_worst_is_shown(summary, monkeypatch):
    tags = [summary["tags"][0] | {"code": code, "last_message": f"from {code}."} for code in range(1, 256)]
    tags[199] |= {"misses": 50}
    crowd = summary | {"tags": tags}
    for text in ("\n".join(summary_lines(crowd)), drawn(crowd, monkeypatch)):
        assert text.count("\n") < 24
        assert "from 200." in text
        assert "of 255 tags shown" in text


def test_the_summary_names_what_went_wrong_and_no_minus_zero(summary):
    tag = summary["tags"][0] | {"present": False, "last_heard_s": 0.42, "mean_level_db": -0.01, "delivery_ratio": 0.25}
    changed = {"snr_db": -0.04, "leak_dbc": -14.2, "doppler_spread_hz": 7.1, "inserted_samples": 32_768}
    changed |= {"outages": [{"start_s": 1.0, "end_s": 3.1}], "unlisted_codes": [21, 30], "tags": [tag]}
    text = "\n".join(summary_lines(summary | changed))
    for words in (
        "SNR 0.0 dB",
        "leak -14.2 dBc",
        "Doppler 7.1 Hz",
        "32,768 samples",
        "1.000 to 3.100 s (2.10 s)",
        "21, 30",
    ):
        assert words in text
    assert re.search(r"heard until .*\n +1 +0\.0 .* 25% .* 0\.4 s", text)
    assert not re.search("Repeated|Outages|Unlisted|heard until", "\n".join(summary_lines(summary)))


def test_a_reception_that_was_stopped_says_where(summary):
    assert "Stopped" not in "\n".join(summary_lines(summary))
    for cause in ({"interrupted": True}, {"error": "The disk is full."}):
        assert "Stopped    at 12.50 s" in summary_lines(summary | cause | {"end_s": 12.5})


def test_tags_that_share_a_code_are_told_apart(summary, monkeypatch):
    errors = {"bit_errors": 3, "bits": 1000}
    keyed = {
        "subcarrier_shift": -3,
        "modulation": "qpsk",
        "snr_db": 12.34,
        "recent": summary["tags"][0]["recent"] | errors,
        **errors,
    }
    both = summary | {"tags": [summary["tags"][0], summary["tags"][0] | keyed | {"last_message": "other"}]}
    for text in ("\n".join(summary_lines(both)), drawn(both, monkeypatch)):
        assert re.search(r"1@-3 .* 12\.3 .* 3\.0e-3 .*other", text)
