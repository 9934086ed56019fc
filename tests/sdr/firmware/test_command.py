"""`ofc firmware`, and `tags[].firmware` in a whole link."""

import csv
import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from bd_firmware_model.emulator.bank import TagBank
from bd_firmware_model.emulator.render import Renderer
from dsp.transmitter import Transmitter
from sdr.base.control import Command
from sdr.base.errors import InputError
from sdr.config import build, load_config, load_recorded_config
from sdr.firmware import tools
from sdr.firmware.pico import tag_specs
from sdr.firmware.settings import settings_header
from sdr.firmware.uf2 import FLASH, RAM, Image, read_uf2, to_uf2
from sdr.offline.simulate import simulate
from tests.dsp.link import at_most
from tests.sdr.firmware.bench import image_for

ROOT = Path(__file__).parents[3]
RELEASED = Path(__file__).with_name("released")
TRICKY = '"*/ \\ ??/ %s \N{DEGREE SIGN}'


def write_config(*tags, name="tag.yaml", **keys):
    Path(name).write_text(json.dumps({"tags": tags} | keys))
    return name


@pytest.fixture
def image_of(toolchain, tmp_path):
    def save(waveform=None, **tag):
        config = load_config({"waveform": waveform, "tags": [tag]})
        (tmp_path / "tag.uf2").write_bytes(to_uf2(image_for(settings_header(build.waveform(config), config.tags[0]))))
        return str(tmp_path / "tag.uf2")

    return save


def test_the_image_alone_decides_what_is_sent(toolchain, ofc):
    built = ofc("firmware", write_config({"code": 2}, {"code": 11, "message": TRICKY}), "--tag", 11, "--out", "a.uf2")
    assert (built.status, "never on a real board" in built.err, "warning" in built.err) == (0, True, False)
    config = load_config({"tags": [{"code": 11, "firmware": "a.uf2", "clock_ppm": -7000, "message": "not this"}]})
    (tag,) = simulate(config, 0.4)["tags"]
    assert (tag["messages"], tag["misses"], tag["truth"]) == ({TRICKY: 1}, 0, "emulator")
    assert tag["ones"] > 80
    assert tag["emulator"]["trim_ppm"] == pytest.approx(-7000, abs=5)
    assert tag["emulator"]["console"][0] == "ofc-backscatter tag 11: ook, sends messages"


