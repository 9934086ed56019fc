"""The side channel, the sliders, and what the views cost those who do not use them."""

import subprocess
import sys
from contextlib import closing, suppress

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from sdr.base.changes import Change
from sdr.base.errors import InputError
from sdr.config import load_config
from sdr.link.array_json import encode
from sdr.offline.simulate import simulate
from sdr.pipeline.scene import Scene
from sdr.views.feed import Sender, Taker
from sdr.views.page.sliders import Slider, Sliders
from sdr.views.probe import Probe
from tests.sdr.support import PATIENCE_S


@pytest.fixture(scope="module")
def snapshot():
    snapshots = []
    simulate(load_config(None), 0.1, listeners=[Probe(take=snapshots.append, summarises=True)])
    return snapshots[0]


def test_a_snapshot_arrives_whole_and_a_change_comes_back(snapshot):
    requests = []
    with closing(Taker()) as taker, closing(Sender(taker.address, requests.append)) as sender:
        sender.send(snapshot)
        (arrived,) = taker.snapshots(PATIENCE_S)
        assert taker.ask(Change("level_db", -40, 2, -3))
        sender.socket.poll(1e3 * PATIENCE_S)
        sender.send(snapshot)
    assert requests == [Change("level_db", -40, 2, -3)]
    assert arrived.summary == snapshot.summary and len(snapshot.points)
    for name, value in vars(snapshot).items():
        if isinstance(value, np.ndarray):
            np.testing.assert_array_equal(getattr(arrived, name), value, strict=True)


@pytest.mark.parametrize("has_a_key", [False, True])
def test_without_the_feed_s_key_nobody_reads_writes_or_takes_the_receiver_s_place(snapshot, has_a_key):
    with closing(Taker()) as taker, zmq.Context() as context, context.socket(zmq.PAIR) as other:
        other.linger, endpoint = 0, taker.address.split()[0]
        assert endpoint.startswith("tcp://127.0.0.1:")
        if has_a_key:
            other.curve_serverkey = zmq.curve_keypair()[0]
            other.curve_publickey, other.curve_secretkey = zmq.curve_keypair()
        with other.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
            other.connect(endpoint)
            with suppress(zmq.Again):  # it may have been turned away already, and would then wait for ever
                other.send(encode(vars(snapshot) | {"end": -1}), zmq.NOBLOCK)
            assert monitor.poll(1e3 * PATIENCE_S)
            other.disable_monitor()
        assert not taker.ask(Change("ppm", 1)) and not other.poll(0)
        with closing(Sender(taker.address, pytest.fail)) as sender:
            sender.send(snapshot)
            assert [arrived.end for arrived in taker.snapshots(PATIENCE_S)] == [snapshot.end]


def test_snapshots_that_nobody_takes_are_dropped(snapshot):
    with closing(Taker()) as taker, closing(Sender(taker.address, pytest.fail)) as sender:
        for _ in range(1000):
            sender.send(snapshot)
        taken = len(list(taker.snapshots(PATIENCE_S)))
        while more := len(list(taker.snapshots(0.2))):
            taken += more
    assert 0 < taken < 200


def test_snapshots_are_rare_while_the_link_is_late_and_miss_no_frame():
    prompt, late = [], []
    probes = [Probe(take=prompt.append), Probe(take=late.append, lag_s=lambda: 0.1)]
    frames = simulate(load_config(None), 0.8, listeners=probes)["frames"]
    assert len(late) == 2 and len(prompt) > 4
    assert sum(len(each.frames_at) for each in late) == sum(len(each.frames_at) for each in prompt) == frames


def sliders_of(scene):
    tags = [{"code": int(name), "emulator": report} for name, report in scene.reports().items()]
    (sliders := Sliders(0.9)).follow({"reports": {"bd": {"settings": scene.settings()}}, "tags": [*tags, {"code": 9}]})
    return sliders


def test_only_what_is_emulated_has_a_slider():
    scene = Scene(load_config({"tags": [{"code": 5}, {"code": 2, "physical": True}]}))
    scene.on_air(np.zeros(100, np.complex64))  # as for a radio or a flowgraph, which bring their own noise
    assert list(sliders_of(scene).shown(["5", "2", "9"])) == ["pfa", "level_db-5"]
    scene.process(np.zeros(100, np.complex64))
    assert list(sliders_of(scene).shown(["5"])) == ["snr_db", "ppm", "pfa", "level_db-5"]


def test_both_ends_of_every_slider_can_be_obeyed():
    settings = {"channel": {"snr_db": 300, "ppm": -999.5}, "tags": [{"code": 1, "alpha": 0}]}
    for config in (load_config(None), load_config(settings)):
        (scene := Scene(config)).process(np.zeros(100, np.complex64))
        for slider in sliders_of(scene).values():
            for end in (slider.low, slider.high):
                change = slider.move(end)
                assert change.pfa == pytest.approx(10**end) if slider.name == "pfa" else change.value == end
                if slider.name != "pfa":
                    scene.apply(change)


def test_a_slider_follows_the_scene_but_not_a_report_from_before_its_move():
    slider = Slider("snr_db", 30)
    slider.move(20)
    slider.follow(30)
    assert slider.text == "20 dB"
    slider.follow(86.04)
    assert (slider.text, slider.high) == ("86 dB", 87)


@pytest.mark.parametrize("reports", [(8, 0, -10), (8, -10), (0, -10), (-10,)])
def test_a_slider_does_not_go_back_to_where_a_drag_has_passed(reports):
    slider = Slider("snr_db", 30)
    for position in (8, 0, -10):
        slider.move(position)
    for reported in reports:
        slider.follow(reported)
        assert slider.position == -10
    slider.follow(8)  # from elsewhere
    assert slider.position == 8


@given(st.one_of(st.floats(), st.integers(), st.booleans(), st.none(), st.text(), st.lists(st.integers())))
def test_a_slider_takes_only_numbers_in_its_range(position):
    slider = Slider("snr_db", 30)
    if type(position) in (int, float) and -10 <= position <= 60:
        assert slider.move(position) == Change("snr_db", position)
    else:
        with pytest.raises(InputError, match="from -10 to 60"):
            slider.move(position)
        assert slider.position == 30


def test_without_bokeh_the_message_says_how_to_install_it(ofc, monkeypatch):
    monkeypatch.setitem(sys.modules, "bokeh", None)
    outcome = ofc("run", "--view", "--seconds", 1)
    assert outcome.status == 2 and "ofc-backscatter[view]" in outcome.err


def test_nothing_is_imported_that_was_not_asked_for(tmp_path):
    np.zeros(1000, np.complex64).tofile(tmp_path / "x.cf32")
    program = "import re, sys; from sdr.cli import run_command; import sdr.nodes.rx, sdr.cli.live;"
    for flags, unwanted in (
        ([], "sdr.views.(?!terminal_text|tag_table|numbers)|matplotlib|bokeh"),
        (["--report", "r.html"], "bokeh|tornado"),
    ):
        program += f"run_command(['replay', 'x.cf32', '--rate', '1.92e6', '--json', *{flags}]);"
        program += f"print([name for name in sys.modules if re.match({unwanted!r}, name)]);"
    result = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=True, timeout=PATIENCE_S
    )
    assert result.stdout.count('"samples": 1000') == result.stdout.count("\n[]\n") == 2
