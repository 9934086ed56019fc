"""How a replay cuts and reads its input, which must show in nothing but its speed."""

import threading

import numpy as np
import pytest

import ofc_backscatter as ofc
from dsp.receiver.receiver import BATCH_FRAMES
from sdr.capture import open_capture
from sdr.offline.replay import Replay
from sdr.pipeline.session import Listener

CONFIG = {"tags": [{"code": 1, "message": "a"}], "channel": {"ppm": 40}, "detector": {"find_tags": False}}
FRAMES = 4 * BATCH_FRAMES + 5


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    samples, _ = ofc.emulate(ofc.transmit(CONFIG, seconds=FRAMES / 50), CONFIG)
    samples[-100_000] = np.nan
    samples.tofile(path := tmp_path_factory.mktemp("replay") / "air.cf32")
    return path


class Lengths(Listener):
    def __init__(self):
        self.frames = []

    def on_batch(self, batch):
        self.frames.append(len(batch.frames))


def replay_of(path):
    return Replay(open_capture(path, rate_hz=1.92e6), ofc.load_config(CONFIG))


def test_once_locked_the_chunks_cut_no_batch_and_the_figures_are_those_of_any_other_cut(recording, monkeypatch):
    summary = replay_of(recording).run([lengths := Lengths()])
    assert lengths.frames.count(BATCH_FRAMES) >= 2 and summary["invalid_samples"] == 1
    monkeypatch.setattr("sdr.offline.replay.CHUNK_SAMPLES", 300_001)
    assert replay_of(recording).run() | {"processes": None} == summary | {"processes": None}


def test_a_replay_that_is_closed_early_leaves_no_reader_behind(recording):
    before, steps = set(threading.enumerate()), replay_of(recording).steps()
    next(steps)
    assert set(threading.enumerate()) > before
    steps.close()
    assert set(threading.enumerate()) <= before


def test_a_caller_s_chunks_are_taken_in_its_own_thread_and_not_ahead(recording):
    takers = []

    def chunks():
        for chunk in np.split(np.fromfile(recording, np.complex64, 400_000), 4):
            takers.append(threading.current_thread())
            yield chunk

    with ofc.stream(chunks(), CONFIG) as stream:
        next(stream)
        assert takers == [threading.current_thread()]
