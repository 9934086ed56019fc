"""`stream`, and the times and tables of a `Reception`."""

import itertools
import socket
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pandas as pd
import psutil
import pytest

import ofc_backscatter as ofc
from ofc_backscatter import _live
from sdr.pipeline.frames import decode_frame, encode_frame

MIXED = {
    "tags": [
        {"code": 1, "messages": ["a", "b"]},
        {"code": 1, "subcarrier_shift": -1, "message": "shifted"},
        {"code": 2, "subcarrier_shift": 3, "modulation": "qpsk", "message": "keyed"},
    ]
}


@pytest.fixture(scope="module")
def air():
    return ofc.emulate(ofc.transmit(MIXED, seconds=0.6), MIXED)


@pytest.fixture(scope="module")
def got(air):
    return ofc.receive(air[0], MIXED, truth=air[1])


def timed(frames):
    return [message for frame in frames for message in frame.timed_messages]


def test_tags_that_share_a_code_keep_their_own_messages(got):
    assert {key: set(texts) for key, texts in got.messages.items()} == {
        1: {b"a", b"b"},
        "1@-1": {b"shifted"},
        2: {b"keyed"},
    }
    assert (got.codes.tolist(), got.shifts.tolist()) == ([1, 1, 2], [1, -1, 3])


def test_blocks_are_placed_and_a_phase_keyed_tag_is_labelled(air, got):
    assert np.array_equal(got.labels, air[1][got.frame, got.block])
    assert got.time_s == pytest.approx(got.sample / 1.92e6)
    late = got.time_s > 0.2
    assert set(got.labels[late, 2]) == {1, 2, 3, 4}
    assert len(set((got.symbols[late, 2] - got.labels[late, 2]) % 4)) == 1


def test_the_tables_go_into_data_frames(got):
    messages, frames = pd.DataFrame(got.timed_messages), pd.DataFrame(got.frames)
    assert messages.query("subcarrier_shift == -1").text.unique().tolist() == ["shifted"]
    assert messages["sample"].isin(got.sample).all()
    assert frames.frame.tolist() == list(range(got.summary["frames"]))
    assert frames.blocks.sum() == len(got.sample)
    assert frames["level_db_1@-1"].median() == pytest.approx(-25, abs=1)
    assert {dtype.kind for dtype in frames.dtypes} == {"i", "f"}
    assert got.channel.shape == (len(frames), 32)


@pytest.mark.parametrize("form", ["array", "file", "chunks"])
def test_a_stream_gives_what_receive_does(air, got, form, tmp_path):
    samples = air[0]
    np.save(tmp_path / "air.npy", samples)
    cuts = np.sort(np.random.default_rng(0).integers(0, len(samples), 200))
    source = {"array": samples, "file": tmp_path / "air.npy", "chunks": iter(np.split(samples, cuts))}[form]
    stream = ofc.stream(source, MIXED, rate_hz=1.92e6)
    frames = list(stream)
    assert timed(frames) == got.timed_messages
    assert {key: [data for frame in frames for data in frame.messages[key]] for key in got.messages} == got.messages
    assert all(message.sample in frame.block_sample for frame in frames for message in frame.timed_messages)
    assert np.array_equal(np.concatenate([frame.bits for frame in frames]), got.bits)
    assert stream.summary["frames"] == len(frames)


def test_a_part_of_endless_chunks_is_counted_from_their_start(air):
    part = {"start_s": 0.1, "seconds": 0.3}
    chunks = itertools.cycle(np.array_split(air[0], 7))
    expected = ofc.receive(air[0], MIXED, **part).timed_messages
    assert expected
    assert timed(ofc.stream(chunks, MIXED, **part)) == expected


def test_memory_is_the_same_for_a_recording_three_times_as_long(tmp_path, monkeypatch):
    monkeypatch.setattr("sdr.offline.replay.CHUNK_SAMPLES", 1 << 18)  # so that the short one has several chunks too
    config = {"waveform": {"subcarrier_spacing": 7500}, "tags": [{"code": 1, "message": "a", "timing": "ideal"}]}
    samples, _ = ofc.emulate(ofc.transmit(config, seconds=15), config)
    samples.tofile(tmp_path / "long.cf32")

    def peak_bytes(seconds):
        tracemalloc.start()
        try:
            stream = ofc.stream(tmp_path / "long.cf32", config, rate_hz=0.96e6, seconds=seconds)
            next(stream)
            tracemalloc.reset_peak()  # the start's own peak would hide any growth
            assert sum(len(frame.messages[1]) for frame in stream) > 3 * seconds
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak_bytes(0.8)  # loads the kernels
    # The short one fills the 25 frames that are kept for a diagnosis, and has the search's costliest kind of look.
    assert peak_bytes(15) < peak_bytes(5) + 500_000  # the further frames alone would take over 2 MB


