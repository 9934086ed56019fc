from contextlib import closing, suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsp.waveform.address import Address
from sdr.base.errors import InputError
from sdr.base.truth import PrimaryBits, TagBits, decode_truth, encode_truth
from sdr.pipeline.scoring.truth_file import TruthReader, header_line

HEADER = header_line(1)
VERSION_1 = b'{"frame":7,"tags":{"3":"0111","1":"0000"},"idle":[1],"alone":true}'


def lines(count):
    return HEADER + b"".join(VERSION_1.replace(b":7", b":%d" % number) + b"\n" for number in range(count))


def test_the_first_version_of_the_format_stays_as_it_is():
    truth = decode_truth(VERSION_1)
    assert (truth.frame_number, truth.sending.tolist(), truth.alone) == (7, [True, False], True)
    assert truth.addresses == (Address(3), Address(1))
    assert truth.symbols.tolist() == [[0, 0], [1, 0], [1, 0], [1, 0]]
    assert encode_truth(truth) == VERSION_1
    assert encode_truth(PrimaryBits(2, np.uint8([1, 2, 3]))) == b'{"frame":2,"primary":"AQID"}'
    assert decode_truth(b'{"frame":2,"primary":"AQID"}').air_bytes.tolist() == [1, 2, 3]


def test_the_packets_due_are_optional():
    line = VERSION_1[:-1] + b',"due":[[2,-1],[1,-1]]}'
    assert (decode_truth(VERSION_1).due, decode_truth(line).due.tolist()) == (None, [[2, -1], [1, -1]])
    assert encode_truth(decode_truth(line)) == line
    with pytest.raises(ValueError, match="reshape"):
        decode_truth(line.replace(b"2,-1", b"2,-1,0").replace(b"1,-1]", b"1,-1,0]"))


def test_the_second_version_adds_shifts_and_phases():
    line = b'{"frame":7,"tags":{"3":"1243","3@-1":"0000"},"idle":["3@-1"],"alone":false,"unsent":true}'
    truth = decode_truth(line)
    assert (truth.addresses, truth.sending.tolist()) == ((Address(3), Address(3, -1)), [True, False])
    assert (truth.symbols[:, 0].tolist(), truth.unsent) == ([1, 2, 4, 3], True)
    assert encode_truth(truth) == line
    assert header_line(2) == b'{"format": "ofc-truth", "version": 2}\n'


def test_a_scene_without_tags_has_a_truth_too():
    truth = decode_truth(encode_truth(TagBits(0, (), np.zeros((16, 0), bool), np.zeros(0, bool), False)))
    assert (truth.addresses, truth.alone) == ((), False)


@pytest.mark.parametrize(
    ("good", "bad"),
    [(b"0111", b"0151"), (b"0111", b"01"), (b":7", b":-1"), (b":7", b":7.5"), (b"[1]", b"[[1]]"), (b'"0000"', b"0")],
)
def test_a_damaged_record_is_refused(good, bad):
    with pytest.raises(ValueError):
        decode_truth(VERSION_1.replace(good, bad))


@given(st.integers(0, len(VERSION_1)), st.integers(0, 9), st.binary(max_size=4))
def test_any_damage_gives_a_whole_record_or_a_value_error(place, cut, junk):
    with suppress(ValueError):
        truth = decode_truth(VERSION_1[:place] + junk + VERSION_1[place + cut :])
        assert truth.symbols.shape[1] == len(truth.addresses) == len(truth.sending)


@given(st.integers(0, len(lines(3))))
def test_a_file_cut_anywhere_gives_its_whole_lines(tmp_path, size):
    kept = lines(3)[:size]
    (tmp_path / "t").write_bytes(kept)
    with closing(TruthReader(tmp_path / "t")) as reader:
        assert [truth.frame_number for n in range(3) for truth in reader.around(n)] == list(range(kept.count(b"true}")))


def test_the_reader_skips_ahead_and_goes_back(tmp_path):
    (tmp_path / "t").write_bytes(lines(100))
    with closing(TruthReader(tmp_path / "t")) as reader:
        for number in (50, 5000, 3):
            found = [truth.frame_number for truth in reader.around(number)]
            assert found[:1] == [number][: number < 100]
            assert len(found) < 20


def test_the_tags_truth_is_found_behind_the_transmitters(tmp_path):
    ahead = b"".join(encode_truth(PrimaryBits(number, np.uint8([1]))) + b"\n" for number in range(40))
    (tmp_path / "t").write_bytes(lines(5).replace(HEADER, HEADER + ahead))
    with closing(TruthReader(tmp_path / "t")) as reader:
        assert [type(truth) for truth in reader.around(0) if truth.frame_number == 0] == [PrimaryBits, TagBits]


@pytest.mark.parametrize(("header", "words"), [(header_line(4), "Upgrade"), (b"a,b\n", "not a truth file")])
def test_another_format_is_refused(tmp_path, header, words):
    (tmp_path / "t").write_bytes(header)
    with pytest.raises(InputError, match=words):
        TruthReader(tmp_path / "t")
