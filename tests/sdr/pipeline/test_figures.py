"""Receptions in which something goes wrong, and the figures that they must give."""

from functools import cache

import numpy as np
import pytest

import ofc_backscatter as ofc
from dsp.channel.impairments import complex_noise
from sdr.base.summary import NO_PAYLOAD
from sdr.config import load_config
from sdr.offline.simulate import simulate
from sdr.pipeline.session import Session
from sdr.pipeline.tag_entries import Gathering

RATE = 1_920_000
FRAME = 38_736
TAGS = [{"code": 1, "message": "21.5 C"}, {"code": 5, "pattern": "prbs9", "clock_ppm": 4000}]


def air(config, seconds, payload=b""):
    return ofc.emulate(ofc.transmit(config, seconds=seconds, payload=payload), config)


@cache
def two_tags():
    return air({"tags": TAGS}, 1.0)


def noise(seconds):
    return complex_noise(np.random.default_rng(0), round(seconds * RATE), 0.005)


def said(summary, words):
    return any(words in warning for warning in summary["warnings"])


def test_a_pattern_is_not_scored_before_its_tag_wakes():
    summary = ofc.receive(two_tags()[0], {"tags": TAGS}).summary
    message, pattern = summary["tags"]
    assert (pattern["truth"], pattern["pmd"], pattern["delivery_ratio"]) == ("prbs9", 0, None)
    assert pattern["ones"] > 350
    assert (message["delivery_ratio"], summary["outages"], summary["warnings"]) == (1, [], [])


def test_a_crowd_s_entries_can_be_gathered_while_the_reception_goes_on():
    config = load_config("crowd-60")
    (samples, _), session = air(config, 0.3), Session(config)
    gathering = Gathering(session.figures.tag_entries)
    session.process(samples[: 8 * FRAME])
    before = session.summary()["tags"]
    assert not gathering.advance() and gathering.take() is None and not gathering.advance()
    session.process(samples[8 * FRAME :])
    assert gathering.advance()
    tags, after = session.figures.summary(gathering.take())["tags"], session.summary()["tags"]
    assert tags[:32] == before[:32] and len(tags) == 60
    assert [tag["level_db"] for tag in tags[32:]] == [tag["level_db"] for tag in after[32:]] and before != after
    assert not gathering.advance() and gathering.advance() and gathering.take() == after


def test_without_the_truth_patterns_and_packets_give_labels():
    samples, truth = two_tags()
    found, right = (ofc.receive(samples, {"tags": TAGS}, truth=told).labels for told in (None, truth))
    assert np.all((found >= 0).mean(0) > 0.75)
    assert np.array_equal(found[found >= 0], right[found >= 0])


def test_tags_that_stop_are_absent():
    config = {"tags": [tag | {"on_s": [0, 0.7]} for tag in TAGS]}
    summary = ofc.receive(air(config, 2.0)[0], {"tags": TAGS}).summary
    message, pattern = summary["tags"]
    for tag in summary["tags"]:
        assert (tag["present"], tag["level_db"]) == (False, None)
        assert (tag["last_heard_s"], tag["mean_level_db"]) == (pytest.approx(0.7, abs=0.05), pytest.approx(-25, abs=1))
    assert message["delivery_ratio"] is None  # it may have left, or gone unheard
    assert pattern["pmd"] == 0
    assert said(summary, "The pattern was not found")


def test_an_outage_that_lasts_to_the_end_is_named_with_its_cause():
    summary = ofc.receive(np.concatenate([two_tags()[0], noise(0.6)]), {"tags": TAGS}, start_s=0.5).summary
    assert summary["outages"] == [pytest.approx({"start_s": 1.0, "end_s": 1.6}, abs=0.03)]
    assert not any(tag["present"] for tag in summary["tags"])
    assert summary["recent"]["snr_db"] is None
    assert said(summary, "outage")
    assert said(summary, "No signal")


def test_the_silence_after_a_senders_goodbye_is_no_outage():
    session = Session(load_config({"tags": TAGS}))
    session.process(np.concatenate([two_tags()[0], noise(0.1)]))
    session.figures.expect_end(0.5)
    session.process(noise(0.3))
    session.flush()
    summary = session.summary()
    assert (summary["outages"], [tag["present"] for tag in summary["tags"]]) == ([], [True, True])


