import os
from dataclasses import replace

import numpy as np
import pytest

from bd_firmware_model.emulator.bank import TagBank
from dsp.channel.impairments import RadioPair
from dsp.channel.paths import Multipath, draw_paths
from dsp.receiver.receiver import Receiver
from dsp.receiver.search.nominator import Nominator
from dsp.receiver.search.trials import CLASH
from dsp.transmitter import Transmitter
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.formats import codec_for
from tests.dsp.link import BENCH, DEFAULT, MULTIPATH
from tests.dsp.receiver.tags.link import tag

HIDDEN_BY_FOUND_TAGS = 114  # a seed
CODED = {"fec": "convolutional"}
KINDS = [{"modulation": "ook"}, {"modulation": "bpsk"}, {}, {"modulation": "bpsk", **CODED}, CODED]


def air(frames, *groups, waveform=DEFAULT, faults=BENCH, paths=MULTIPATH, seed=1):
    """Each group is (the frame at which it wakes, its tags), so two may share an address."""
    rng, size = np.random.default_rng(seed), waveform.frame_samples
    radios, direct = RadioPair(waveform, faults, rng), Multipath(draw_paths(waveform, paths, rng))
    sent = radios.transmit(Transmitter(waveform).read(frames * size))
    on_air = direct.process(sent)
    for first, specs in groups:
        on_air[first * size :] += TagBank(waveform, specs, paths, rng).process(sent[first * size :])
    return radios.process(on_air)


def hear(samples, listed=(), waveform=DEFAULT, chunk=None, **options):
    receiver, chunk = Receiver(waveform, listed, **options), chunk or len(samples)
    batches = [batch for at in range(0, len(samples), chunk) for batch in receiver.process(samples[at : at + chunk])]
    return receiver, [message for batch in batches for message in batch.messages]


def codec_of(spec):
    return codec_for(spec.address, spec.modulation, spec.fec)


def test_every_format_is_found_by_its_second_packet_on_any_shift():
    shifts = 1, -1, 3, -9, 25
    specs = [tag(2 + 3 * n, shift, -36, **kind) for n, (shift, kind) in enumerate(zip(shifts, KINDS, strict=True))]
    receiver, messages = hear(air(50, (10, specs)))
    assert set(receiver.tags.roster.codecs) == set(map(codec_of, specs))
    for spec in specs:
        own = [message for message in messages if message.address == spec.address]
        assert [message.sequence for message in own] == list(range(1, len(own) + 1))
        assert {message.data for message in own} == {spec.message}


@pytest.mark.parametrize("shift", [1, -1])
@pytest.mark.parametrize(("switch", "modulation"), [("onoff", "ook"), ("onoff", "bpsk"), ("ssb4", "qpsk")])
def test_a_strong_tag_is_found_on_its_own_address_alone(switch, modulation, shift):
    spec = tag(5, shift, -10, modulation, switch=switch, timing="firmware")
    receiver, messages = hear(air(45, (0, [spec])))
    assert receiver.tags.roster.codecs == (codec_of(spec),)
    assert {message.address for message in messages} == {spec.address}


@pytest.mark.parametrize("modulation", ["ook", "bpsk", "qpsk"])
def test_the_test_pattern_proves_a_tag(modulation):
    spec = tag(6, 3, -30, modulation, message=None, pattern="prbs9")
    assert hear(air(20, (0, [spec])))[0].tags.roster.codecs == (codec_of(spec),)


@pytest.mark.parametrize(("source", "hidden"), [("bpsk", "bpsk"), ("bpsk", "ook"), ("ook", "ook"), ("ook", "qpsk")])
def test_a_stranger_under_anothers_harmonic_is_found(source, hidden):
    specs = [tag(7, 1, -22, source), tag(7, -3, -36, hidden, message=b"under")]
    receiver, _ = hear(air(45, (0, specs[:1]), (5, specs[1:])))
    assert set(receiver.tags.roster.codecs) == set(map(codec_of, specs))


@pytest.mark.parametrize(
    ("listed_db", "level_db", "kind"), [(-45, -46, 0), (-30, -44, 2), (-15, -48, 0), (-15, -48, 2)]
)
def test_a_glance_notices_a_tag_that_wakes_between_two_whole_looks(listed_db, level_db, kind):
    listed, late = tag(1, 1, listed_db), tag(9, -7, level_db, **KINDS[kind])
    _, messages = hear(air(85, (0, [listed]), (60, [late])), [codec_of(listed)])
    assert next(message.sequence for message in messages if message.address == late.address) <= 1


def test_most_looks_at_a_steady_scene_end_with_their_glance(monkeypatch):
    whole, end_look = [], Nominator.end_look
    monkeypatch.setattr(Nominator, "end_look", lambda self: whole.append(end_look(self)) or whole[-1])
    specs = [tag(1, 1, -20, "ook"), tag(2, -1, -30)]
    hear(air(150, (0, specs)), map(codec_of, specs))
    assert 2 <= sum(whole[10:]) <= len(whole[10:]) / 4


def test_a_listed_on_off_tag_that_sends_raw_bits_is_tried_only_once():
    spec = tag(3, 1, -30, "ook", message=None)
    receiver, _ = hear(air(520, (0, [spec])), [codec_of(spec)])
    assert receiver.tags.new_key() == 5  # its own, and those of the other four formats


