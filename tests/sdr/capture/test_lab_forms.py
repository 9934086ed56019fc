"""Arrays, archives, headers and names as labs have them."""

import gzip
import re
from contextlib import suppress

import numpy as np
import pytest

from sdr.base.errors import InputError
from sdr.capture import Recorder, open_capture
from sdr.capture.core.names import parse_rate, tuning_in_name
from tests.sdr.capture import lab_forms
from tests.sdr.capture.forms import CARRIER_HZ, save
from tests.sdr.capture.lab_forms import BUFFERS, LAB_FORMS, OTHER, X, saved, zipped
from tests.sdr.capture.support import RATE_HZ, noise, peak_bytes, read_all

pytestmark = pytest.mark.filterwarnings("error")


def assert_holds(capture, wanted):
    got = read_all(capture)
    assert got.dtype == np.complex64
    np.testing.assert_allclose(got * (np.abs(wanted).max() / np.abs(got).max()), wanted, atol=0.01)
    return got


@pytest.mark.parametrize("form", LAB_FORMS)
def test_every_form_gives_its_samples_and_says_what_was_inferred(form, tmp_path):
    name, write, options, said = LAB_FORMS[form]
    path = save(tmp_path / name, write())
    capture = open_capture(path, **options)
    whole = assert_holds(capture, X)
    assert (capture.rate_hz, capture.files, capture.gaps) == (RATE_HZ, [path], [])
    assert re.search(said, " ".join(capture.warnings)) if said else not capture.warnings
    chunks = list(capture.chunks(590, 1300, 256))
    assert max(map(len, chunks)) <= 256
    assert np.array_equal(np.concatenate(chunks), whole[590:1890])
    if capture.channels > 1:
        second = open_capture(path, **options, channel=1)
        assert_holds(second, OTHER)
        assert "--channel" not in " ".join(second.warnings)
    with pytest.raises(InputError, match="--channel is 9"):
        open_capture(path, **options, channel=9)


@pytest.mark.parametrize("form", [form for form in LAB_FORMS if not form.startswith(("raw", "hdf5_mat_"))])
def test_damage_gives_samples_or_a_refusal(form, tmp_path):
    name, write, options, _ = LAB_FORMS[form]
    original, rng = write(), np.random.default_rng(1)
    for trial in range(6):
        content = bytearray(original[: rng.integers(len(original))] if trial < 2 else original)
        for position in rng.integers(min(len(content), 300), size=trial):
            content[position] = rng.choice([0, 1, 127, 255])
        with suppress(InputError):
            capture = open_capture(save(tmp_path / name, content), **options)
            assert capture.samples in (None, len(read_all(capture)))


@pytest.mark.parametrize("form", ["baseband_int16", "gnuradio", "npy_buffers", "npy_pairs_in_rows", "mat_frames"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_cut_file_is_read_as_far_as_it_goes(form, pack, tmp_path):
    name, write, options, _ = LAB_FORMS[form]
    capture = open_capture(save(tmp_path / name, pack(write())[:-2001]), **options)
    assert 1000 < capture.samples < len(X)
    assert_holds(capture, X[: capture.samples])
    assert "as far as it goes" in " ".join(capture.warnings)


def test_gnuradios_detached_headers_and_its_losses(tmp_path):
    data = save(tmp_path / "x.dat", X.tobytes())
    headers = save(tmp_path / "x.dat.hdr", lab_forms.gnuradio_header(0, 1000) + lab_forms.gnuradio_header(1077, 2600))
    for path in (data, headers, save(tmp_path / "inline", lab_forms.gnuradio(lost=77))):
        capture = open_capture(path)
        assert_holds(capture, X)
        assert (capture.carrier_hz, capture.gaps, capture.warnings) == (CARRIER_HZ, [(1000, 77)], [])


def test_a_matrix_can_be_read_the_other_ways(tmp_path):
    few, many = (save(tmp_path / f"{n}.npy", saved(np.save, X.reshape(n, -1))) for n in (3, 6))
    assert "--format joined" in open_capture(few, rate_hz=RATE_HZ).warnings[0]
    assert_holds(open_capture(few, rate_hz=RATE_HZ, format="joined"), X)
    assert_holds(open_capture(many, rate_hz=RATE_HZ, channel=5), BUFFERS[5])
    assert_holds(open_capture(many, rate_hz=RATE_HZ, format="transposed"), BUFFERS.T.ravel())


def test_a_long_vector_is_preferred_to_a_larger_matrix(tmp_path):
    path = save(tmp_path / "x.npz", saved(np.savez, spectra=np.zeros((500, 500), np.complex64), rx=noise(20_000)))
    assert open_capture(path, rate_hz=RATE_HZ).samples == 20_000


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (saved(np.savez, tx=X, rx=X), {}, "'tx', 'rx'.*--variable"),
        (saved(np.savez, tx=X, rx=X), {"variable": "x"}, "holds 'tx', 'rx'"),
        (saved(np.savez, x=X, fs=1e6, sample_rate=2e6), {}, "'fs' is 1000000, 'sample_rate' is 2000000.*--rate"),
        (zipped({"a.wav": "", "b.wav": ""}), {}, "'a.wav', 'b.wav'.*--variable"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"")))), {}, "too many times"),
        (b"\x28\xb5\x2f\xfd" + bytes(99), {"format": "ci16"}, "zstd"),
        (b"version https://git-lfs.github.com/spec/v1\n", {"format": "ci16"}, "Git LFS"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_unclear_is_refused_with_the_candidates(content, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        open_capture(save(tmp_path / "x.bin", content), **options)


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        lambda data: zipped({"x": data}),
        lambda data: lab_forms.mat73({"x": np.frombuffer(data, "c8")}, compression=4),
    ],
)
def test_a_file_that_swells_past_the_limit_is_refused(pack, tmp_path, monkeypatch):
    monkeypatch.setattr("sdr.capture.core.source.MAX_UNPACKED_BYTES", 10_000)
    options = {"rate_hz": RATE_HZ, "format": "cf32"}
    assert open_capture(save(tmp_path / "x", pack(X.tobytes())), **options).samples == len(X)
    with pytest.raises(InputError, match="unpacks to over"):
        open_capture(save(tmp_path / "x", pack(bytes(2**20))), **options)


