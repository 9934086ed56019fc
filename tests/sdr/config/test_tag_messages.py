"""What tags say and when: lists, CSV readings and followed files, from the config to the receiver."""

import json
from pathlib import Path

import pytest

from bd_firmware_model.emulator.tag import Reading
from sdr.base.errors import InputError
from sdr.base.followed_file import FollowedFile
from sdr.config import build, load_config, load_recorded_config
from sdr.offline.simulate import simulate
from sdr.pipeline.session import Listener


class Heard(Listener):
    def __init__(self, act=lambda: None):
        self.rows, self._act = [], act

    def on_message(self, message):
        self.rows.append((message.sample / 1.92e6, message.data.decode()))
        self._act()


def heard(config, seconds, act=lambda: None):
    summary = simulate(load_config(config), seconds, listeners=[listener := Heard(act)])
    return [time_s for time_s, _ in listener.rows], [text for _, text in listener.rows], summary["tags"][0]


@pytest.fixture
def readings(tmp_path):
    def load(content, **keys):
        (path := tmp_path / "log.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        config = load_config({"tags": [{"code": 1, "readings": {"file": str(path), "column": "temp"} | keys}]})
        return build.tag_specs(config)[0].readings

    return load


def test_a_list_is_heard_in_its_order_and_inside_its_time():
    texts = ["20.5", "=21", "door open"]
    times_s, got, tag = heard({"tags": [{"code": 1, "messages": texts, "on_s": [1, 2.5]}]}, 2.8)
    assert got == (texts * 3)[:9]
    assert min(times_s) > 1 and max(times_s) < 2.5
    assert tag["emulator"]["packets_due"] == 9


def test_readings_beside_the_config_are_heard_at_their_times(config_file, tmp_path):
    (tmp_path / "log.csv").write_text("time_s,temp\n0.1,20.5\n0.6,21\n9,22\n")
    path = config_file("tags: [{code: 1, readings: {file: log.csv, column: temp}}]")
    times_s, got, tag = heard(load_config(path).to_dict(), 0.9)
    assert got == ["20.5", "21"]
    assert 0.1 < times_s[0] < 0.3 and 0.6 < times_s[1] < 0.8
    assert tag["emulator"]["packets_due"] == 2


def test_a_line_that_is_added_in_mid_run_is_heard(tmp_path):
    (path := tmp_path / "lines.txt").write_text("first\n")
    _, got, _ = heard({"tags": [{"code": 1, "follow": str(path)}]}, 0.9, lambda: path.write_text("first\nsecond\n"))
    assert got == ["first", "second"]


def test_a_recording_s_config_names_no_file(tmp_path):
    tags = [
        {"code": 1, "follow": "a"},
        {"code": 2, "readings": {"file": "b", "column": "c"}},
        {"code": 3, "firmware": "d"},
    ]
    config = load_config({"tags": tags, "crowds": [{"count": 1, "follow": "{code}.txt"}]})
    assert [path for tag in config.all_tags for path in tag.files] == [
        Path.cwd() / n for n in ("a", "b", "d", "12.txt")
    ]
    recorded = load_recorded_config(json.loads(json.dumps(config.to_dict())))
    assert recorded.addresses == config.addresses
    assert [tag.files for tag in recorded.all_tags] == [[]] * 4
    assert len(build.tag_specs(recorded)) == 4


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("t,temp\n0,20\n1.5,21\n", {}),
        ('\ufeffLogger 7\r\n\r\n"Zeit";" Temp "\r\n0;20\r\n1,5;21\r\n;\r\n', {}),
        ("temp\tTime (ms)\r21\t1500\r\t700\r20\t0".encode("utf-16"), {}),
        ("# time,temp\n0,20\n# a remark, of sorts\n1.5,21\n", {}),
        ("when,temp\n2025-03-01T23:59:59Z,20\n2025-03-02 01:00:00.5+01:00,21\n", {}),
        ("date,time,temp\n1.3.2025,14:05:00,20\n1.3.2025,14:06:30,21\n", {"speed": 60}),
        ("n,temp,at\n1,20,1740000000\n2,21,1740000001.5\n", {"time_column": "at"}),
    ],
)
def test_readings_as_loggers_and_spreadsheets_write_them(readings, content, keys):
    assert readings(content, **keys) == (Reading(0, b"20"), Reading(1.5, b"21"))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("t,tmp\n0,20\n", "no header row with 'temp' .* It has 't, tmp'"),
        ("t,temp,temp\n0,1,2\n", "one column 'temp', not 2"),
        ("t,temp\n0,20,5\n", "line 2: more cells"),
        ("t,temp\n0,20\n#N/A,21\n", "line 3: '#N/A' under 't' is no time"),
        ("t,temp\n01/02/2025 10:00,20\n", "line 2: .* is no time"),
        ("t,temp\n45717.58,20\n", "45717.6 s into the run"),
        ("t,temp\n1,20\n10:00:00,21\n", "line 3: the times are seconds and times of day"),
        ("t,temp\n23:59:59,20\n00:00:01,21\n", "line 3: the time of day goes back"),
        ('t,temp\n0,"20\n1,21\n', "Check the quotes"),
        ("t,temp\n0," + "x" * 129, "line 2: a message holds 128 bytes"),
        (b"t,temp\n0,20 \xb0C\n", "line 2: this is not UTF-8"),
        ("t,temp\n", "no value"),
    ],
)
def test_readings_in_doubt_are_refused(readings, content, words):
    with pytest.raises(InputError, match=words):
        readings(content)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"messages": ["a", ""]}, "messages.1: must be 1 to 128 bytes"),
        ({"messages": ["a"], "follow": "b"}, "follow: cannot be given together with messages"),
        ({"on_s": [2, 1]}, "on_s: is .from, until., so 1 must be above 2"),
        ({"follow": "no such file"}, "Create it first"),
        ({"readings": {"file": "no such file", "column": "a"}}, "There is no file"),
    ],
)
def test_a_script_that_cannot_be_sent_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        build.tag_specs(load_config({"tags": [{"code": 1} | keys]}))


def test_a_followed_file_gives_finished_lines_and_loses_nothing(tmp_path):
    (path := tmp_path / "lines.txt").write_bytes(b"")
    followed = FollowedFile(str(path))

    def after(added):
        with path.open("ab") as file:
            file.write(added.encode())
        return [line.decode() for line in iter(followed.next_message, None)]

    assert after("\ufeffone\r\n\ntw") == ["one"]
    assert after("o\n" + "x" * 128 + "\r") == ["two"]
    assert after("\na" + "é" * 100 + "\n") == ["x" * 128, "a" + "é" * 63, "é" * 37]
    path.unlink()
    assert followed.next_message() is None
    assert after("anew\n") == ["anew"]
