"""One signal in every form, whole and damaged."""

import os
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdr.base.errors import InputError
from sdr.capture import open_capture
from tests.sdr.capture.forms import CARRIER_HZ, FORMS, pairs
from tests.sdr.capture.support import RATE_HZ, noise, open_with_flags, peak_bytes, read_all

pytestmark = pytest.mark.filterwarnings("error")
every_form = pytest.mark.parametrize("form", FORMS)
EIGHT_BITS = ("rtl_sdr", "hackrf", "sigmf_ci8_le", "sigmf_cu8", "wav_uint8")
FALSE_LENGTHS = ("wav_crashed", "wav_piped", "wav_wrapped")
WITH_CARRIER = ("gqrx", "sigmf", "sdriq", "wav_uint8", "wav_int16", "wav_float32")
SAME_HEADER_AS_ANOTHER = ("sigmf_cf", "sigmf_ci", "wav_uint8", "wav_float32", "sdriq_24", "hackrf", "gnuradio", "gqrx")
FULL_RANGE = (*EIGHT_BITS, "wav_int32", "sdriq_24", "sigmf_sdrangel")


@every_form
def test_every_form_gives_the_same_samples(form, tmp_path):
    sent = noise(1001)
    capture = open_with_flags(*FORMS[form](tmp_path, sent, 2.048e6))
    got = read_all(capture)
    assert got.dtype == np.complex64
    gain = np.vdot(sent, got).real / np.vdot(sent, sent).real
    assert gain > 0
    error = (got / gain - sent).view(np.float32)
    step = 1 / (0.9 * (128 if form in EIGHT_BITS else 2048))
    assert np.abs(error).max() < 0.6 * step
    assert abs(error.mean()) < 0.05 * step
    assert capture.rate_hz == 2.048e6
    assert capture.samples == (None if form.startswith("csv") else len(sent))
    assert capture.carrier_hz == (CARRIER_HZ if form.startswith(WITH_CARRIER) else None)
    assert bool(capture.warnings) == (form in FALSE_LENGTHS)
    assert set(capture.files) == set(tmp_path.iterdir())
    if form in FULL_RANGE:
        assert np.abs(got.view(np.float32)).max() == pytest.approx(0.9, abs=0.01)
        assert capture.full_scale == pytest.approx(1, abs=0.01)


@every_form
def test_any_part_in_any_chunks_is_that_part_of_the_whole(form, tmp_path):
    capture = open_with_flags(*FORMS[form](tmp_path, noise(101), RATE_HZ))
    whole = read_all(capture)
    for start, count, size in [(0, None, 1), (3, 70, 16), (50, 1, 9), (90, 500, 7), (101, None, 4), (7, 0, 4)]:
        chunks = list(capture.chunks(start, count, size))
        assert all(0 < len(chunk) <= size for chunk in chunks)
        assert np.array_equal(np.concatenate([whole[:0], *chunks]), whole[start:][:count])


@every_form
def test_a_needed_flag_is_asked_for_by_name(form, tmp_path):
    path, flags = FORMS[form](tmp_path, noise(10), RATE_HZ)
    for index in range(0, len(flags), 2):
        with pytest.raises(InputError, match=flags[index]):
            open_with_flags(path, flags[:index] + flags[index + 2 :])
    overridden = open_with_flags(path, [*flags, "--rate", "2e6"])
    assert overridden.rate_hz == 2e6
    assert any("--rate" in warning for warning in overridden.warnings) == ("--rate" not in flags)


@pytest.mark.parametrize("form", [form for form in FORMS if form not in ("sigmf_archive", "wav_int16")])
def test_a_cut_file_is_read_as_far_as_it_goes(form, tmp_path):
    path, flags = FORMS[form](tmp_path, noise(500), RATE_HZ)
    capture = open_with_flags(path, flags)
    whole, data = read_all(capture), capture.files[-1]
    content = data.read_bytes()
    data.write_bytes(content[: content.index(b"\n", 3000) + 3] if form.startswith("csv") else content[:-101])
    capture = open_with_flags(path, flags)
    got = read_all(capture)
    assert 50 < len(got) < len(whole)
    assert np.array_equal(got, whole[: len(got)])
    assert capture.warnings