def test_a_closed_stream_has_the_summary_so_far(air, monkeypatch):
    monkeypatch.setattr("sdr.offline.replay.CHUNK_SAMPLES", 1 << 18)  # or one chunk would hold it all
    with ofc.stream(air[0], MIXED) as stream:
        assert next(stream).number == 0
    assert 0 < stream.summary["seconds"] < 0.6
    assert list(stream) == []


def test_a_stream_without_a_frame_says_why():
    with pytest.warns(UserWarning, match="No frame was found"):
        assert list(ofc.stream(np.zeros(100_000, complex))) == []


def test_a_frame_is_the_same_in_another_process(air):
    frame = next(frame for frame in ofc.stream(air[0], MIXED) if frame.messages["1@-1"])
    copy = decode_frame(encode_frame(frame))
    np.testing.assert_equal(vars(copy) | {"observation": None}, vars(frame) | {"observation": None})
    for name in frame.observation.__slots__:
        np.testing.assert_array_equal(getattr(copy.observation, name), getattr(frame.observation, name), strict=True)


def test_leaving_the_loop_ends_a_live_link():
    before, started_s, texts = set(psutil.Process().children()), time.time(), []
    for frame in ofc.stream("live", {"tags": [{"code": 4, "messages": ["x", "y"]}]}):
        nodes = set(psutil.Process().children()) - before
        texts += frame.messages[4]
        if len(texts) == 3 or frame.number > 100:
            break
    assert texts == [b"x", b"y", b"x"]
    assert started_s < frame.wall_time < time.time()
    assert len(nodes) == 3
    assert not any(node.is_running() for node in nodes)


def test_a_stream_joins_running_nodes_and_a_slow_loop_loses_no_message(monkeypatch):
    monkeypatch.setattr(_live, "_WAITING_BYTES", 100_000)
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        tx, bd = (f"tcp://127.0.0.1:{each.getsockname()[1]}" for each in (first, second))
    links = ["--set", f"links.tx={tx}", "--set", f"links.bd={bd}"]
    command = [sys.executable, "-P", "-m", "ofc_backscatter"]
    nodes = [subprocess.Popen([*command, role, *links], stdout=subprocess.DEVNULL) for role in ("tx", "bd")]
    try:
        with ofc.stream(bd, seconds=0.5) as stream:
            first = next(stream)
            assert [node.wait(120) for node in nodes] == [0, 0]
            with pytest.warns(UserWarning, match="too slow"):
                rest = list(stream)
    finally:
        for node in nodes:
            node.terminate()
            node.wait(30)
    assert rest[-1].number == stream.summary["frames"] - 1
    assert "frames were not read in time" in stream.summary["warnings"][-1]
    assert len(timed([first, *rest])) == sum(tag["delivered_packets"] for tag in stream.summary["tags"]) > 3
    shed = next(frame for frame in rest if not len(frame.block))
    assert (shed.bits.shape, shed.observation.values.shape) == ((0, 3), (0, 3, 32))
    assert 0 < shed.timed_messages[0].time_s - shed.time_s < 0.021  # a frame


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"source": "absent.cf32", "rate_hz": 2e6}, "no file"),
        ({"source": {"seed": 1}}, r'stream\("live", config\)'),
        ({"source": "live", "start_s": 1}, "start_s is for samples"),
        ({"source": "live", "seconds": 0}, "above 0"),
        ({"source": "live", "overrides": ["detector.kind=here-only"]}, "module:Name"),
        ({"source": "tcp://127.0.0.1"}, "links.bd"),
        ({"source": np.zeros(9, complex), "keys": "keys.json"}, "live link"),
    ],
)
def test_bad_arguments_are_refused_before_the_first_frame(arguments, said):
    ofc.register_detector("here-only", print)
    with pytest.raises(ofc.InputError, match=said):
        ofc.stream(**arguments)
