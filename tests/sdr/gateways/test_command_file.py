import pytest

from sdr.base.errors import InputError
from sdr.gateways import command_file
from sdr.gateways.command_file import CommandFile
from tests.sdr.support import wait_until


@pytest.fixture
def path(tmp_path):
    return tmp_path / "commands.txt"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_file_is_read_as_people_save_it(path, started, encoding, end):
    path.write_bytes(end.join(["# the shelf", "  C0FFEE01\tset 5 °C ", "", "ab on", "ab on"]).encode(encoding))
    commands, warnings = started(gateway := CommandFile(str(path)))
    gateway.close()
    assert (commands, warnings) == ([("c0ffee01", "set 5 °C"), ("ab", "on"), ("ab", "on")], [])


def test_bad_lines_are_named_and_the_rest_is_sent(path, started):
    path.write_bytes(b"ab\nshelf on\nab " + b"x" * 999 + b"\nab 5 \xb0C\nab on\n")
    commands, warnings = started(gateway := CommandFile(str(path)))
    gateway.close()
    assert commands == [("ab", "on")]
    for number, (warning, cause) in enumerate(zip(warnings, ["a space", "hex", "not 999", "UTF-8"], strict=True), 1):
        assert warning.startswith(f"Line {number} of {path} was not sent.") and cause in warning


def test_each_line_is_sent_once_however_the_file_changes(path, started, monkeypatch):
    monkeypatch.setattr(command_file, "_UNFINISHED_S", 0)
    path.write_text("ab one")
    commands, warnings = started(CommandFile(str(path)))
    with path.open("a") as file:
        print("\nab tw", end="", file=file, flush=True)
        wait_until(lambda: warnings)
        print("o\nab one", file=file)
    wait_until(lambda: len(commands) == 3)
    (saved := path.with_suffix(".tmp")).write_text("ab edited\n" + path.read_text())
    saved.replace(path)
    wait_until(lambda: len(commands) == 4)
    path.write_text("ab last\n")
    wait_until(lambda: commands[-1][1] == "last")
    assert [text for _, text in commands] == ["one", "two", "one", "edited", "last"]
    assert warnings == [f"Line 2 of {path} is not sent until it ends with a line break."]


def test_a_change_is_not_lost_if_the_file_cannot_be_read_just_then(path, started, monkeypatch):
    path.touch()
    commands, _ = started(gateway := CommandFile(str(path)))

    def locked_once():
        monkeypatch.undo()
        raise PermissionError

    monkeypatch.setattr(gateway, "_read", locked_once)
    path.with_suffix(".tmp").write_text("ab on\n")
    path.with_suffix(".tmp").replace(path)
    wait_until(lambda: commands == [("ab", "on")])


def test_a_missing_or_huge_file_is_refused(path):
    with pytest.raises(InputError, match="Create it first"):
        CommandFile(str(path))
    path.write_bytes(bytes(command_file.MOST_BYTES + 1))
    with pytest.raises(InputError, match="over 4 MiB"):
        CommandFile(str(path))