@pytest.mark.parametrize(
    "tag",
    [
        {"code": 11, "message": "21.5 C", "switch": "onoff", "board": {"comparator_inverted": True}},
        {"code": 6, "pattern": "prbs9", "modulation": "qpsk", "subcarrier_shift": -3},
    ],
)
def test_from_the_seventh_mark_on_its_edges_and_its_truth_are_an_ideal_tags(image_of, monkeypatch, tag):
    def run(**keys):
        edges, add = [], Renderer.add
        config = load_config({"tags": [tag | keys], "channel": {"path_gains_db": [0]}})
        waveform = build.waveform(config)
        bank = TagBank(waveform, tag_specs(config), build.propagation(config), np.random.default_rng(1))
        with monkeypatch.context() as patch:
            patch.setattr(Renderer, "add", lambda *given: edges.append(given[2:4]) or add(*given))
            transmitter = Transmitter(waveform)
            for _ in range(23):
                bank.process(transmitter.read(10 * waveform.frame_samples // 23 + 9))
        times, states = map(np.concatenate, zip(*edges, strict=True))
        return times / waveform.sample_rate_hz, states, bank.take_truth()[:10]

    times_s, states, truths = run(firmware=image_of(**tag), clock_ppm=-7000)
    ideal_s, ideal_states, ideal_truths = run(timing="ideal", on_s=[0.115])
    rest = states[0]
    if tag.get("switch"):  # its second load is the matched one, so no pin moves between the two
        ideal_states = np.where(ideal_states == 0, 0, rest)
    moves = np.diff(ideal_states, prepend=rest) != 0
    assert np.array_equal(states[1:], ideal_states[moves])
    assert np.abs(times_s[1:] - ideal_s[moves]).max() < 0.3e-6
    assert [truth.sending.item() for truth in truths] == [False] * 6 + [True] * 4
    assert np.array_equal([truth.symbols for truth in truths], [truth.symbols for truth in ideal_truths])


def test_an_image_on_a_gold_code_delivers_beside_stronger_tags_on_the_bench(image_of):
    waveform = {"codes": "gold"}
    tags = [
        {"code": 1, "level_db": -24, "message": "a"},
        {"code": 2, "level_db": -30, "message": "b"},
        {"code": 15, "level_db": -36, "firmware": image_of(waveform, code=15, message="gold")},
        {"code": 14, "physical": True},
    ]
    heard = simulate(load_config(load_config("bench").to_dict() | {"waveform": waveform, "tags": tags}), 0.4)["tags"]
    assert [list(tag["messages"]) for tag in heard] == [["a"], ["b"], ["gold"], []]
    assert at_most(heard[3]["false_alarms"], heard[3]["zeros"], 1e-3)


def test_a_line_on_the_uart_of_a_coded_image_comes_out_in_a_live_run_and_its_replay(image_of, ofc):
    waveform, kind = {"code_length": 4}, {"code": 3, "modulation": "bpsk", "fec": "convolutional"}
    image = Path(image_of(waveform, **kind))
    Path("lines.txt").write_text("door open\n")
    tags = [kind | {"firmware": image.name, "follow": "lines.txt"}, {"code": 2, "message": "model"}]
    words = ["--seconds", 0.36, "--messages", "m.csv", "--record", "r.sigmf-meta", "--json"]
    assert ofc("run", write_config(*tags, waveform=waveform), *words).status == 0
    with open("m.csv", newline="") as file:
        rows = [(row["code"], row["text"]) for row in csv.DictReader(file)]
    assert (rows.count(("3", "door open")), set(rows)) == (1, {("3", "door open"), ("2", "model")})
    image.unlink()
    assert ofc("replay", "r.sigmf-meta", "--json").summary["tags"][0]["messages"] == {"door open": 1}


@pytest.mark.parametrize(("name", "problems"), [("flash", ["crystal"]), ("ram", ["crystal", "not start again"])])
def test_a_released_image_still_runs_and_is_told_what_a_real_board_may_not_bear(toolchain, name, problems):
    """`ofc firmware` of release 194dfb8 built these for {code: 11, message: from flash}."""
    image = RELEASED / f"{name}.uf2"
    summary = simulate(load_config({"tags": [{"code": 11, "firmware": str(image)}]}), 0.3)
    assert summary["tags"][0]["messages"] == {"from flash": 1}
    assert all(problem in warning for problem, warning in zip(problems, summary["warnings"], strict=True))


def test_images_are_read_by_their_ids_and_take_commands_beside_fixed_ones(image_of, ofc):
    """joining.uf2 pins version 1 of the downlink and the reply: it was built for {id: 5eed}, and stays as it is."""
    Path("lines.txt").write_text("door open\n")
    tags = [{"id": "C0:FF:EE:01", "follow": "lines.txt"}, {"id": "5eed", "level_db": -40, "clock_ppm": 9000}]
    assert ofc("firmware", write_config(*tags), "--tag", "0xC0FFEE01", "--out", "a.uf2").status == 0
    tags[0]["firmware"], tags[1]["firmware"] = "a.uf2", str(RELEASED / "joining.uf2")
    tags += [{"code": 11, "firmware": image_of(code=11, message="fixed")}]  # built for a link without a downlink
    tags += [{"code": 5, "firmware": str(RELEASED / "flash.uf2")}]
    summary = simulate(load_config({"tags": tags}), 1.6, commands=[Command("c0ffee01", TRICKY), Command("5eed", "on")])
    heard = {tag["id"] or tag["code"]: tag for tag in summary["tags"]}
    assert heard.keys() == {"c0ffee01", "5eed", 11, 5}
    for tag_id, text in (("c0ffee01", TRICKY), ("5eed", "on")):
        assert heard[tag_id]["downlink"] == {"sent": 1, "acknowledged": 1}
        assert heard[tag_id]["emulator"]["console"].count(f"command: {text}") == 1
        assert heard[tag_id]["emulator"]["received"] == [text]
    assert (heard["c0ffee01"]["messages"], list(heard[11]["messages"])) == ({"door open": 1}, ["fixed"])
    assert any("tag 5 hears marks" in warning for warning in summary["warnings"])


def test_an_image_out_of_earshot_takes_no_command(toolchain):
    tag = {"id": "5eed", "firmware": str(RELEASED / "joining.uf2"), "wake_up": {"incident_dbm": -50}}
    summary = simulate(load_config({"tags": [tag]}), 1.2, commands=[Command("5eed", "on")])
    (tag,), (command,) = summary["tags"], summary["downlink"]["commands"]
    assert (tag["first_heard_s"], tag["emulator"]["received"], command["state"]) == (None, [], "waiting")


def test_an_earlier_image_is_kept_unless_forced(toolchain, ofc):
    earlier = to_uf2(Image(RAM, b"another project"))
    Path("tag.uf2").write_bytes(earlier)
    built = ofc("firmware", write_config({"code": 1}))
    assert (built.status, "tag.uf2.~1~" in built.err, "Pico 2" in built.err) == (0, True, True)
    assert ofc("firmware", write_config({"code": 2}), "--force").status == 0
    assert [path.read_bytes() for path in Path().glob("tag.uf2.*")] == [earlier]


def test_a_recorded_config_names_no_image():
    assert load_recorded_config({"tags": [{"code": 1, "firmware": "tag.uf2"}]}).tags[0].firmware is None


def test_an_image_is_off_outside_its_time_and_says_when_it_never_woke(image_of):
    image = image_of(code=6, pattern="prbs9", modulation="qpsk", subcarrier_shift=-3)
    tag = {"code": 6, "modulation": "qpsk", "subcarrier_shift": -3, "firmware": image}
    deaf = tag | {"code": 1, "wake_up": {"incident_dbm": -70}}
    config = load_config({"tags": [tag | {"on_s": [0.02, 0.1705]}, deaf, tag | {"code": 5}]})
    waveform = build.waveform(config)
    bank = TagBank(waveform, tag_specs(config), build.propagation(config), np.random.default_rng(1))
    bank.process(Transmitter(waveform).read(10 * waveform.frame_samples))
    blocks = np.count_nonzero([truth.symbols for truth in bank.take_truth()], axis=1)
    assert blocks[:, 0].tolist() == [0] * 7 + [16, 7, 0]
    assert not blocks[:, 1:].any()  # the third sends on the image's code, not on the config's
    assert [(each["state"], each["never_woke"]) for each in bank.reports()] == [
        ("off", False),
        ("search", True),
        ("send", False),
    ]


def test_a_damaged_image_is_refused_by_name(image_of):
    path = Path(image_of(code=11, message="21.5 C", switch="onoff", board={"comparator_inverted": True}))
    path.write_bytes(path.read_bytes()[:1100] + b"\xff" * 4 + path.read_bytes()[1104:])
    with pytest.raises(InputError, match=f"image {path} is damaged in block 2"):
        simulate(load_config({"tags": [{"code": 11, "firmware": str(path)}]}), 1)


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        (["--set", "tags.0.subcarrier_shift=-21"], "keep up with a subcarrier_shift of -21. .* from -11 to 11"),
        (["--set", "waveform.subcarrier_spacing=120kHz"], "keep up with a waveform.subcarrier_spacing of 120000 Hz"),
        (["--set", "waveform.subcarrier_spacing=2000"], "2930 Hz or more"),
        (["--set", "tags.0.switch=ideal"], "no pins can drive"),
        (["--set", "tags.0.board.switch_codes=[1,2]"], "4 loads, but board.switch_codes has 2"),
        (["--set", "tags.0.board.switch_codes=[0,1,2,3]"], "rest_code, 0, is also among"),
        (["--set", "tags.0.board.switch_codes=[1,1,2,3]"], "must all differ"),
        (["--set", "tags.0.board.switch_pin=21"], "GP21 to GP23, which must end by GP22"),
        (["--set", "tags.0.board.comparator_pin=7"], "leave GP7 to the comparator"),
        (["--set", "tags.0.wake_up.comparator_delay_us=90"], "no time to plan"),
        (["--set", f"tags.0.messages=[{','.join(['x' * 128] * 8)}]"], "holds 1024 bytes of messages"),
        (["--set", "tags=[]"], "no tag to build"),
        (["--set", "tags=[{code: 1}, {code: 1, subcarrier_shift: 3}]"], "2 tags. Pick one with --tag: 1, 1@3"),
        (["--set", "tags=[{code: 1}, {id: ab}]"], "2 tags. Pick one with --tag: 1, ab"),
        (["--set", "tags=[{id: ab}]", "--set", "waveform.subcarrier_spacing=20kHz"], "may draw a shift of 11"),
        (["--tag", "7"], "no tag '7'"),
        (["--out", "tag.yaml"], "must end in .uf2"),
        (["--out", "notes.uf2"], "already exists"),
    ],
)
def test_refusals(ofc, words, problem):
    Path("notes.uf2").write_text("mine")
    outcome = ofc("firmware", write_config({"code": 1}), *words)
    assert outcome.status == 2
    assert re.search(problem, outcome.err), outcome.err
    assert {path.name: path.stat().st_size for path in Path().glob("*.uf2")} == {"notes.uf2": 4}


