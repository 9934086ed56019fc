"""The protocol without a radio: the reader, the transmitter's queue and the tags' program, on a channel that loses."""

import json
from collections import Counter, defaultdict, deque

import numpy as np
import pytest

from bd_firmware_model.firmware.joining import Joiner
from bd_firmware_model.firmware.source import Outbox, SymbolSource
from dsp.access.commands import MOST_UNFINISHED
from dsp.access.orders import Orders
from dsp.access.reader import Reader
from dsp.access.reports import AccessReport, HeardReply, Slot
from dsp.access.source import DownlinkQueue
from dsp.waveform.access import downlink, reply
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.codec import REFLECT
from dsp.waveform.tag.formats import codec_for

WAVEFORM = Waveform(downlink=True)
SLOT_FRAMES, BLOCKS = 5, 16


def air_bytes(symbols):
    turns = symbols.astype(int) - REFLECT
    return np.packbits(np.column_stack([turns >> 1, (turns ^ turns >> 1) & 1])).tobytes()


class Shelf:
    """Only a reply that is alone on its address is read. `loss` hits orders, replies, and each tag's downlink."""

    def __init__(self, tags, *, talkers=0, loss=0.0, delay_frames=3, taken=(), addresses=None, seed=1):
        self.rng, self.loss, self.delay_frames = np.random.default_rng(seed), loss, delay_frames
        ids = [f"{number:04x}" for number in range(tags)]
        self.sources = {
            tag_id: SymbolSource(codec_for(Address(1), "qpsk"), Outbox([b"data"] * (place < talkers)), None, None)
            for place, tag_id in enumerate(ids)
        }
        self.tags = {tag_id: Joiner(WAVEFORM, tag_id, source) for tag_id, source in self.sources.items()}
        self.reader, self.queue = Reader(WAVEFORM, taken, addresses, run=1), DownlinkQueue(WAVEFORM, taken, addresses)
        self.frame, self.on_air, self.on_the_way = 0, [], deque()
        self.read, self.packets, self.data_addresses, self.reply_addresses = set(), Counter(), set(), set()

    def run(self, slots):
        for _ in range(slots):
            first, report = self.frame, AccessReport(self.frame + SLOT_FRAMES - 1)
            before = {
                tag_id: (tag.replies_sent, self.sources[tag_id].packets_sent) for tag_id, tag in self.tags.items()
            }
            frames = [self.send_frame(report, before) for _ in range(SLOT_FRAMES)]
            senders = defaultdict(list)
            for tag_id, (address, _) in frames[0].items():
                if self.tags[tag_id].replies_sent > before[tag_id][0]:
                    senders[address].append(np.concatenate([frame[tag_id][1] for frame in frames]))
            replies = [
                HeardReply(reply.decode(address, air_bytes(sent[0])), address, -30, 20)
                for address, sent in senders.items()
                if len(sent) == 1 and not self.lost()
            ]
            collided = sum(len(sent) > 1 for sent in senders.values())
            page = self.on_air[first - 2].page if first else None
            report.slots.append(Slot(first, 0, page, replies, collided, len(senders) + 1.4 * collided))
            report.delivered = [each for each, source in self.sources.items() if source.packets_sent > before[each][1]]
            self.read.update(heard.reply.id for heard in replies)
            self.reply_addresses.update(senders)
            self.packets.update(report.delivered)
            orders = json.dumps(self.reader.hear(report).to_json())
            if not self.lost():
                self.on_the_way.append((self.frame + self.delay_frames, Orders.from_json(json.loads(orders))))

    def send_frame(self, report, before):
        while self.on_the_way and self.on_the_way[0][0] <= self.frame:
            self.queue.take(self.on_the_way.popleft()[1])
        self.on_air.append(downlink.decode(downlink.encode(self.queue(self.frame))))
        report.downlinks.append((self.frame, self.on_air[-1]))
        sent = {}
        for tag_id, tag in self.tags.items():
            if self.frame >= 2 and not self.lost():
                tag.hear(self.on_air[self.frame - 2])
            if (symbols := tag.take(BLOCKS)).any():
                sent[tag_id] = tag.address, symbols
        data = [address for tag_id, (address, _) in sent.items() if self.tags[tag_id].replies_sent == before[tag_id][0]]
        assert len(set(data)) == len(data), "two tags hold one address"
        self.data_addresses.update(data)
        self.frame += 1
        return sent

    @property
    def owing(self):
        return sum(tag.owes_reply for tag in self.tags.values())

    def lost(self):
        return self.loss and self.rng.random() < self.loss


