import json
import os
import tarfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdr.base.errors import InputError
from sdr.capture import open_capture, recording_paths
from tests.sdr.capture.forms import save, sigmf_meta, tar
from tests.sdr.capture.support import RATE_HZ, noise, peak_bytes, read_all


def write_pair(folder, meta):
    save(folder / "x.sigmf-data", noise(100).tobytes())
    return save(folder / "x.sigmf-meta", meta)


def open_pair(folder, header=(), captures=()):
    return open_capture(write_pair(folder, sigmf_meta("cf32_le", RATE_HZ, header, captures)))


@pytest.mark.parametrize("name", ["a.b", "a.b.sigmf-meta", "a.b.sigmf-data"])
def test_a_recording_has_three_names(name, tmp_path):
    assert recording_paths(tmp_path / name) == (tmp_path / "a.b.sigmf-meta", tmp_path / "a.b.sigmf-data")


@pytest.mark.parametrize(
    ("indices", "gaps"),
    [
        ([5000, 5010, 5027, 5040], [(20, 7), (30, 3)]),
        ([0, 15, None, 35], [(10, 5)]),
        ([None, None, 24, 34], [(20, 4)]),
        ([0, 10, 0, 10], []),
    ],
)
def test_jumps_in_the_global_index_are_gaps(indices, gaps, tmp_path):
    captures = [{"core:sample_start": 10 * n, "core:global_index": index} for n, index in enumerate(indices)]
    capture = open_pair(tmp_path, captures=captures)
    assert capture.gaps == gaps
    assert bool(capture.warnings) == (not gaps)
    assert np.array_equal(read_all(capture), noise(100))


def test_captures_of_a_split_recording_count_from_its_offset(tmp_path):
    captures = [{"core:sample_start": 900}, {"core:sample_start": 910, "core:header_bytes": 8}]
    capture = open_pair(tmp_path, {"core:offset": 900}, captures)
    assert np.array_equal(read_all(capture), np.delete(noise(100), 10))


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"ofc:version": 2}, "version 2.*Upgrade"),
        ({"core:datatype": "rf32_le"}, "complex"),
        ({"core:num_channels": 2000}, "2000 channels"),
        ({"core:dataset": "../x.sigmf-data"}, "same folder"),
        ({"core:dataset": "lost.dat"}, "lost.dat"),
        ({"core:trailing_bytes": -1}, "core:trailing_bytes"),
        ({"core:sample_rate": 0}, "--rate"),
        ({"core:description": "x" * 9 * 2**20}, "8 MiB"),
    ],
)
def test_metadata_that_is_refused(header, message, tmp_path):
    with pytest.raises(InputError, match=message):
        open_pair(tmp_path, header)


KEYS = (
    "datatype sample_rate dataset trailing_bytes offset num_channels sample_start header_bytes global_index frequency"
)
VALUES = st.sampled_from([None, True, [], {}, -1, 2**64, 10**400]) | st.integers(0, 999) | st.floats() | st.text()
FIELDS = st.dictionaries(
    st.sampled_from([*(f"core:{key}" for key in KEYS.split()), "ofc:version", "ofc:config"]), VALUES, max_size=2
)


@settings(max_examples=100)
@given(header=FIELDS, captures=st.lists(FIELDS, max_size=3))
def test_any_value_under_any_key_gives_samples_or_a_refusal(header, captures, tmp_path):
    try:
        capture = open_pair(tmp_path, header, captures)
    except InputError:
        return
    assert len(read_all(capture)) == capture.samples <= 100


def test_broken_metadata_names_its_line_and_a_way_round(tmp_path):
    path = write_pair(tmp_path, b'{\n"global": {\n"a": 1,,\n}}')
    with pytest.raises(InputError, match=r"line 3.*--format and --rate"):
        open_capture(path)
    capture = open_capture(path.with_suffix(".sigmf-data"), rate_hz=RATE_HZ, format="cf32")
    assert (capture.samples, len(capture.files)) == (100, 2)
    with pytest.raises(InputError, match="nested"):
        open_capture(write_pair(tmp_path, b'{"global": ' + b"[" * 100_000))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_metadata_is_the_same_however_it_is_cut_into_blocks(encoding, tmp_path, monkeypatch):
    meta = (
        '{"a": 1.25e+10, "b": [1, true], '
        + sigmf_meta("cf32_le", RATE_HZ, {"ofc:n": "é"}, ensure_ascii=False).decode()[1:]
    )
    path = write_pair(tmp_path, meta.encode(encoding))
    for block_bytes in range(1, 20):
        monkeypatch.setattr("sdr.capture.sigmf_json._BLOCK_BYTES", block_bytes)
        assert open_capture(path).extras == {"n": "é"}


def test_annotations_cost_no_memory_and_are_limited_only_if_first(tmp_path):
    meta = json.loads(sigmf_meta("cf32_le", RATE_HZ))
    meta["annotations"] *= 20_000
    path = write_pair(tmp_path, json.dumps(meta, sort_keys=True).encode())
    assert peak_bytes(lambda: open_capture(path)) < path.stat().st_size / 2
    os.truncate(path, 2**30)
    with pytest.raises(InputError, match="512 MiB"):
        open_capture(path)
    os.truncate(write_pair(tmp_path, json.dumps(meta).encode()), 2**30)
    assert open_capture(path).samples == 100


def test_a_cut_archive_is_read_in_place_whatever_its_names(tmp_path):
    (tmp_path / "inner").mkdir()
    members = {"../x.sigmf-meta": sigmf_meta("cf32_le", RATE_HZ), "../x.sigmf-data": noise(100).tobytes()}
    path = tar(tmp_path / "inner" / "x.sigmf", members)
    os.truncate(path, 3 * 512 + 8 * 60)
    capture = open_capture(path)
    assert np.array_equal(read_all(capture), noise(60))
    assert "cut short" in capture.warnings[0]
    assert set(tmp_path.rglob("*")) == {path.parent, path}


def test_archives_that_are_refused(tmp_path):
    meta = sigmf_meta("cf32_le", RATE_HZ)
    with pytest.raises(InputError, match="2 recordings"):
        open_capture(tar(tmp_path / "x.sigmf", {"a.sigmf-meta": meta, "b.sigmf-meta": meta}))
    with pytest.raises(InputError, match=r"no 'a\.sigmf-data'"):
        open_capture(tar(tmp_path / "x.sigmf", {"a.sigmf-meta": meta}))
    long_name = tarfile.TarInfo("name")
    long_name.type, long_name.size = tarfile.GNUTYPE_LONGNAME, 2**40
    with pytest.raises(InputError, match="false size"):
        open_capture(save(tmp_path / "x.sigmf", long_name.tobuf(tarfile.GNU_FORMAT)))


def test_a_recording_of_format_version_1_still_opens():
    capture = open_capture(Path(__file__).with_name("version1"))
    assert read_all(capture).tolist() == [complex(n, -n) / 8 for n in range(8)]
    assert (capture.rate_hz, capture.carrier_hz, capture.gaps) == (1.92e6, 2.45e9, [(4, 100)])
    assert (capture.config, capture.extras) == ({"seed": 1, "tags": [{"code": 1}]}, {"origin": "test"})