@pytest.mark.parametrize("seed", [1, 2])
def test_figures_without_the_truth_agree_with_those_with_it(seed):
    """Where the transmitter is silent, the link is out and the tags fall asleep. They come back by themselves."""
    rng = np.random.default_rng(seed)
    life = {"on_s": [rng.uniform(0, 0.3), rng.uniform(1.9, 2.4)], "level_db": rng.uniform(-44, -41)}
    config = {"seed": seed, "tags": [TAGS[0], TAGS[1] | life]}
    sent, outages = ofc.transmit(config, seconds=2.5), []
    for start_s in (rng.uniform(0.5, 0.7), rng.uniform(1.2, 1.5)):
        outages.append({"start_s": start_s, "end_s": start_s + rng.uniform(0.05, 0.2)})
        sent[round(start_s * RATE) : round(outages[-1]["end_s"] * RATE)] = 0
    samples, truth = ofc.emulate(sent, config)
    right, found = (ofc.receive(samples, config, truth=told).summary for told in (truth, None))
    assert found["outages"] == [pytest.approx(outage, abs=0.025) for outage in outages]
    for rate in ("pmd", "pfa"):
        low, high = found["tags"][1][f"{rate}_interval"]
        assert low <= right["tags"][1][rate] <= high
    assert found["tags"][1]["ones"] == pytest.approx(right["tags"][1]["ones"], rel=0.05)


def test_a_tag_that_cannot_be_heard_delivers_nothing_and_one_that_keeps_its_own_times_all(tmp_path):
    (tmp_path / "r.csv").write_text("time_s,value\n0.1,20\n0.7,21\n")
    readings = {"file": str(tmp_path / "r.csv"), "column": "value", "time_column": "time_s"}
    tags = [TAGS[0] | {"level_db": -90}, {"code": 2, "readings": readings}, {"code": 3}]
    tags.append({"code": 4, "message": "a", "on_s": [0.3, 0.8]})
    summary = simulate(load_config({"tags": tags}), 1.4)
    assert [tag["delivery_ratio"] for tag in summary["tags"]] == [0, 1, None, 1]
    assert summary["tags"][0]["last_heard_s"] is None


@pytest.mark.parametrize(
    ("first", "second", "words", "whole"),
    [
        (slice(0, 8), slice(0, 8), "second payload", True),
        (slice(0, 3), slice(0, 8), "second payload", False),
        (slice(3, 8), slice(0, 8), "mixes two different files", False),
        (slice(3, 8), slice(0, 3), "may mix different files", True),
    ],
)
def test_two_payloads_of_one_length_never_mix_in_silence(first, second, words, whole):
    config, runs = {"tags": []}, []
    for seed, frames in enumerate((first, second)):
        sent = ofc.transmit(config, seconds=0.2, payload=np.random.default_rng(seed).bytes(11_000))
        runs += [sent[frames.start * FRAME : frames.stop * FRAME], np.zeros(2000, np.complex64)]
    samples = np.concatenate(runs)
    got = ofc.receive(samples + noise(1)[: len(samples)], config)
    assert said(got.summary, words)
    assert got.summary["payload"]["complete"] == whole
    if words == "second payload":
        assert np.random.default_rng(0).bytes(11_000).startswith(got.payload)


def test_a_payload_that_never_arrives_and_a_poor_link_are_warnings():
    summary = simulate(load_config({"tags": [], "channel": {"snr_db": 2}}), 0.3, payload=bytes(5000))
    assert summary["payload"] is None
    assert NO_PAYLOAD in summary["warnings"]
    assert said(summary, summary["diagnosis"])


def test_a_link_that_was_poor_only_at_first_is_a_warning_too():
    samples = two_tags()[0].copy()
    samples[: 34 * FRAME] += 20 * noise(1)[: 34 * FRAME]
    session = Session(load_config({"tags": TAGS}))
    for chunk in np.array_split(np.concatenate([samples, two_tags()[0]]), 50):
        session.process(chunk)
    session.flush()
    assert session.summary()["diagnosis"] is None
    assert said(session.summary(), "SNR")


def test_bare_samples_open_with_their_headers_settings_and_their_tags_are_found(tmp_path):
    config = {"waveform": {"code_length": 32, "modulation": "16qam"}, "tags": [{"code": 21, "message": "hi"}]}
    air(config, 0.8)[0].tofile(tmp_path / "x.cf32")
    got = ofc.receive(tmp_path / "x.cf32", rate_hz=RATE)
    assert (got.config.waveform.code_length, got.config.waveform.modulation) == (32, "16qam")
    assert got.summary["unlisted_codes"] == [21]
    assert [tag["delivery_ratio"] for tag in got.summary["tags"]] == [None, None, None, 1]
    assert (got.summary["warnings"], set(got.messages[21]), got.bits.shape[1]) == ([], {b"hi"}, 3)
    got = ofc.receive(tmp_path / "x.cf32", rate_hz=RATE, overrides=["detector.find_tags=false"])
    assert got.summary["warnings"] == ["Code 21 is in use, but not listened to. Add --set tags.3.code=21."]
    got = ofc.receive(tmp_path / "x.cf32", rate_hz=RATE, overrides=["tags.3.code=21"])
    assert (got.summary["unlisted_codes"], set(got.messages[21])) == ([], {b"hi"})
