"""What a plug-in is given, what it may return, and the helpers that judge it."""

import numpy as np
import pytest
import scipy.stats

import ofc_backscatter as ofc
from sdr.config import load_recorded_config

PAPER = {"tags": [{"code": 1, "message": "a"}, {"code": 6, "message": "b"}], "channel": {"phase_noise_deg": 1}}
MIXED = PAPER | {
    "tags": [
        {"code": 2, "modulation": "bpsk", "message": "keyed"},
        {"code": 1, "message": "a"},
        {"code": 6, "subcarrier_shift": -1, "message": "b"},
    ]
}


@pytest.fixture(scope="module", params=[PAPER, MIXED], ids=["paper", "mixed"])
def link(request):
    config = request.param
    return ofc.emulate(ofc.transmit(config, seconds=0.3), config)[0], config


def receive_with(link, detect):
    ofc.register_detector("kit", lambda pfa: type("Detector", (), {"detect": staticmethod(detect)}))
    return ofc.receive(*link, overrides=["detector.kind=kit"])


def energy(despread):
    return (abs(despread.values) ** 2 / despread.floor).sum(axis=2)


def test_a_plug_in_and_the_training_data_get_the_very_same_arrays(link):
    given = []
    receive_with(link, lambda despread: given.append(despread) or (energy(despread), 60))
    kept = ofc.receive(*link).observation  # with the default detector, which has no use for the mirror
    for name in ("values", "floor", "mirror"):
        assert np.array_equal(np.concatenate([getattr(each, name) for each in given]), getattr(kept, name)[:, -2:])
    for name in ("floor_dof", "channel"):
        assert np.array_equal(np.concatenate([getattr(each, name) for each in given]), getattr(kept, name))
    assert given[0].codes.tolist() == kept.codes[-2:].tolist() == [1, 6]
    assert given[0].shifts.tolist() == kept.shifts[-2:].tolist() == [1, 1 if link[1] is PAPER else -1]
    assert np.mean(abs(kept.channel) ** 2) == pytest.approx(1, abs=0.05)


def test_a_plug_in_that_writes_into_its_input_spoils_nothing(link):
    def detect(despread):
        statistic = energy(despread)
        despread.values[:], despread.floor[:], despread.codes[:] = 0, 0, 0
        return statistic, 60

    assert np.array_equal(receive_with(link, detect).observation.values, ofc.receive(*link).observation.values)


def test_messages_are_read_from_the_llrs(link):
    got = receive_with(link, lambda despread: (-np.ones(despread.mirror.shape), 0, energy(despread) - 60))
    assert not got.bits[:, -2:].any()
    assert got.messages == ofc.receive(*link).messages
    assert got.messages[6][0] == b"b"


@pytest.mark.parametrize(
    "answer",
    [
        lambda total: (total, 60),
        lambda total: (total - 30, np.full((len(total), 1), 30)),  # as `matched`, whose statistic may be negative
        lambda total: (total > 60, 0.5),
        lambda total: (np.where(total > 60, np.inf, 0), 1),
    ],
)
def test_any_statistic_over_a_positive_threshold_is_read(link, answer):
    assert receive_with(link, lambda despread: answer(energy(despread))).messages[1][0] == b"a"


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        (lambda total: (total - 60, 0), "kit returned a threshold of 0"),
        (lambda total: (-1 / total, -1 / 64), "kit returned a threshold of -0.0156"),
        (lambda total: (total * np.nan, 1), "kit returned NaN as its statistic"),
        (lambda total: (total, 60, total * np.nan), "kit returned NaN as its LLR"),
        (lambda total: (total, 60, total[0]), r"kit must return .* shape \[block, tag\]"),
        (lambda total: (total * 1j, 60), "kit must return .* real"),
    ],
)
def test_a_breach_of_the_contract_is_refused_by_name(link, answer, said):
    with pytest.raises(ofc.OfcError, match=said):
        receive_with(link, lambda despread: answer(energy(despread)))


