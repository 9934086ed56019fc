"""One signal, saved as each lab's tool would or at another rate, gives one result."""

import numpy as np
import pytest
from scipy.signal import resample_poly

import ofc_backscatter as ofc
from tests.sdr.capture.forms import FORMS

# Ideal timing, so that the tags send from the first frame on.
CONFIG = {"tags": [{"code": code, "level_db": -30, "timing": "ideal", "physical": code > 3} for code in range(1, 16)]}
PAYLOAD = np.random.default_rng(1).bytes(3000)
AT_EVERY_RATE = ("rtl_sdr", "gqrx", "wav_int16", "mat_row")
# One for each other reader. That every form gives the same samples is shown without the receiver.
AT_OUR_RATE = ("iio_readdev", "sigmf_dataset", "sigmf_archive", "sdriq_24", "npy_pyadi", "csv_semicolons")
RATIOS = {1.92e6: (1, 1), 2.048e6: (16, 15), 2.4e6: (5, 4), 20e6: (125, 12)}


@pytest.fixture(scope="module")
def air():
    """(the samples at each rate, what the clean ones give)."""
    samples, truth = ofc.emulate(ofc.transmit(CONFIG, seconds=0.0425, payload=PAYLOAD), CONFIG)
    clean = ofc.receive(samples, CONFIG, truth=truth)
    assert clean.payload == PAYLOAD
    assert len(clean.bits) >= 32
    assert np.array_equal(clean.bits[:, :3], clean.labels[:, :3])
    return {rate: resample_poly(samples, *ratio) for rate, ratio in RATIOS.items()}, clean


@pytest.mark.parametrize("form", [*AT_EVERY_RATE, *AT_OUR_RATE])
def test_every_form_and_rate(form, air, tmp_path):
    at_rate, clean = air
    for rate_hz, samples in at_rate.items():
        if rate_hz != 1.92e6 and form not in AT_EVERY_RATE:
            continue  # the rate is no concern of the reader
        path, words = FORMS[form](tmp_path, samples, rate_hz)
        flags = dict(zip(words[::2], words[1::2], strict=True))
        got = ofc.receive(path, CONFIG, rate_hz=rate_hz if "--rate" in flags else None, format=flags.get("--format"))
        assert got.payload == PAYLOAD
        assert got.sample * 1.92e6 / rate_hz == pytest.approx(clean.sample, abs=1.5)
        assert np.mean(got.bits == clean.bits) >= 0.995
        for file in tmp_path.iterdir():
            file.unlink()
