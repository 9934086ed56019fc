"""Tags' modulations and shifts: what a config allows, and where the emulator then puts their echoes."""

import pytest

from dsp.waveform.address import Address
from sdr.base.errors import InputError
from sdr.config import build, load_config
from tests.bd_firmware_model.air import ONE_PATH, decibels, despread_echoes, run_tags


def names(config):
    return [address.name for address in load_config(config).addresses]


def test_the_large_crowd_has_every_code_on_four_shifts():
    config = load_config("crowd-1020")
    assert config.addresses == tuple(Address(code, shift) for shift in (1, -1, 3, -3) for code in range(1, 256))
    assert [tag.message for tag in config.all_tags] == [address.name for address in config.addresses]


@pytest.mark.parametrize(
    ("tags", "crowd", "wanted"),
    [
        ([], {"count": 5, "modulation": "bpsk"}, "1 2 3 2@-1 3@-1"),
        ([], {"count": 4, "subcarrier_shift": [5, -1]}, "1@5 2@5 3@5 3@-1"),
        ([], {"count": 4, "modulation": "bpsk", "switch": "onoff"}, "1 2 3 3@3"),
        ([{"code": 3, "switch": "onoff"}], {"count": 3, "modulation": "qpsk"}, "3 1 2 2@-1"),
        ([{"code": 3, "subcarrier_shift": -1}], {"count": 2, "switch": "onoff"}, "3@-1 1 2"),
    ],
)
def test_a_crowd_gets_the_best_free_addresses(tags, crowd, wanted):
    assert names({"waveform": {"code_length": 4}, "tags": tags, "crowds": [crowd]}) == wanted.split()


def test_one_may_listen_to_an_emulated_tag_s_other_sideband():
    tags = [{"code": 1, "switch": "onoff"}, {"code": 1, "subcarrier_shift": -1, "physical": True}]
    assert names({"tags": tags}) == ["1", "1@-1"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"subcarrier_shift": 2}, "subcarrier_shift: must be odd"),
        ({"subcarrier_shift": -33}, "subcarrier_shift: must be from -31 to 31"),
        ({"subcarrier_shift": 5, "clock": {"tick_hz": 1e6}}, "subcarrier_shift: 5 needs a timer of 1.2 MHz"),
        ({"subcarrier_shift": 5, "circuit": {"transition_us": 4}}, "transition_us: must be at most .* 3.333 us"),
        ({"modulation": "qpsk", "switch": "onoff"}, "modulation: qpsk needs a switch with one sideband"),
        ({"modulation": "qpsk", "circuit": {"loads_ohm": ["open", "short"]}}, "modulation: qpsk needs"),
        ({"fec": "convolutional"}, "fec: needs modulation bpsk or qpsk"),
        ({"code": 2, "subcarrier_shift": 3}, "code: 2@3 is also the code of tags.0"),
        ({"code": 2, "subcarrier_shift": -3, "switch": "onoff"}, "tags.1 makes both sidebands, so it takes 2@3"),
    ],
)
def test_what_a_tag_cannot_do_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        load_config({"tags": [{"code": 2, "subcarrier_shift": 3}, {"code": 1} | keys]})


def test_a_crowd_that_runs_out_of_addresses_is_told_the_remedies():
    with pytest.raises(InputError, match=r"count: 61 tags .* \[1, -1, 3, -3\]; set it to 32, or list more"):
        load_config({"crowds": [{"count": 61, "modulation": "qpsk"}]})


@pytest.mark.parametrize("timing", ["ideal", "firmware"])
@pytest.mark.parametrize("phase", ["restart", "free"])
@pytest.mark.parametrize(
    ("switch", "modulation", "shift"),
    [("ssb4", "qpsk", -1), ("ssb4", "qpsk", 3), ("ideal", "qpsk", -3), ("onoff", "bpsk", -5), ("ssb4", "qpsk", 31)],
)
def test_an_echo_lies_at_its_shift_with_its_level_and_its_symbols_phase(switch, modulation, shift, phase, timing):
    tag = {"code": 6, "subcarrier_shift": shift, "switch": switch, "modulation": modulation, "timing": timing}
    config = load_config({"waveform": {"shift": phase}, "tags": [tag | {"level_db": -20, "clock_ppm": 4000}]})
    waveform = build.waveform(config)
    _, _, echoes, truths = run_tags(waveform, build.tag_specs(config), 4, ONE_PATH)
    gains = despread_echoes(waveform, echoes, 3, shift)[:, 6].mean(1) / 1j ** truths[3].symbols[:, 0].astype(int)
    assert len(set(truths[3].symbols[:, 0])) == {"bpsk": 2, "qpsk": 4}[modulation]
    assert decibels(gains.mean()) == pytest.approx(-20, abs=0.2)
