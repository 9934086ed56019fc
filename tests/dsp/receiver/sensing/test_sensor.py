"""Phase, level and Doppler through the emulated link, with the faults of two radios on a bench."""

import csv
import pickle
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import ofc_backscatter as ofc
from sdr.cli import run_command
from sdr.offline.simulate import simulate
from sdr.outputs.tables import MessagesTable
from sdr.pipeline.frames import decode_frame, encode_frame

MM_PER_DEGREE, FRAME_MIDDLE_S = 299_792_458e3 / 2.45e9 / 360, 0.0106
BENCH = {"snr_db": 40, "ppm": 38, "drift_hz_s": 20, "phase_noise_deg": 0.52, "image_dbc": -50, "dc_dbc": -40}
SPEEDS_M_S = {12: 0.3, 6: -2.0, 10: 0.0, 3: 0.0, 15: 0.0, 5: 0.0}
BURSTS, PATTERN, RANDOM_BITS, EMPTY = 3, 15, 5, 9


@cache
def scene(modulation, **channel):
    """The seed gives each tag the same paths, whatever it sends."""
    sources = {BURSTS: {"message": "b", "every_s": 0.3}, PATTERN: {"pattern": "prbs9"}, RANDOM_BITS: {}}
    tags = [
        {"code": code, "level_db": -40, "modulation": modulation, "clock_ppm": 5000}
        | sources.get(code, {"message": "hi"})
        | ({"path_motion": {"speed_m_s": speed}} if speed else {})
        for code, speed in SPEEDS_M_S.items()
    ]
    tags.append({"code": EMPTY, "modulation": modulation, "physical": True})
    config = ofc.load_config({"tags": tags, "channel": BENCH | channel})
    return ofc.emulate(ofc.transmit(config, seconds=1), config)[0], config


@cache
def heard(modulation, **channel):
    return ofc.receive(*scene(modulation, **channel))


def wrapped(degrees):
    return (degrees + 180) % 360 - 180


def without_motion_deg(phases_deg, times_s, code):
    return (phases_deg + 1e3 * SPEEDS_M_S[code] * times_s / MM_PER_DEGREE)[np.isfinite(phases_deg)]


def frame_phases_deg(got, code):
    return without_motion_deg(got.frames[f"phase_deg_{code}"], got.frames["time_s"] + FRAME_MIDDLE_S, code)


def rms_mm(phases_deg, code):
    """Against the on/off tag's mean, which has no half or quarter turn to get wrong."""
    offset_deg = np.angle(np.exp(1j * np.radians(frame_phases_deg(heard("ook"), code))).mean(), deg=True)
    return np.sqrt(np.mean(wrapped(phases_deg - offset_deg) ** 2)) * MM_PER_DEGREE


@pytest.mark.parametrize("modulation", ["ook", "bpsk", "qpsk"])
def test_each_frame_follows_the_path_to_a_millimetre(modulation):
    got = heard(modulation)
    for code, fewest in {12: 40, 6: 40, 10: 40, PATTERN: 40, BURSTS: 6}.items():
        phases_deg = frame_phases_deg(got, code)
        assert len(phases_deg) >= fewest and rms_mm(phases_deg, code) < 1, code
    assert np.isnan(got.frames[f"phase_deg_{EMPTY}"]).all()
    # Nothing in random bits tells a half turn.
    assert np.isnan(got.frames[f"phase_deg_{RANDOM_BITS}"]).all() == (modulation != "ook")


@pytest.mark.parametrize("modulation", ["ook", "bpsk", "qpsk"])
def test_each_message_has_its_level_snr_phase_and_doppler(modulation):
    table = heard(modulation).message_table
    for code in (12, 6, 10, BURSTS):
        own = {name: column[table["code"] == code] for name, column in table.items()}
        phases_deg = without_motion_deg(own["phase_deg"], own["time_s"], code)
        assert len(phases_deg) == len(own["code"]) >= 3 and rms_mm(phases_deg, code) < 1, code
        assert own["doppler_hz"] == pytest.approx(-1e3 * SPEEDS_M_S[code] / MM_PER_DEGREE / 360, abs=0.3)
        assert own["level_db"] == pytest.approx(-40, abs=1)
        # 27 dB in the thermal noise alone; the oscillators and the other tags take a little.
        assert ((own["snr_db"] > 22) & (own["snr_db"] < 27.5)).all()