def test_a_missing_tool_gives_the_command_that_installs_it(ofc, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("OFC_RP2040JS", str(tmp_path / "my tools"))
    outcome = ofc("firmware", write_config({"code": 1}))
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert outcome.err.endswith("sudo apt install gcc-arm-none-eabi\n")
    with pytest.raises(ValueError, match="apt install nodejs"):
        tools.node()
    with pytest.raises(ValueError, match=f"npm install --prefix '{tmp_path}/my tools' rp2040js@1.4.1$"):
        tools.rp2040js()
    assert f"rp2040js@{tools.RP2040JS_VERSION}" in (ROOT / ".ci" / "run").read_text()


def test_an_installed_wheel_builds_an_image_and_holds_the_harness(toolchain, tmp_path):
    builders = pytest.importorskip("hatchling.builders.wheel")
    (wheel,) = builders.WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site := tmp_path / "site")
    script = "import sdr.cli as c; print(c.__file__); raise SystemExit(c.run_command(['firmware', '--tag', '1']))"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=site, text=True).startswith(str(site))
    assert read_uf2(site / "tag.uf2").address == FLASH
    harness = Path("sdr", "firmware", "harness")
    assert {path.name for path in (site / harness).iterdir()} == {path.name for path in (ROOT / harness).iterdir()}
