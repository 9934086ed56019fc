"""Tags through the whole blind link."""

import pytest

from scripts.measure_tags import CLOCKS_PPM, rate, three_tags
from sdr.base.tag_summary import joules_per_delivered_bit
from sdr.config import load_config
from sdr.offline.simulate import simulate


@pytest.mark.parametrize("shift", ["restart", "free"])
def test_tags_whose_clocks_are_off_deliver_every_message_and_disturb_no_other_code(shift):
    tags = three_tags(1, "tags.*.message=hello", f"waveform.shift={shift}", "channel.snr_db=50", listen_to_all=True)
    assert [tag["messages"] for tag in tags] == [{"hello": 6}] * 3 + [{}] * 12
    assert [tag["emulator"]["trim_ppm"] for tag in tags[:3]] == pytest.approx(CLOCKS_PPM, abs=2)
    assert rate(tags, "false_alarms", "zeros") < 2e-3


def test_firmware_timing_costs_a_weak_tag_less_than_a_decibel():
    firmware = three_tags(1, "tags.*.level_db=-41")
    ideal = three_tags(1, "tags.*.level_db=-42", "tags.*.timing=ideal")
    assert 0 < rate(firmware, "misses", "ones") < rate(ideal, "misses", "ones")


def test_all_of_the_built_in_crowd_is_heard():
    tags = simulate(load_config("crowd"), 0.8)["tags"]
    assert [tag["messages"] for tag in tags] == [{f"tag {code}": 1} for code in range(1, 64)]


def test_the_summary_gives_the_energy_of_a_delivered_bit_and_names_tags_out_of_range():
    config = {"tags": [{"code": 1, "message": "abcd"}, {"code": 2}], "crowds": [{"positions": [[0, 40]]}]}
    summary = simulate(load_config(config), 0.5)
    with_message, bare, far = summary["tags"]
    joules = [tag["emulator"]["energy"]["joules"] for tag in summary["tags"]]
    assert with_message["joules_per_delivered_bit"] == pytest.approx(joules[0] / (3 * 32))
    assert bare["joules_per_delivered_bit"] == pytest.approx(joules[1] / (23 * 16), rel=0.02)
    assert far["joules_per_delivered_bit"] is None
    assert [warning.split(". ")[0] for warning in summary["warnings"]] == ["Emulated tags that never woke, by code: 12"]


@pytest.mark.parametrize("report", [None, {}, "text", {"message_bytes": "3", "energy": {"joules": 1}}])
def test_a_missing_or_foreign_report_gives_no_figure(report):
    assert joules_per_delivered_bit({"emulator": report, "delivered_packets": 2}) is None