def test_the_phase_is_the_same_after_a_loss_of_samples():
    samples, config = scene("qpsk")
    got = ofc.receive(np.delete(samples, slice(900_000, 950_003)), config)
    after = got.frames["phase_deg_10"][got.frames["sample"] > 900_000]
    assert got.summary["locks"] == 2 and np.isfinite(after).sum() > 15
    assert rms_mm(after[np.isfinite(after)], 10) < 1


def test_in_fading_a_phase_is_empty_rather_than_a_quarter_turn_out():
    on_off, keyed = (heard(modulation, fading="rayleigh", doppler_hz=3).frames for modulation in ("ook", "qpsk"))
    apart_deg = np.concatenate([wrapped(on_off[name] - keyed[name]) for name in on_off if "phase_deg" in name])
    assert np.isfinite(apart_deg).sum() > 100 and np.nanmax(np.abs(apart_deg)) < 45


def test_a_timed_message_unpacks_into_seven_fields_and_keeps_the_rest_on_its_way():
    frame = next(frame for frame in ofc.stream(*scene("bpsk")) if frame.timed_messages)
    message = frame.timed_messages[0]
    *_, code, shift, sequence, text, data = message
    assert (len(message), code in SPEEDS_M_S, shift, sequence, text.encode()) == (7, True, 1, 0, data)
    for copy in (pickle.loads(pickle.dumps(message)), decode_frame(encode_frame(frame)).timed_messages[0]):
        assert (copy, copy.id, copy.phase_deg) == (message, None, heard("bpsk").timed_messages[0].phase_deg)


def test_the_tables_hold_what_the_api_gives(tmp_path):
    np.save(tmp_path / "x.npy", scene("ook")[0][:600_000])
    (tmp_path / "c.yaml").write_text("tags: [{code: 12}, {code: 9}]")
    outputs = [word for name in ("messages", "frames") for word in (f"--{name}", str(tmp_path / f"{name}.csv"))]
    given = str(tmp_path / "x.npy"), str(tmp_path / "c.yaml")
    assert run_command(["replay", given[0], "--config", given[1], "--rate", "1.92e6", "--json", *outputs]) == 0
    got = ofc.receive(*given, rate_hz=1.92e6)
    messages, frames = ([*csv.DictReader(Path(path).read_text().splitlines())] for path in outputs[1::2])
    assert ",".join(messages[0]).endswith("wall_time,id,level_db,snr_db,phase_deg,doppler_hz")
    for name in ("level_db", "snr_db", "phase_deg", "doppler_hz"):
        assert [float(row[name]) for row in messages] == pytest.approx(got.message_table[name], abs=0.006)
    written = [float(row["phase_deg_12"] or "nan") for row in frames]
    assert written == pytest.approx(got.frames["phase_deg_12"], abs=0.06, nan_ok=True) and np.isfinite(written).any()
    assert {row["phase_deg_9"] for row in frames} == {row["id"] for row in messages} == {""}


def test_a_tag_that_joins_has_its_id_and_its_measurements_in_the_table(tmp_path):
    tag = {"id": "00c0ffee", "message": "hi", "level_db": -35, "path_motion": {"speed_m_s": 0.3}}
    path = tmp_path / "m.csv"
    with path.open("wb") as file:
        table = MessagesTable(SimpleNamespace(begin=file.write, write=file.write))
        simulate(ofc.load_config({"tags": [tag]}), 1.5, listeners=[table])
    rows = [*csv.DictReader(path.read_text().splitlines())]
    assert len(rows) >= 2
    for row in rows:
        assert (row["id"], row["text"]) == ("00c0ffee", "hi")
        assert float(row["level_db"]) == pytest.approx(-35, abs=1)
        assert float(row["doppler_hz"]) == pytest.approx(-2.45, abs=0.3)
