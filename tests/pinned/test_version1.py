"""Files of format version 1, which every later release must open. Never edit or remake them: add new ones.

The recording is `ofc run --seconds 0.05 --payload ... --record`, with the config that it carries.
"""

from pathlib import Path

import numpy as np
import sigmf

import ofc_backscatter as ofc
from dsp.channel.impairments import Faults
from dsp.channel.paths import Propagation
from dsp.waveform.numerology import Waveform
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


def test_the_recording_is_valid_sigmf():
    recording = sigmf.fromfile(str(HERE / "version1.sigmf-meta"))
    recording.validate()
    assert recording.sample_count == 48_000


def test_the_config_means_what_it_meant():
    config = ofc.load_config(HERE / "version1.yaml")
    assert (config.seed, config.codes) == (7, (1, 17, 5))
    assert build.waveform(config) == Waveform(128, 16, 15e3, 2, "16qam", 32, "free", "convolutional", False)
    assert build.propagation(config) == Propagation((0, -6), (0, 1.5e-6))
    assert build.faults(config) == Faults(snr_db=25, carrier_hz=915e6, ppm=-12, dc_dbc=-30, adc_bits=12)
    first, second = build.tag_specs(config)
    assert (first.level_db, first.message, first.clock_ppm, first.timing) == (-30, b"0110", 3000, "firmware")
    assert (second.alpha, second.switch, second.pattern, second.timing) == (0.1, "onoff", "prbs9", "ideal")
    assert (config.detector.kind, config.detector.pfa, config.detector.cancel_harmonics) == ("matched", 1e-4, False)
    assert (config.links.bd, config.gnuradio.to_socket, config.gnuradio.key) == ("tcp://127.0.0.1:7002", "pub", "bench")