PATCHES = st.binary(min_size=1, max_size=4) | st.sampled_from([b"\xff" * 4, bytes(4), b"\xff\xff\xff\x7f", b"-1e999"])
DAMAGE = st.tuples(st.integers(0, 300) | st.integers(0, 4000), PATCHES)


@pytest.mark.parametrize("form", [form for form in FORMS if not form.startswith(SAME_HEADER_AS_ANOTHER)])
def test_damage_gives_samples_or_a_refusal(form, tmp_path):
    path, flags = FORMS[form](tmp_path, noise(24), RATE_HZ)
    originals = {file: file.read_bytes() for file in sorted(tmp_path.iterdir())}

    @settings(max_examples=20)
    @given(st.lists(DAMAGE, max_size=4), st.none() | st.integers(0, 4000))
    def check(patches, cut):
        for file, original in originals.items():
            content = bytearray(original)
            for position, patch in patches:
                position %= len(original)
                content[position : position + len(patch)] = patch
            file.write_bytes(content[: None if cut is None else cut % len(content)])
            with suppress(InputError):
                capture = open_with_flags(path, flags)
                assert capture.samples in (None, len(read_all(capture)))
                assert capture.rate_hz > 0
            file.write_bytes(original)

    check()


@pytest.mark.parametrize("form", ["iio_readdev", "sigmf_archive", "npy_pyadi", "mat_row", "mat_cell"])
def test_memory_does_not_grow_with_the_file(form, tmp_path):
    def peak(count):
        path, flags = FORMS[form](tmp_path, np.resize(noise(100), count), RATE_HZ)
        return peak_bytes(lambda: sum(map(len, open_with_flags(path, flags).chunks(size=4096))))

    assert peak(800_000) < 1.2 * peak(300_000) + 100_000


@pytest.mark.parametrize("name", ["x.cf32", "x.sigmf-meta", "x.sigmf", "x.wav", "x.sdriq", "x.npy", "x.mat", "x.csv"])
def test_what_is_not_a_file_is_refused_without_waiting(name, tmp_path):
    with pytest.raises(InputError, match="no file"):
        open_capture(tmp_path / name, rate_hz=RATE_HZ)
    os.mkfifo(tmp_path / name)
    with pytest.raises(InputError, match="pipe"):
        open_capture(tmp_path / name, rate_hz=RATE_HZ)


@pytest.mark.parametrize("rate_hz", [0, -1, float("nan"), float("inf")])
def test_an_impossible_rate_is_refused(rate_hz, tmp_path):
    with pytest.raises(InputError, match="--rate"):
        open_capture(FORMS["gqrx"](tmp_path, noise(4), RATE_HZ)[0], rate_hz=rate_hz)


def test_format_overrides_a_name_but_not_a_header(tmp_path):
    raw = open_capture(FORMS["gnuradio"](tmp_path, noise(4), RATE_HZ)[0], rate_hz=RATE_HZ, format="ci16")
    wav = open_capture(FORMS["wav_float32"](tmp_path, noise(4), RATE_HZ)[0], format="ci16")
    assert (raw.samples, wav.samples) == (8, 4)
    assert "--format" in raw.warnings[0] and "--format" in wav.warnings[0]
    with pytest.raises(InputError, match="cf32, ci16, cs8, cu8"):
        open_capture(raw.path, rate_hz=RATE_HZ, format="int12")


def test_a_file_that_shrinks_ends_early_with_a_warning(tmp_path):
    capture = open_with_flags(*FORMS["gnuradio"](tmp_path, noise(100), RATE_HZ))
    os.truncate(capture.path, 8 * 30)
    assert np.array_equal(read_all(capture).real, pairs(noise(100))[:30, 0])
    assert "shorter" in capture.warnings[0]
