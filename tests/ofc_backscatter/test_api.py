import dataclasses
import inspect
import subprocess
import sys

import numpy as np
import pytest
import soxr

import ofc_backscatter as ofc

CONFIG = {"tags": [{"code": 5, "physical": True}, {"code": 2, "timing": "ideal"}], "channel": {"ppm": 0}}


@pytest.fixture(scope="module")
def air():
    return ofc.emulate(ofc.transmit(CONFIG, seconds=0.25, payload=b"\0payload\xff"), CONFIG)


def test_the_public_names_never_change():
    reading = "source config overrides truth rate_hz format channel variable start_s seconds offset_hz"
    signatures = {
        "load_config": "source overrides",
        "transmit": "config seconds payload",
        "emulate": "signal config",
        "receive": reading,
        "stream": f"{reading} keys virtual",
        "register_detector": "name factory",
        "roc": "scores labels pfa",
        "threshold_for": "zeros pfa confidence",
        "sweep": "source vary seconds repeats out plot workers scheduler force",
        "ideal_link": "overrides forward symbols blocks",
        "baseline": "overrides blocks",
    }
    types = {"Config", "Despread", "Frame", "InputError", "OfcError", "Reception", "Stream"}
    assert set(ofc.__all__) == {*signatures, *types, "theory"}
    assert all(getattr(ofc, name) for name in dir(ofc))
    assert {name: " ".join(inspect.signature(getattr(ofc, name)).parameters) for name in signatures} == signatures
    assert (
        " ".join(ofc.theory.__all__) == "delivery_ratio es_n0_db miss_rate primary_ber roc sum_rate tag_ber threshold"
    )
    assert " ".join(field.name for field in dataclasses.fields(ofc.Reception)) == (
        "config codes sample despread floor statistic threshold bits labels messages payload summary "
        "shifts frame block time_s symbols observation timed_messages message_table ids frames channel"
    )
    assert {"values", "floor", "floor_dof"} <= {field.name for field in dataclasses.fields(ofc.Despread)}


def test_importing_the_package_loads_nothing_heavy():
    program = "import sys, ofc_backscatter; print({'numpy', 'pydantic', 'sdr'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True, timeout=60) == "set()\n"


def test_labels_are_the_truth_of_each_decided_block(air):
    samples, truth = air
    got = ofc.receive(samples, CONFIG, truth=truth)
    assert truth.shape == (13, 16, 2)
    assert got.payload == b"\0payload\xff"
    assert got.codes.tolist() == [5, 2]
    assert got.despread.shape == got.floor.shape == (197, 2, 32)  # 12 frames, and 5 blocks of one that is cut
    assert np.array_equal(got.labels, truth.reshape(-1, 2)[:197])
    assert (got.labels[:, 0] == -1).all()
    assert np.mean(got.labels[:, 1] == got.bits[:, 1]) > 0.99
    assert [tag["pmd"] for tag in got.summary["tags"]] == [None, 0]
    ones = got.labels[:, 1] == 1
    assert 10 * np.log10(np.mean(np.abs(got.despread[ones, 1]) ** 2)) == pytest.approx(-25, abs=0.7)


def test_the_truth_changes_no_decision(air):
    samples, truth = air
    blind, misled = ofc.receive(samples, CONFIG), ofc.receive(samples, CONFIG, truth=np.zeros_like(truth))
    assert np.array_equal(blind.statistic, misled.statistic)
    assert (blind.labels == -1).all()


def test_a_part_at_another_rate_is_counted_in_its_own_samples(air):
    samples, truth = air
    whole = ofc.receive(samples, CONFIG, truth=truth)
    faster = soxr.resample(samples.view(np.float32).reshape(-1, 2), 4, 5) @ [1, 1j]
    part = ofc.receive(faster[:, None], CONFIG, truth=truth, rate_hz=2.4e6, start_s=0.1, seconds=0.1)
    first = 5 * 16  # frame 5 is the first to start after 0.1 s
    assert part.sample[:64] == pytest.approx(1.25 * whole.sample[first : first + 64], abs=2)
    assert np.array_equal(part.labels[:64], whole.labels[first : first + 64])


@pytest.mark.parametrize("count", [0, 100_000])
def test_no_frame_gives_empty_arrays_and_the_reason(count):
    got = ofc.receive(np.zeros(count, complex))
    assert (got.despread.shape, got.bits.shape, got.payload) == ((0, 3, 32), (0, 3), b"")
    assert got.summary["error"].startswith("No frame was found")


@pytest.mark.parametrize("waveform", [{"empty_dc": True}, {"fft_size": 128, "code_length": 4}])
@pytest.mark.parametrize("tags", [[], [{"code": 1}]])
def test_other_waveforms_and_no_tags(waveform, tags):
    config = {"waveform": waveform, "tags": tags}
    samples, truth = ofc.emulate(ofc.transmit(config, payload=b"x" * 3000), config)
    got = ofc.receive(samples, config, truth=truth)
    assert got.payload == b"x" * 3000
    assert got.despread.shape[:2] == got.labels.shape == (got.summary["blocks"], len(tags))


def test_a_failing_detector_raises(air):
    class Broken:
        def __init__(self, pfa):
            pass

        def detect(self, despread):
            raise KeyError("weights")

    ofc.register_detector("broken", Broken)
    with pytest.raises(ofc.OfcError, match=r"KeyError: 'weights', in .*test_api\.py line"):
        ofc.receive(air[0], overrides=["detector.kind=broken"])


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: ofc.receive(np.zeros((100, 2))), "complex samples"),
        (lambda: ofc.receive(np.zeros(100, complex), truth=np.zeros((2, 16, 1))), "the same config"),
        (lambda: ofc.receive(np.zeros(100, complex), rate_hz=2.4), "samples per second"),
        (lambda: ofc.receive("absent.cf32", rate_hz=2e6), "no file"),
        (lambda: ofc.transmit(payload="text"), "must be bytes"),
        (lambda: ofc.transmit(seconds=float("inf")), "finite"),
        (lambda: ofc.register_detector("energy", print), "built-in"),
    ],
)
def test_bad_arguments_are_refused(call, said):
    with pytest.raises(ofc.InputError, match=said):
        call()
