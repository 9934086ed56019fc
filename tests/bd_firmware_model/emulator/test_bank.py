import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bd_firmware_model.emulator.bank import TagBank
from bd_firmware_model.emulator.tag import TagSpec
from bd_firmware_model.hardware.energy import Components
from bd_firmware_model.hardware.parts import WakeUp
from bd_firmware_model.hardware.switch import Circuit
from bd_firmware_model.protocol.patterns import prbs9
from dsp.channel.paths import Propagation
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag import packet
from tests.bd_firmware_model.air import MULTIPATH, ONE_PATH, decibels, despread_echoes, run_tags

SMALL = Waveform(fft_size=16, cp_length=2)


def sent_bits(truths, tag=0):
    return np.concatenate([truth.symbols[:, tag] for truth in truths if truth.sending[tag]])


@pytest.mark.parametrize("switch", ["ideal", "ssb4", "onoff"])
@pytest.mark.parametrize("shift", ["restart", "free"])
@pytest.mark.parametrize("timing", ["ideal", "firmware"])
def test_a_one_lands_on_its_code_at_its_level_and_a_zero_is_silent(switch, shift, timing):
    waveform = Waveform(shift=shift)
    spec = TagSpec(Address(6), level_db=-20, switch=switch, timing=timing, clock_ppm=3000)
    _, _, echoes, truths = run_tags(waveform, [spec], 3)
    bits, values = truths[2].symbols[:, 0] > 0, despread_echoes(waveform, echoes, 2)
    assert 0 < bits.sum() < len(bits)
    assert decibels(values[bits, 6].mean(0)) == pytest.approx(-20, abs=0.15)
    assert decibels(np.delete(values[bits], 6, axis=1)) < (-75 if switch == "ideal" else -30)
    assert not values[~bits].any()


def test_alpha_scales_the_reflection_coefficient():
    _, incident, echoes, truths = run_tags(
        SMALL, [TagSpec(Address(1), alpha=0.25, switch="ideal", timing="ideal")], 1, ONE_PATH
    )
    reflecting = np.r_[np.zeros(SMALL.block_offsets[0]), truths[0].symbols[:, 0].repeat(SMALL.block_samples)]
    assert np.abs(echoes) == pytest.approx(0.25 * reflecting * np.abs(incident), abs=1e-6)


def test_tags_add_up():
    specs = [TagSpec(Address(code), clock_ppm=500 * code) for code in (1, 2)]
    silent = [replace(spec, alpha=0.0) for spec in specs]
    both, first, second = (
        run_tags(SMALL, pair, 4)[2] for pair in (specs, [specs[0], silent[1]], [silent[0], specs[1]])
    )
    assert first.any() and second.any()
    assert abs(both - first - second).max() <= 1e-7


@pytest.mark.parametrize("doppler_hz", [0.0, 1.0, 40.0])
def test_a_crowd_in_one_call_sends_what_its_tags_send_one_by_one(monkeypatch, doppler_hz):
    kinds = {}, {"switch": "ideal"}, {"modulation": "qpsk"}, {"circuit": Circuit(transition_us=3)}, {"timing": "ideal"}
    specs = [TagSpec(Address(1 + n, (1, -3)[n % 2]), clock_ppm=900 * n, **kinds[n % 5]) for n in range(15)]
    results = []
    for alone in (False, True):
        if alone:
            monkeypatch.setattr("bd_firmware_model.emulator.switches._kind_of", lambda _: -1)
        bank, incident, echoes, _ = run_tags(Waveform(), specs, 4, Propagation(doppler_hz=doppler_hz))
        bank.set_level_db(2, -10)
        results.append((np.r_[echoes, bank.process(incident)], bank.reports()))
    assert results[0][0].any() and results[0][1] == results[1][1]
    assert abs(results[0][0] - results[1][0]).max() <= 1e-6


@settings(max_examples=15)
@given(st.lists(st.integers(0, 14 * SMALL.frame_samples), max_size=30), st.sampled_from([0.0, 20.0]))
def test_the_cut_of_the_stream_changes_nothing(cuts, doppler_hz):
    specs = [
        TagSpec(Address(1), message=b"a", clock_ppm=-20000),
        TagSpec(Address(2), switch="ideal", timing="ideal"),
        TagSpec(Address(3), switch="onoff", circuit=Circuit(rest_ohm=55, transition_us=2)),
        TagSpec(Address(4), wake_up=WakeUp(incident_dbm=-60)),
    ]
    propagation = Propagation(path_delays_s=(0, 2e-6, 4e-6), doppler_hz=doppler_hz)
    whole, incident, echoes, truths = run_tags(SMALL, specs, 14, propagation)
    bank = TagBank(SMALL, specs, propagation, np.random.default_rng(1))
    in_a_mark = 2 * SMALL.frame_samples + np.arange(4 * SMALL.symbol_samples)
    parts = np.split(incident, sorted([*cuts, *in_a_mark]))
    assert np.array_equal(np.concatenate([bank.process(part) for part in parts]), echoes)
    assert [truth.symbols.tolist() for truth in bank.take_truth()] == [truth.symbols.tolist() for truth in truths]
    assert bank.reports() == whole.reports()