def test_every_tag_is_read_and_then_silent():
    shelf = Shelf(400)
    shelf.run(26)
    assert len(shelf.read) == 400 and not shelf.owing


@pytest.mark.parametrize("seed", [1, 5])
def test_despite_losses_every_tag_is_read_soon_and_falls_silent_in_the_end(seed):
    """An acknowledgement fails if its order or its downlink is lost, which is 36% of the time, and the next try comes
    up to 9 slots later. So the last tag's wait has a geometric tail: it is about 40 slots, and outlasts 16 tries
    once in 100,000 runs.
    """
    shelf = Shelf(150, loss=0.2, delay_frames=18, seed=seed)
    shelf.run(35)
    assert len(shelf.read) == 150 and shelf.owing < 150 / 3
    for _ in range(16):
        shelf.run(9 if shelf.owing else 0)
    assert not shelf.owing


def test_one_address_is_slotted_aloha():
    shelf = Shelf(30, addresses=1)
    shelf.run(170)
    assert (len(shelf.read), len(shelf.reply_addresses)) == (30, 1)


def test_a_late_acknowledgement_is_not_ordered_again():
    shelf = Shelf(40, delay_frames=20)
    shelf.run(20)
    acks = Counter(handle for said in shelf.on_air for handle in said.acks)
    assert (len(acks), max(acks.values())) == (40, 1)


def test_a_new_run_counts_afresh():
    shelf = Shelf(20)
    shelf.run(10)
    shelf.reader, shelf.read = Reader(WAVEFORM, run=2), set()
    shelf.run(10)
    assert len(shelf.read) == 20


@pytest.mark.parametrize("seed", range(3))
def test_commands_come_once_and_in_order(seed):
    shelf, texts = Shelf(3, talkers=1, loss=0.25, delay_frames=8, seed=seed), ["same", "same", *"abcdefghijklmnop", "é"]
    for text in texts:
        for tag_id in ("0000", "0X00:01"):
            shelf.reader.send(tag_id, text)
    shelf.reader.send("dead", "never")
    shelf.run(400)
    assert [[text.decode() for text in tag.received] for tag in shelf.tags.values()] == [texts, texts, []]
    states = shelf.reader.commands()
    assert Counter(each.state for each in states) == {"acknowledged": 2 * len(texts), "waiting": 1}
    assert max(each.tries for each in states) > 1


def test_a_tag_that_has_left_is_tried_ever_more_seldom():
    shelf = Shelf(1)
    shelf.run(8)
    shelf.tags.clear(), shelf.sources.clear()
    shelf.reader.send("0000", "hello")
    shelf.run(100)
    assert shelf.reader.commands() == [("0000", "hello", "sent", 5)]


def test_bad_commands_are_refused():
    reader = Reader(WAVEFORM)
    for tag_id, text, cause in (("xyz", "a", "hex"), ("1", "", "not 0"), ("1", "é" * 17, "not 34")):
        with pytest.raises(ValueError, match=cause):
            reader.send(tag_id, text)
    for _ in range(MOST_UNFINISHED):
        reader.send("1", "a")
    with pytest.raises(ValueError, match="still waiting"):
        reader.send("1", "a")


def test_a_few_tags_keep_their_addresses_beside_a_fixed_one():
    shelf = Shelf(10, talkers=10, taken=[Address(3)])
    shelf.run(80)
    assert len(shelf.data_addresses) == 10
    assert not shelf.data_addresses & (shelf.reply_addresses | {Address(3)})
    assert min(shelf.packets.values()) > 60


def test_a_crowd_of_fixed_tags_leaves_other_addresses():
    taken = [Address(code, shift) for code in range(1, 16) for shift in (1, -1, 3, -3)]
    shelf = Shelf(2, talkers=2, taken=taken)
    shelf.run(15)
    assert len(shelf.packets) == 2
    assert not (shelf.data_addresses | shelf.reply_addresses) & {*taken}
    everywhere = [Address(1, shift) for shift in downlink.SHIFTS] + [Address(2, -11)]
    assert downlink.opening_page(WAVEFORM, everywhere).shifts == (11,)


def test_more_tags_than_addresses_take_turns_and_those_that_leave_give_theirs_back():
    shelf = Shelf(90, talkers=90, loss=0.05, delay_frames=10)
    shelf.run(70)
    assert len(shelf.data_addresses) == 60
    assert len(shelf.packets) == 90 and min(shelf.packets.values()) >= 5
    shelf.tags.clear(), shelf.sources.clear()
    shelf.run(40)
    assert len(shelf.reader.page.shifts) == 11
