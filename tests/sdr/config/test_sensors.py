"""IDs, periodic messages and drawn places, from the config to the emulator's truth."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsp.transmitter import Transmitter
from sdr.base.changes import Change
from sdr.base.errors import InputError
from sdr.config import build, load_config
from sdr.config.reference import commented_yaml
from sdr.pipeline.scene import Scene

FRAME_S, BLOCK_S, PREAMBLE_S = 0.020175, 0.0012, 13 * 75e-6
WAVELENGTH_M = 299_792_458 / 2.45e9


def play(scene, transmitter, frames):
    """The packets that ended, each with its frame."""
    scene.echoes(transmitter.read(frames * scene.waveform.frame_samples))
    return [(truth.frame_number, *packet) for truth in scene.take_truth() for packet in truth.packets]


def started(config):
    scene = Scene(load_config(config))
    return scene, Transmitter(scene.waveform)


@pytest.mark.parametrize(
    ("typed", "wanted"),
    [("C0FFEE01", "c0ffee01"), ("0x00ff", "00ff"), ("0110", "0110"), ("1e5", "1e5"), ("E2 80:11-05", "e2801105")],
)
def test_an_id_keeps_its_digits(config_file, typed, wanted):
    config = load_config(config_file(f"tags:\n  - id: {typed}\n  - code: 3\n"))
    assert [(tag.id, tag.modulation) for tag in config.joining_tags] == [(wanted, "qpsk")]
    assert (config.codes, build.waveform(config).downlink) == ((3,), True)


def test_a_printed_config_with_ids_loads_back(config_file):
    tags = [{"code": 1}, {"id": "0110", "modulation": "ook"}, {"id": "1e5"}]
    config = load_config({"tags": tags, "crowds": [{"count": 2, "id": "00"}, {"count": 2, "id": "random"}]})
    assert load_config(config_file(commented_yaml(config))).every_tag == config.every_tag


def test_thousands_of_listed_ids_can_be_stored():
    config = load_config({"tags": [{"id": f"{number:x}"} for number in range(4000)]})
    assert load_config(config.to_dict()) == config


def test_a_crowds_ids_and_places_follow_the_seed_alone():
    def drawn(*changes):
        crowd = {"count": 300, "id": "random", "area": [[2, 1], [-0.2, -0.2]], "message": "{id}"}
        tags = load_config({"site": {}, "crowds": [crowd]}, changes).every_tag
        assert all(tag.message == tag.id and len(tag.id) == 24 for tag in tags)
        return [(tag.id, tag.position) for tag in tags]

    tags = drawn()
    assert drawn("crowds.0.count=20", "site.eirp_dbm=0") == tags[:20]
    assert not {name for name, _ in tags} & {name for name, _ in drawn("seed=2")}
    places = np.array([place for _, place in tags])
    assert places.min(0) == pytest.approx([-0.2, -0.2, 0], abs=0.05)
    assert places.max(0) == pytest.approx([2, 1, 0], abs=0.05)
    assert min(math.dist(place, radio) for place in places for radio in ([0, 0, 0], [1, 0, 0])) >= WAVELENGTH_M / 2


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({"tags": [{"message": "a"}]}, "code: is required, unless the tag has an id"),
        ({"tags": [{"id": "coffee"}]}, "id: must be 1 to 24 hex digits"),
        ({"tags": [{"id": "1" * 25}]}, "id: must be 1 to 24 hex digits"),
        ({"tags": [{"id": "1", "code": 1}]}, "id: cannot be given together with code"),
        ({"tags": [{"id": "1", "subcarrier_shift": 3}]}, "subcarrier_shift: goes with a code"),
        ({"tags": [{"id": "1", "switch": "onoff"}]}, "switch: needs one sideband"),
        ({"tags": [{"id": "1", "timing": "ideal"}]}, "timing: must be firmware"),
        ({"tags": [{"id": "1", "pattern": "prbs9"}]}, "pattern: needs a fixed address"),
        ({"tags": [{"id": "1", "clock": {"tick_hz": 2e6}}]}, "tick_hz: an id needs a timer of 2.64 MHz"),
        ({"tags": [{"id": "1"}], "waveform": {"codes": "gold"}}, "id: needs waveform.codes: walsh"),
        ({"waveform": {"downlink": True, "fft_size": 16}}, "downlink: needs a waveform.fft_size of 32"),
        ({"tags": [{"id": "0B"}], "crowds": [{"count": 3, "id": "0a"}]}, "crowds.0.id: 0b is also an id of tags.0"),
        ({"tags": [{"id": "12"}, {"code": 12}]}, "id: 12 would also name the code of tags.1"),
        ({"crowds": [{"count": 3, "id": "fe"}]}, "too few digits"),
        ({"crowds": [{"count": 3, "id": "random", "message": "{code}"}]}, "write {id}"),
        ({"crowds": [{"count": 1021}]}, "more tags need id: random"),
        ({"crowds": [{"count": 6000, "id": "random"}] * 2}, "at most 10000 tags in all"),
        ({"crowds": [{"count": 1, "area": [[0, 0], [0.01, 0.01]]}]}, "area: must reach further"),
        ({"crowds": [{"count": 1, "area": [[1, 1], [2, 2]], "level_db": -30}]}, "area: cannot be given together"),
        ({"tags": [{"code": 1, "every_s": 1, "pattern": "prbs9"}]}, "pattern: cannot be given together with every_s"),
    ],
)
def test_what_cannot_work_is_refused(config, words):
    with pytest.raises(InputError, match=words):
        load_config(config)


@settings(max_examples=5)
@given(st.floats(0.05, 0.3), st.integers(0, 99))
def test_periodic_messages_are_due_once_a_period_and_wait_their_turn(period_s, seed):
    crowd = {"count": 3, "modulation": "qpsk", "every_s": period_s, "timing": "ideal"}
    packets, phases = play(*started({"seed": seed, "crowds": [crowd]}), 40), set()
    for name in {packet[1] for packet in packets}:
        frames, _, sequences, due_s = zip(*(packet for packet in packets if packet[1] == name), strict=True)
        assert sequences == tuple(range(len(frames))) and 0 <= due_s[0] < period_s
        assert np.diff(due_s) == pytest.approx(period_s)
        end_block = 0
        for frame, time_s in zip(frames, due_s, strict=True):  # four digits take 76 blocks
            end_block = max(end_block, 16 * math.ceil((time_s - PREAMBLE_S) / FRAME_S)) + 76
            assert frame == (end_block - 1) // 16
        phases.add(due_s[0])
    assert len(phases) == 3


def test_a_new_message_follows_the_packet_under_way_and_each_is_due_as_it_begins():
    scene, transmitter = started({"tags": [{"code": 1, "modulation": "qpsk", "message": "a" * 5}, {"code": 2}]})
    packets = play(scene, transmitter, 9)
    scene.apply(Change("message", "b", code=1))
    packets += play(scene, transmitter, 12)
    first_frames = [2, 7, 12, 16]  # five bytes take five frames, and one takes four
    assert [due_s for *_, due_s in packets] == pytest.approx([n * FRAME_S + PREAMBLE_S for n in first_frames])
    assert [scene.reports()["1"][key] for key in ("packets_sent", "packets_due", "message_bits_sent")] == [4, 4, 96]
    for change in Change("message", "b", code=2), Change("level_db", -30.0, id="1"):
        with pytest.raises(InputError):
            scene.apply(change)


def test_harvesting_reaches_as_far_as_friis_says():
    def energy(**parts):
        scene, transmitter = started({"site": {"eirp_dbm": 30}, "tags": [{"id": "1", "components": parts}]})
        play(scene, transmitter, 5)
        return scene.reports()["id:1"]["energy"]

    usual = energy()
    needed_w = 1e-6 * usual["microwatts"] / 0.3
    assert usual["harvest_range_m"] == pytest.approx(WAVELENGTH_M / (4 * math.pi) * math.sqrt(10**0.2 / needed_w))
    assert energy(harvest_sensitivity_dbm=0)["harvest_dbm"] == 0
    assert energy(clock_uw=1e5)["harvest_range_m"] is None


def test_a_path_that_grows_turns_the_echo_back():
    def echoes(**keys):
        scene, transmitter = started({"tags": [{"code": 1, "modulation": "bpsk", "timing": "ideal"} | keys]})
        return scene.echoes(transmitter.read(20 * scene.waveform.frame_samples)).reshape(20, -1)

    moved = echoes(path_motion={"sway_mm": 10, "period_s": 0.5, "speed_m_s": 0.3})
    times_s = FRAME_S * np.arange(20) + PREAMBLE_S + 8 * BLOCK_S
    path_m = -np.unwrap(np.angle((moved * echoes().conj()).sum(1))) * WAVELENGTH_M / (2 * np.pi)
    assert path_m == pytest.approx(0.3 * times_s + 0.01 * np.sin(4 * np.pi * times_s), abs=1e-4)
