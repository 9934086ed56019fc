import io

import pytest

from sdr.cli.terminal import LineView, TableView
from sdr.config import load_config
from sdr.offline.simulate import simulate
from sdr.views.terminal_text import summary_lines

MESSAGE = "\x1b]0;x\x07[/red]:smile:\n\u202e\x9b"
SHOWN = r"\x1b]0;x\x07[/red]:smile:\n\u202e\x9b"


@pytest.fixture(scope="module")
def summary():
    return simulate(load_config({"tags": [{"code": 1, "message": MESSAGE}]}), 0.8)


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
    LineView().show(summary)
    for text in (capsys.readouterr().out, "\n".join(summary_lines(summary)), drawn(summary, monkeypatch)):
        assert SHOWN in text
        assert not set(text) & set("\x07\u202e\x9b")


def test_plain_lines_tell_only_what_is_new(summary, capsys):
    view = LineView()
    for seconds in (0.5, 0.9, 1.0):
        view.show(summary | {"seconds": seconds})
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == ["0.5", "tag", "1.0"]


def test_255_tags_fit_a_window_and_the_worst_is_shown(summary, capsys, monkeypatch):
    tags = [summary["tags"][0] | {"code": code, "last_message": f"from {code}."} for code in range(1, 256)]
    tags[199] |= {"misses": 50}
    crowd = summary | {"tags": tags}
    LineView().show(crowd)
    assert capsys.readouterr().out.count("\n") < 24
    for text in ("\n".join(summary_lines(crowd)), drawn(crowd, monkeypatch)):
        assert text.count("\n") < 24
        assert "from 200." in text
        assert "of 255 codes shown" in text