def test_noise_starts_no_trial():
    receiver, _ = hear(air(100))
    assert receiver.tags.new_key() == 0


def test_a_stranger_without_packets_is_cancelled_but_not_reported():
    weak, samples = tag(1, 1, -50), air(40, (0, [tag(1, 1, -50), tag(4, 3, -15, message=None)]))
    receiver, messages = hear(samples, [codec_of(weak)])
    assert len(messages) >= 7 and len(receiver.tags.roster) == 1
    assert not hear(samples, [codec_of(weak)], find_tags=False)[1]


def test_a_weak_stranger_is_found_under_strong_listed_tags():
    strong, weak = [tag(code, 1, -15, "ook") for code in (1, 2, 3)], tag(9, -1, -50)
    receiver, _ = hear(air(40, (0, [*strong, weak]), faults=replace(BENCH, snr_db=50)), map(codec_of, strong))
    assert receiver.tags.roster.codecs[3:] == (codec_of(weak),)


@pytest.mark.parametrize(("sent", "listed"), [(1, 0), (0, 2), (3, 1)])
def test_a_listed_tag_in_another_format_is_heard_and_named(sent, listed):
    spec = tag(3, 1, -35, **KINDS[sent])
    receiver, messages = hear(air(100, (0, [spec])), [codec_of(tag(3, 1, **KINDS[listed]))])
    assert len(messages) >= 2 and {message.key for message in messages} == {0}
    assert receiver.records[0].codec == codec_of(spec)
    assert f"It sends modulation: {spec.modulation}, fec: {spec.fec}," in receiver.records[0].remarks[0]


@pytest.mark.parametrize("modulation", ["ook", "qpsk"])
def test_two_tags_on_one_address_are_named(modulation):
    spec = tag(7, 1, -30, modulation)
    samples = air(100, (0, [spec]), (3, [spec]))
    assert hear(samples)[0].finder.trials.warnings() == [f"Address 7: {CLASH}"]
    soon = samples[: 70 * Waveform().frame_samples]
    assert hear(soon, [codec_of(spec)])[0].records[0].remarks == (CLASH,)


def test_one_tag_without_packets_is_no_clash_in_a_moving_room():
    paths = replace(MULTIPATH, fading="rayleigh", doppler_hz=10)
    receiver, _ = hear(air(100, (0, [tag(7, 1, -25, message=None)]), paths=paths))
    assert not receiver.finder.trials.clashes


def test_another_tag_may_take_a_found_tags_address():
    first, second = tag(7, 1, -35, "ook"), tag(7, 1, -35, "bpsk", message=b"new")
    samples = air(110, (0, [first]))
    samples[30 * DEFAULT.frame_samples :] = air(110, (0, [second]))[30 * DEFAULT.frame_samples :]
    receiver, messages = hear(samples)
    assert receiver.tags.roster.codecs == (codec_of(second),)
    assert len({(message.key, message.data) for message in messages}) == len({each.key for each in messages}) == 2


def test_the_result_does_not_depend_on_the_chunks():
    specs = [tag(1, 1, -20, "ook"), tag(2, -3, -42), tag(3, 1, -30, "bpsk")]
    samples, listed = air(70, (0, specs[::2]), (17, specs[1:2])), [codec_for(Address(3))]
    (whole, messages), (cut, again) = (hear(samples, listed, chunk=chunk) for chunk in (None, 5000))
    assert messages == again and len(whole.records) == 3
    assert [each.figures(len(samples)) for each in whole.records.values()] == [
        each.figures(len(samples)) for each in cut.records.values()
    ]


@pytest.mark.parametrize(
    ("frames", "waveform"),
    [
        (12, Waveform(code_length=4)),
        (50, Waveform(code_length=64)),
        (14, Waveform(fft_size=256)),
        (14, Waveform(modulation="16qam", shift="free", empty_dc=True)),
    ],
)
def test_other_waveforms(frames, waveform):
    specs = [tag(1, 1, -35), tag(3, -3, -35)]
    receiver, _ = hear(air(frames, (0, specs), waveform=waveform), waveform=waveform)
    assert set(receiver.tags.roster.codecs) == set(map(codec_of, specs))


@pytest.mark.parametrize("seed", sorted({*range(int(os.environ.get("OFC_SCENES", 4))), HIDDEN_BY_FOUND_TAGS}))
def test_the_tags_of_a_random_scene_are_found_and_no_other(seed):
    rng = np.random.default_rng(seed)
    length, specs = int(rng.choice([4, 8, 16, 16, 32])), []
    waveform = Waveform(code_length=length, modulation=str(rng.choice(["qpsk", "qpsk", "16qam"])))
    addresses = [(code, shift) for code in range(1, length) for shift in (1, -1, 3, -3, 5, -7)]
    for place in rng.choice(len(addresses), rng.integers(1, 6), replace=False):
        specs.append(tag(*addresses[place], rng.uniform(-36, -22), timing="firmware", **KINDS[rng.integers(5)]))
    paths = replace(MULTIPATH, fading="rayleigh", doppler_hz=3) if rng.random() < 0.3 else MULTIPATH
    samples = air(max(20, 4 * length), (0, specs), waveform=waveform, paths=paths, seed=seed)
    assert set(hear(samples, waveform=waveform)[0].tags.roster.codecs) == set(map(codec_of, specs))
