"""Tags that come and go in mid-stream."""

from functools import cache

import numpy as np
import pytest

from dsp.receiver.receiver import Receiver
from dsp.receiver.tags.detect.energy import EnergyDetector
from dsp.receiver.tags.detect.matched import MatchedDetector
from dsp.receiver.tags.registry import Roster
from dsp.waveform.address import Address
from dsp.waveform.tag.formats import codec_for
from tests.dsp.link import DEFAULT, make_air
from tests.dsp.receiver.tags.link import tag

FRAMES, CHANGE_AT = 64, 29


def codec(spec):
    return codec_for(spec.address, spec.modulation, spec.fec)


@cache
def halves(*specs):
    """Cut so that all the frames before `CHANGE_AT` come out of the first half."""
    cut = CHANGE_AT * DEFAULT.frame_samples + (DEFAULT.preamble_symbols + 3) * DEFAULT.symbol_samples
    return np.split(make_air(FRAMES, specs).samples, [cut])


def of_tag(batches, key, name):
    return np.concatenate([getattr(batch.tags, name)[:, batch.tags.roster.column_of[key]] for batch in batches])


def messages_of(batches, key):
    return [message for batch in batches for message in batch.messages if message.key == key]


@pytest.mark.parametrize("detector", [EnergyDetector, MatchedDetector])
@pytest.mark.parametrize(
    ("leaves", "comes"),
    [
        (tag(1, modulation="ook"), tag(9, modulation="ook")),
        (tag(1, modulation="bpsk"), tag(9, modulation="qpsk")),
        (tag(1, -1, modulation="qpsk"), tag(9, 3, modulation="ook")),
    ],
    ids=["on/off", "phase-keyed", "other shifts"],
)
def test_the_others_go_on_unbroken_while_one_tag_leaves_and_another_comes(leaves, comes, detector):
    staying = tag(2, modulation="ook"), tag(4, modulation="qpsk"), tag(7, modulation="bpsk", fec="convolutional")
    first, second = halves(leaves, *staying, comes)
    steady, changed = (
        Receiver(DEFAULT, map(codec, (leaves, *staying)), detector(1e-6), find_tags=False) for _ in range(2)
    )
    expected, before = steady.process(first) + steady.process(second), changed.process(first)
    changed.tags.remove(0)
    last_level_db, new_key = changed.records[0].mean_level_db, changed.tags.add(codec(comes))
    after = changed.process(second)

    assert {batch.tags.roster.keys for batch in after} == {(1, 2, 3, new_key)}
    for key in (1, 2, 3):
        np.testing.assert_array_equal(of_tag(before + after, key, "symbols"), of_tag(expected, key, "symbols"))
        assert messages_of(before + after, key) == messages_of(expected, key)
        assert messages_of(before, key) and messages_of(after, key)
        assert changed.records[key].deliveries == steady.records[key].deliveries
        assert changed.records[key].mean_level_db == pytest.approx(steady.records[key].mean_level_db, abs=0.1)
    assert messages_of(before, 0) and not messages_of(after, 0)
    assert changed.records[0].mean_level_db == last_level_db
    assert [event.arrived for event in changed.records.events if event.key == 0] == [True, False]
    assert {message.data for message in messages_of(after, new_key)} == {comes.message}
    assert changed.records[new_key].mean_level_db == pytest.approx(comes.level_db, abs=1.5)


@pytest.mark.parametrize(("old_kind", "new_kind"), [("ook", "ook"), ("ook", "qpsk"), ("qpsk", "ook"), ("qpsk", "bpsk")])
def test_another_tag_may_take_an_address_and_has_its_own_record(old_kind, new_kind):
    old, new = tag(5, 1, -30, old_kind, message=b"old"), tag(5, 1, -42, new_kind, message=b"new")
    receiver = Receiver(DEFAULT, [codec(old)], MatchedDetector(1e-3), find_tags=False)
    receiver.process(halves(old)[0])
    with pytest.raises(ValueError, match="addresses must all differ"):
        receiver.tags.add(codec(new))
    receiver.tags.remove(0)
    assert receiver.tags.add(codec(new)) == 1
    receiver.process(halves(new)[1])
    for record, spec in zip(receiver.records.values(), (old, new), strict=True):
        assert (set(record.deliveries.texts), record.deliveries.lost) == ({spec.message}, 0)
        assert record.mean_level_db == pytest.approx(spec.level_db, abs=1.5)


def test_a_tag_that_takes_an_address_is_not_timed_by_the_last_ones_harmonics():
    old, new = tag(5, 1, -25, "ook"), tag(5, 1, -45, "ook", switch="ideal")  # which has no harmonics
    receiver, first = Receiver(DEFAULT, [codec(old)], find_tags=False), halves(old)[0]
    receiver.process(first)
    assert receiver.records[0].figures(len(first)).timing_error_us is not None
    receiver.tags.remove(0)
    key = receiver.tags.add(codec(new))
    receiver.process(halves(new)[1])
    figures = receiver.records[key].figures(receiver.counters.samples)
    assert (figures.level_db, figures.timing_error_us) == (pytest.approx(-45, abs=1.5), None)


def test_a_receiver_may_start_with_no_tag_and_lose_its_last():
    spec, receiver = tag(5, 1, -30, "ook", message=b"old"), Receiver(DEFAULT, find_tags=False)
    first, second, third = np.array_split(np.concatenate(halves(spec)), 3)
    batches = receiver.process(first)
    key = receiver.tags.add(codec(spec))
    batches += receiver.process(second)
    receiver.tags.remove(key)
    batches += receiver.process(third)
    assert sum(len(batch.block_starts) for batch in batches) == (FRAMES - 1) * DEFAULT.blocks_per_frame
    assert [len(batch.tags.roster) for batch in (batches[0], batches[-1])] == [0, 0]
    assert receiver.records[key].deliveries.count == len(messages_of(batches, key)) > 0


@pytest.mark.parametrize(
    ("address", "problem"), [((16, 1), "codes must be"), ((1, 2), "odd shifts"), ((1, 63), "leaves the band")]
)
def test_an_impossible_address_is_refused_and_changes_nothing(address, problem):
    receiver = Receiver(DEFAULT)
    with pytest.raises(ValueError, match=problem):
        receiver.tags.add(codec_for(Address(*address)))
    assert receiver.tags.roster.keys == ()


def test_a_removed_tag_goes_on_from_its_record_and_only_so_many_records_are_kept(monkeypatch):
    monkeypatch.setattr("dsp.receiver.records.MAX_REMOVED", 2)
    spec = tag(1)
    receiver = Receiver(DEFAULT, [codec(spec)], find_tags=False)
    receiver.process(halves(spec, tag(9))[0])
    record, records = receiver.records[0], receiver.records
    before = record.first_heard, record.blocks, record.mean_level_db
    records.listen(Roster({}))
    records.listen(receiver.tags.roster)
    assert (record.first_heard, record.blocks, record.mean_level_db) == before and None not in before
    for key in range(1, 6):
        records.listen(Roster({0: codec(spec), key: codec(tag(9))}))
    assert ([*records], records.dropped) == ([0, 3, 4, 5], 2)