def test_an_array_that_cannot_stream_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("sdr.capture.arrays.axes.MAX_LOADED_BYTES", 10_000)
    with pytest.raises(InputError, match="loaded whole"):
        open_capture(save(tmp_path / "x.npy", saved(np.save, BUFFERS.T.copy())), rate_hz=RATE_HZ)


@pytest.mark.parametrize(
    "write",
    [
        lambda x: gzip.compress(lab_forms.tarred(lab_forms.sigmf(x)), 1),
        lambda x: saved(np.savez, x=x.reshape(2, -1)),
        lambda x: lab_forms.mat73({"x": x.reshape(-1, 2)}),
    ],
)
def test_memory_does_not_grow_with_the_file(write, tmp_path):
    path = save(tmp_path / "x", write(np.resize(X[:100], 1_000_000)))
    assert peak_bytes(lambda: sum(map(len, open_capture(path, rate_hz=RATE_HZ).chunks(size=4096)))) < 2_000_000


@pytest.mark.parametrize("typed", ["1920000", "1.92e6", "1920k", "1.92M", "1.92 MS/s", "1.92Msps", "1_920_000Hz"])
def test_rates_as_they_are_typed(typed):
    assert parse_rate(typed) == 1_920_000


@pytest.mark.parametrize("typed", ["", "fast", "1,92M", "-2M", "2MM", "1e999"])
def test_what_is_no_rate_is_refused(typed):
    with pytest.raises(InputError, match="--rate"):
        parse_rate(typed)


@pytest.mark.parametrize(
    ("name", "rate_hz", "carrier_hz"),
    [
        ("g001_433.92M_250k.cu8", 250e3, 433.92e6),
        ("name-f9.150000e+08-s1.920000e+06-t20260105101500.cfile", 1.92e6, 915e6),
        ("2026-01-05_10-15-00_6000000SPS_1701300000Hz.cs16", 6e6, 1701.3e6),
        ("run_1_2Msps_2.45GHz.cf32", 2e6, 2.45e9),
        ("fc915M_fs=2.4e6.dat", 2.4e6, 915e6),
        ("sr_30.72MHz.dat", 30.72e6, None),
        ("L6_20211125_004000_12MHz_IQ.bin", None, None),
        ("2Msps_to_1Msps.cf32", None, None),
        ("tag3_10m_50k_100ms.cf32", None, None),
        ("samples_100k.cf32", None, None),
    ],
)
def test_a_rate_and_a_carrier_in_the_name(name, rate_hz, carrier_hz):
    assert tuning_in_name(name) == (rate_hz, carrier_hz)


def test_our_recordings_notes_come_back(tmp_path):
    with Recorder(tmp_path / "x", RATE_HZ) as recorder:
        recorder.write(X)
        recorder.note('gain "up"')
    assert open_capture(tmp_path / "x").notes == [(len(X), 'gain "up"')]
