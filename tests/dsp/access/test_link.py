"""Random access through the emulated tags, the radios' faults and the receiver."""

from collections import Counter

import numpy as np
import pytest

from dsp.access.reader import Reader
from dsp.access.source import DownlinkQueue
from dsp.receiver.access import checks
from dsp.receiver.receiver import Receiver
from dsp.transmitter import Transmitter
from dsp.waveform.tag.formats import codec_for
from sdr.config import load_config
from sdr.pipeline.scene import Scene

BENCH = {"snr_db": 40, "ppm": 38, "phase_noise_deg": 0.52, "image_dbc": -50, "leak_dbc": -14}


def run(settings, slots, commands=(), listed=True):
    """(config, samples, receiver, batches)"""
    config = load_config({"channel": BENCH} | settings)
    scene = Scene(config)
    waveform, samples, batches = scene.waveform, [], []
    fixed = config.all_tags if listed else []
    taken = [tag.address for tag in fixed]
    queue, reader = DownlinkQueue(waveform, taken), Reader(waveform, taken, run=1)
    transmitter = Transmitter(waveform, b"", queue)
    receiver = Receiver(waveform, [codec_for(tag.address, tag.modulation) for tag in fixed])
    for command in commands:
        reader.send(*command)
    for _ in range(slots * (receiver.held_frames + 1) + 2):
        samples.append(scene.process(transmitter.read(waveform.frame_samples)).copy())
        for batch in receiver.process(samples[-1]):
            batches.append(batch)
            if orders := reader.hear(batch.access):
                queue.take(orders)
    return config, np.concatenate(samples), receiver, batches


def slots_of(batches):
    return [slot for batch in batches if batch.access for slot in batch.access.slots]


@pytest.fixture(scope="module")
def shelf():
    tags = [{"code": 3, "message": "fixed", "level_db": -40}, {"id": "0b", "message": "21.5 C", "level_db": -33}]
    crowd = {"count": 100, "id": "random", "level_db": [-50, -30], "clock_ppm": [-10000, 10000]}
    return run({"tags": tags, "crowds": [crowd]}, 12, [("0b", "on")])


def test_every_id_is_read_at_its_level_and_no_other(shelf):
    config, _, receiver, batches = shelf
    levels = {tag.id: tag.level_db for tag in config.joining_tags}
    records = receiver.inventory.records
    assert records.keys() == levels.keys()
    errors = [record.last.level_db - levels[tag_id] for tag_id, record in records.items()]
    assert abs(np.median(errors)) < 0.3 and np.abs(errors).max() < 2
    assert slots_of(batches)[-1][3:] == ([], 0, 0)


def test_a_collision_gives_up_both_replies(shelf):
    shared = [Counter(heard.address for heard in slot.replies).most_common(1) for slot in slots_of(shelf[3])]
    assert max(count for each in shared for _, count in each) >= 2


def test_fixed_and_granted_tags_go_on_and_the_search_finds_no_other(shelf):
    _, _, receiver, batches = shelf
    messages = Counter((receiver.inventory.id_of(each.key), each.data) for batch in batches for each in batch.messages)
    assert messages.keys() == {(None, b"fixed"), ("0b", b"21.5 C")}
    assert messages[None, b"fixed"] >= 6 and messages["0b", b"21.5 C"] >= 3
    assert len(receiver.records) == 2 and not receiver.finder.trials.warnings()


def test_bare_samples_give_the_same_however_they_are_cut(shelf):
    _, samples, live, batches = shelf
    replay = Receiver(live.waveform, [codec_for(live.records[0].codec.address)])
    again = [batch for chunk in np.array_split(samples, 3) for batch in replay.process(chunk)]
    assert replay.inventory.records == live.inventory.records
    assert (live.inventory.records["0b"].commands_sent, live.inventory.records["0b"].commands_acknowledged) == (1, 1)
    assert [each.data for batch in again for each in batch.messages] == [
        each.data for batch in batches for each in batch.messages
    ]


def test_a_recording_with_a_gap_and_a_second_start_is_read(shelf):
    _, samples, live, _ = shelf
    frame, receiver = live.waveform.frame_samples, Receiver(live.waveform)
    broken = np.concatenate([samples[: 12 * frame + 999], samples[13 * frame : 18 * frame], samples[: 12 * frame]])
    slots = slots_of(receiver.process(broken) + receiver.flush())
    assert [slot.first_frame for slot in slots if slot.replies] == [5, 5]
    assert receiver.inventory.records.keys() < live.inventory.records.keys()


def test_an_id_in_doubt_is_believed_only_when_it_is_read_again(shelf, monkeypatch):
    _, samples, live, batches = shelf
    monkeypatch.setattr(checks, "SURE_NATS", -1)
    replay = Receiver(live.waveform, find_tags=False)
    first, second = slots_of(replay.process(samples[: 17 * live.waveform.frame_samples]))[-2:]
    before, again, believed = ({heard.reply.id for heard in slot.replies} for slot in (*slots_of(batches)[1:3], second))
    assert not first.replies and believed and believed == before & again


def test_another_waveform_and_ids_of_any_length():
    waveform = {"shift": "free", "modulation": "16qam", "empty_dc": True, "code_length": 8}
    ids = ["0", "00", "A1", "00a1", "F" * 24]
    _, _, receiver, _ = run({"tags": [{"id": each} for each in ids], "waveform": waveform}, 8)
    assert receiver.inventory.records.keys() == {each.lower() for each in ids}


def test_a_crowd_is_read_where_every_link_fades_fast():
    crowd = {"count": 24, "id": "random", "level_db": [-45, -30], "clock_ppm": [-10000, 10000]}
    channel = BENCH | {"fading": "rayleigh", "doppler_hz": 10}
    config, _, receiver, _ = run({"tags": [], "crowds": [crowd], "channel": channel}, 7)
    assert len(receiver.inventory.records) >= 22
    assert receiver.inventory.records.keys() <= {tag.id for tag in config.joining_tags}


def test_unlisted_tags_are_found_and_keep_their_addresses_while_others_keep_joining():
    tags = [{"code": 3, "message": "a"}, {"code": 6, "subcarrier_shift": 11, "modulation": "qpsk", "message": "b"}]
    crowd = {"count": 10, "id": "random", "level_db": [-40, -30], "message": "hi", "every_s": 0.5}
    _, _, receiver, _ = run({"tags": [tag | {"level_db": -42} for tag in tags], "crowds": [crowd]}, 8, listed=False)
    assert sorted(receiver.inventory.fixed_addresses()) == [(3, 1), (6, 11)]
    assert len(receiver.inventory.records) == 10
