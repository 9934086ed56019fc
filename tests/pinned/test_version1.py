"""Files of format version 1, which every later release must open. Never edit or remake them: add new ones.

The recording is `ofc run --seconds 0.05 --payload ... --record`, with the config that it carries.
The summary is that of another replay, of `loopback` with a payload.
"""

import json
from pathlib import Path

import numpy as np
import sigmf

import ofc_backscatter as ofc
from dsp.channel.impairments import Impairments
from dsp.channel.paths import Propagation
from dsp.waveform.numerology import Waveform
from sdr.base.summary import LinkFigures, PayloadSummary, PrimarySummary, Summary
from sdr.base.tag_summary import TagSummary
from sdr.config import build

HERE = Path(__file__).parent


def test_the_recording_decodes():
    got = ofc.receive(HERE / "version1.sigmf-meta")
    assert got.payload == b"Pinned in format version 1.\n"
    assert got.messages == {1: [b"0110"], 2: []}
    assert (got.summary["frames"], got.summary["primary"]["ber"], got.summary["warnings"]) == (3, 0, [])
    assert round(got.summary["cfo_hz"], -2) == -24_500
    assert np.abs(got.sample[:3] - [936, 1224, 1512]).max() <= 1
    first_frame = ["".join(map(str, bits)) for bits in got.bits[:64].T.astype(int)]
    assert first_frame == [
        "1010011001101011110000011011111111011100011100010110010101001110",
        "1111111110000011110111110001011100110010000010010100111011010001",
    ]
    assert np.array_equal(got.labels[:128], got.bits[:128])
    assert [(tag["truth"], tag["pmd"]) for tag in got.summary["tags"]] == [("emulator", 0)] * 2


def test_the_summary_keeps_its_keys_and_its_types_name_them_all():
    released = json.loads((HERE / "version1.summary.json").read_text())
    del released["interrupted"]  # the command adds it
    summary = ofc.receive(HERE / "version1.sigmf-meta").summary
    parts = [(released, summary, Summary), (released["tags"][0], summary["tags"][0], TagSummary)]
    for key, kind in (("recent", LinkFigures), ("primary", PrimarySummary), ("payload", PayloadSummary)):
        parts.append((released[key], summary[key], kind))
    for then, now, kind in parts:
        assert then.keys() | kind.__required_keys__ <= now.keys() <= kind.__annotations__.keys()


def test_the_emulated_tags_still_send_what_the_truth_file_holds():
    config = ofc.receive(HERE / "version1.sigmf-meta").config
    _, truth = ofc.emulate(ofc.transmit(config, seconds=0.05), config)
    records = map(json.loads, (HERE / "version1.truth.jsonl").read_text().splitlines())
    stored = [list(record["tags"].values()) for record in records if "tags" in record]
    assert [["".join(map(str, bits)) for bits in frame.T] for frame in truth[:3]] == stored[:3]


def test_the_recording_is_valid_sigmf():
    recording = sigmf.fromfile(str(HERE / "version1.sigmf-meta"))
    recording.validate()
    assert recording.sample_count == 48_000


def test_the_config_means_what_it_meant():
    config = ofc.load_config(HERE / "version1.yaml")
    assert (config.seed, config.codes) == (7, (1, 17, 5))
    assert build.waveform(config) == Waveform(128, 16, 15e3, 2, "16qam", 32, "free", "convolutional", False)
    assert build.propagation(config) == Propagation((0, -6), (0, 1.5e-6))
    assert build.impairments(config) == Impairments(snr_db=25, carrier_hz=915e6, ppm=-12, dc_dbc=-30, adc_bits=12)
    first, second = build.tag_specs(config)
    assert (first.level_db, first.message, first.clock_ppm, first.timing) == (-30, b"0110", 3000, "firmware")
    assert (second.alpha, second.switch, second.pattern, second.timing) == (0.1, "onoff", "prbs9", "ideal")
    assert (config.detector.kind, config.detector.pfa, config.detector.cancel_harmonics) == ("matched", 1e-4, False)
    assert (config.links.bd, config.gnuradio.to_socket, config.gnuradio.key) == ("tcp://127.0.0.1:7002", "pub", "bench")