def test_no_tags_give_silence_and_an_empty_truth():
    _, _, echoes, truths = run_tags(SMALL, [], 2)
    assert not echoes.any()
    assert [(truth.frame_number, truth.symbols.shape) for truth in truths] == [(0, (16, 0)), (1, (16, 0))]


def test_packets_and_patterns_run_on_across_frames():
    bank, _, _, truths = run_tags(SMALL, [TagSpec(Address(1), message=b"hi"), TagSpec(Address(2), pattern="prbs9")], 40)
    packets = packet.to_bits(b"".join(packet.encode(Address(1), sequence, b"hi") for sequence in range(7)))
    assert sent_bits(truths, 0).tolist() == packets[: 38 * 16].tolist()
    assert sent_bits(truths, 1).tolist() == np.resize(prbs9(), 38 * 16).tolist()
    assert [report["packets_sent"] for report in bank.reports()] == [38 * 16 // 96, 0]


def test_a_new_level_holds_from_the_next_frame():
    spec = TagSpec(Address(1), level_db=-20)
    _, incident, unchanged, _ = run_tags(SMALL, [spec], 4)
    bank, cut = TagBank(SMALL, [spec], MULTIPATH, np.random.default_rng(1)), 5 * SMALL.frame_samples // 2
    bank.process(incident[:cut])
    bank.set_level_db(0, -40)
    factor = np.where(np.arange(cut, len(incident)) < 3 * SMALL.frame_samples + 10, 1, 0.1)
    assert bank.process(incident[cut:]) == pytest.approx(factor * unchanged[cut:], abs=1e-6)


def test_a_poor_resting_load_echoes_onto_the_data_even_in_sleep():
    spec = TagSpec(Address(1), alpha=1.0, circuit=Circuit(rest_ohm=75), wake_up=WakeUp(incident_dbm=-70))
    _, incident, echoes, _ = run_tags(SMALL, [spec], 3, ONE_PATH)
    assert np.abs(echoes) == pytest.approx(0.2 * np.abs(incident), abs=1e-6)


def test_a_moving_tag_turns_no_faster_than_its_two_doppler_shifts():
    waveform, spec = Waveform(), TagSpec(Address(1), alpha=1.0, switch="ideal", timing="ideal")
    _, _, echoes, truths = run_tags(waveform, [spec], 1, Propagation((0.0,), doppler_hz=10), seed=2)
    ones = np.flatnonzero(truths[0].symbols[:, 0])
    gains = despread_echoes(waveform, echoes, 0)[ones, 1].mean(1)
    shifts_hz = np.diff(np.unwrap(np.angle(gains))) / (2 * np.pi * np.diff(ones) * 1.2e-3)
    assert np.abs(gains) == pytest.approx(1, abs=0.03)
    assert 0.5 < abs(shifts_hz.mean()) < 20
    assert shifts_hz == pytest.approx(shifts_hz.mean(), rel=0.05)


def test_the_energy_budget_adds_up():
    waveform, parts = Waveform(), Components(sleep_uw=1, clock_uw=10, listen_uw=100, logic_uw=3, transition_pj=20)
    bank, _, _, truths = run_tags(waveform, [TagSpec(Address(1), message=b"ok", components=parts)], 10)
    energy = json.loads(json.dumps(bank.reports()))[0]["energy"]
    frame_s, symbol_s = 0.020175, 75e-6
    wanted_s = {"sleep": 0, "search": 2.5 * symbol_s, "trim": 2 * frame_s, "send": 8 * frame_s - 2.5 * symbol_s}
    assert energy["state_s"] == pytest.approx(wanted_s, abs=2e-6)
    assert energy["listening_s"] == pytest.approx((2.5 + 9 * 2) * symbol_s + 0.12 * frame_s, rel=0.01)
    assert energy["transitions"] == pytest.approx(5 * 16 * np.count_nonzero(sent_bits(truths)), rel=0.02)
    microjoules = 11 * 10 * frame_s + 100 * energy["listening_s"] + 3 * wanted_s["send"] + 20e-6 * energy["transitions"]
    assert energy["microwatts"] == pytest.approx(microjoules / (10 * frame_s), rel=1e-3)
    assert energy["joules"] == pytest.approx(1e-6 * microjoules, rel=1e-3)


@pytest.mark.parametrize(
    "keys",
    [
        {"level_db": -20, "alpha": 1},
        {"message": b"a", "pattern": "prbs9"},
        {"message": bytes(129)},
        {"pattern": "prbs7"},
        {"switch": "ssb8"},
        {"timing": "gps"},
    ],
)
def test_an_impossible_tag_is_refused_by_name(keys):
    with pytest.raises(ValueError, match=next(iter(keys))):
        TagSpec(Address(1), **keys)
