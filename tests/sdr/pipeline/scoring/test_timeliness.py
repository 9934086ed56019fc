import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.formats import codec_for
from sdr.base.truth import SentPacket, TagBits
from sdr.config import load_config
from sdr.offline.simulate import simulate
from sdr.pipeline.scoring.delivery import Packet
from sdr.pipeline.scoring.timeliness import UNTIMED, Timeliness

WAVEFORM = Waveform()
FRAME_S, BLOCKS = WAVEFORM.frame_samples / WAVEFORM.sample_rate_hz, WAVEFORM.blocks_per_frame


def add(timeliness, number, due_s=None, arrives=True):
    """A frame with whose last block a packet ends."""
    sent = () if due_s is None else (SentPacket("1", 7, due_s),)
    truth = TagBits(number, (), np.zeros((0, 0), np.uint8), np.zeros(0, bool), True, packets=sent)
    timeliness.add_frame(number, truth, [Packet(Address(1), 0, (number + 1) * BLOCKS - 1, "1", 7)] * arrives)


def test_periodic_sensors_have_the_latency_and_the_age_of_the_closed_form():
    """A message waits half a frame on average, and is then on the air. Its age averages half a period more."""
    period_s, periods = 7.618 * FRAME_S, 21  # the messages' places in their frames are then evenly spread
    crowd = {"count": 4, "modulation": "qpsk", "message": "21.5", "every_s": period_s, "timing": "ideal"}
    summary = simulate(load_config({"tags": [], "crowds": [crowd]}), periods * period_s)
    frames, blocks = divmod(codec_for(Address(1), "qpsk").packet_symbols(4) - 1, BLOCKS)
    latency_s = FRAME_S / 2 + frames * FRAME_S + (blocks + 1) * WAVEFORM.block_samples / WAVEFORM.sample_rate_hz
    for figures in (summary, *summary["tags"]):
        assert figures["message_latency_s"] == pytest.approx(latency_s, abs=FRAME_S / 20)
        # The run ends within a period, which lowers the mean by up to an eighth of one period in all of them.
        assert figures["age_s"] == pytest.approx(latency_s + period_s / 2, abs=FRAME_S / 20 + period_s / 8 / 19)


def test_only_messages_with_a_known_due_time_give_figures(tmp_path):
    (tmp_path / "lines.txt").write_text("a\nb\n")
    tags = [{"code": 1, "follow": str(tmp_path / "lines.txt")}, {"code": 2}, {"code": 3, "every_s": 9, "level_db": -90}]
    summary = simulate(load_config({"tags": tags}), 0.4)
    assert summary["tags"][0]["delivered_packets"] == 2
    assert all(UNTIMED.items() <= figures.items() for figures in (summary, *summary["tags"]))


@pytest.mark.parametrize("chance", [1, 0.5, 0.2])
def test_lost_messages_raise_the_age_and_leave_the_latency(chance):
    """With one message in each period T, of which a share p arrives L late, the age is L + T (2 - p) / (2 p)."""
    timeliness, rng = Timeliness(WAVEFORM), np.random.default_rng(1)
    for number in range(20_000):
        add(timeliness, number, number * FRAME_S, rng.random() < chance)
    expected = {"message_latency_s": FRAME_S, "age_s": FRAME_S + FRAME_S * (2 - chance) / (2 * chance)}
    assert timeliness.figures()[1] == pytest.approx(expected, rel=1e-9 if chance == 1 else 0.04)


@given(st.integers(0, 2**32), st.integers(0, 30))
def test_the_age_is_the_mean_of_its_sawtooth_through_outages_and_a_restart(seed, outage_frames):
    timeliness, rng, ages, latencies = Timeliness(WAVEFORM), np.random.default_rng(seed), [], []
    for last_run in (False, True):
        newest = None
        for number in range(40 + outage_frames * last_run):
            if newest is not None:
                ages.append((number + 0.5) * FRAME_S - newest)
            due_s, arrives = rng.uniform(0, number * FRAME_S), number == 39 or rng.random() < 0.3
            if number in (0, 39) or (number < 40 and rng.random() < 0.8):
                add(timeliness, number, due_s, arrives)
                if arrives:
                    newest = max(newest or 0, due_s)
                    latencies.append((number + 1) * FRAME_S - due_s)
    expected = {"message_latency_s": np.mean(latencies), "age_s": np.mean(ages)}
    assert timeliness.figures(39 + outage_frames)[0]["1"] == pytest.approx(expected)


def test_a_tag_has_no_figures_if_many_of_its_messages_have_no_time():
    timeliness = Timeliness(WAVEFORM)
    for number in range(10):
        add(timeliness, number, 0.0 if number else None)
    assert timeliness.figures() == ({}, UNTIMED)