class WithOptions:
    def __init__(self, pfa, name: str, memory=1, label="", rate=0.5, fast=False, spans: list[int] = ()):
        WithOptions.given = name, memory, label, rate, fast, spans

    def detect(self, despread):
        return energy(despread), 60


def test_options_come_from_the_file_and_from_set(tmp_path):
    ofc.register_detector("optioned", WithOptions)
    path = tmp_path / "lab.yaml"
    path.write_text("detector: {kind: optioned, options: {name: 007, memory: 2, fast: true, spans: [1, 2]}}")
    config = ofc.load_config(path, [f"detector.options.{each}" for each in ("memory=8", "label=1e3", "rate=1e-3")])
    ofc.receive(np.zeros(0, complex), config)
    assert repr(WithOptions.given) == "('007', 8, '1e3', 0.001, True, [1, 2])"
    assert {config: "hashed"}[ofc.load_config(config.to_dict())] == "hashed"
    assert load_recorded_config(config.to_dict()).detector.options == {}


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"name": "a", "memroy": 3}, r"detector\.options\.memroy.*nearest is memory"),
        ({}, "missing 1 required positional argument: 'name'"),
        ({"name": print}, r"detector\.options"),
        (["name"], r"detector\.options"),
    ],
)
def test_bad_options_are_refused(options, said):
    ofc.register_detector("optioned", WithOptions)
    with pytest.raises(ofc.InputError, match=said):
        ofc.receive(np.zeros(0, complex), {"detector": {"kind": "optioned", "options": options}})


def test_the_roc_of_two_gaussians_holds_the_theory_in_its_intervals():
    rng = np.random.default_rng(1)
    labels = rng.integers(-1, 2, (100_000, 3))
    curve = ofc.roc(rng.normal(size=labels.shape) + np.choose(labels + 1, [50, 0, 3]), labels, [1e-3, 1e-2, 0.1])
    assert curve["pfa"] == pytest.approx([1e-3, 1e-2, 0.1], abs=1e-5)
    for name, exact in (
        ("pfa", scipy.stats.norm.sf(curve["threshold"])),
        ("pmd", scipy.stats.norm.cdf(curve["threshold"], 3)),
    ):
        assert np.all((curve[f"{name}_low"] < exact) & (exact < curve[f"{name}_high"]))
        assert np.all(curve[f"{name}_high"] - curve[f"{name}_low"] < 0.01)


def test_tied_scores_never_give_more_false_alarms_than_were_asked_for():
    curve = ofc.roc([0, 1, 1, 1, 1, 2], [0, 0, 0, 0, 1, 1], [0.5, 0.75])
    assert (curve["pfa"].tolist(), curve["pmd"].tolist()) == ([0, 0.75], [0.5, 0])
    assert ofc.roc(range(200), [0] * 100 + [1] * 100)["pfa"][[0, 10, -1]].tolist() == [0.01, 0.1, 0.79]


def test_a_threshold_holds_its_rate_on_average_or_with_the_confidence():
    zeros = np.random.default_rng(2).uniform(size=(1000, 499))  # so a threshold's true rate is 1 less itself
    assert 1 - np.mean([ofc.threshold_for(each, 0.02) for each in zeros]) == pytest.approx(0.02, rel=0.04)
    assert 0.9 < np.mean([1 - ofc.threshold_for(each, 0.02, confidence=0.9) <= 0.02 for each in zeros]) < 0.96


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: ofc.threshold_for(np.zeros(998), 1e-3), "at least 999"),
        (lambda: ofc.threshold_for(np.zeros(2994), 1e-3, confidence=0.95), "at least 2995"),
        (lambda: ofc.threshold_for([0, np.nan], 0.5), "NaN"),
        (lambda: ofc.threshold_for([0, 1], 0), "above 0"),
        (lambda: ofc.roc([1, 2], [0, 2]), "phase-keyed"),
        (lambda: ofc.roc([1, 2], [0, 0]), "both zeros and ones"),
        (lambda: ofc.roc([1, 2], [0, 1], 1.5), "below 1"),
    ],
)
def test_what_cannot_be_judged_is_refused(call, said):
    with pytest.raises(ofc.InputError, match=said):
        call()
