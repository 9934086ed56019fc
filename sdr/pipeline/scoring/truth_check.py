"""Finds out whether stored truth is that of the samples, from the packets that the tags deliver."""

from collections import Counter
from operator import ne

from dsp.receiver.messages.reader import TagMessage
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.codec import ABSORB, Codec
from sdr.base.truth import TagBits, Truth

FOREIGN_TRUTH = (
    "The truth is not that of these samples and tags: it contradicts packets whose CRC held. It gives no rates and no "
    "labels. Use the truth that was made with the samples, and keep its tags in their order."
)
_HELD_FRAMES = 1024
_COMPARED_BLOCKS, _COMPARED_FRAMES = 128, 32  # at most: a packet's last, which hold its CRC
_FIRST_MESSAGES, _THEN_EVERY = 4, 16  # of each tag are compared: all would slow a crowd's replay
_TOLERATED_SYMBOLS = 2  # two packets differ in more
# A wrong packet passes its CRC now and then, so one contradiction proves nothing.
_FEWEST_CONTRADICTIONS, _LEAST_SHARE = 2, 0.2


class TruthCheck:
    """A packet whose CRC holds shows what was sent, however many blocks the detector gets wrong."""

    def __init__(self, waveform: Waveform) -> None:
        self._waveform = waveform
        self._frames: dict[int, tuple[TagBits, dict[Address, int]]] = {}  # with each tag's column
        self._addresses, self._columns = tuple[Address, ...](), dict[Address, int]()
        self._delivered, self._compared, self._contradicted = (Counter[Address]() for _ in range(3))

    @property
    def failed(self) -> bool:
        doubts = [count for tag, count in self._contradicted.items() if count > _LEAST_SHARE * self._compared[tag]]
        return sum(doubts) >= _FEWEST_CONTRADICTIONS

    def add_truth(self, truth: Truth) -> None:
        if isinstance(truth, TagBits) and truth.fits(self._waveform):
            if truth.addresses != self._addresses:
                self._addresses = truth.addresses
                self._columns = {address: column for column, address in reversed([*enumerate(truth.addresses)])}
            self._frames[truth.frame_number] = truth, self._columns
            if len(self._frames) > _HELD_FRAMES:
                del self._frames[next(iter(self._frames))]

    def add_message(self, message: TagMessage, codec: Codec) -> None:
        address, size, stop = message.address, self._waveform.blocks_per_frame, message.end_block + 1
        self._delivered[address] += 1
        if self._delivered[address] > _FIRST_MESSAGES and self._delivered[address] % _THEN_EVERY:
            return
        sent = codec.encode(message.sequence, message.data)[-min(_COMPARED_BLOCKS, _COMPARED_FRAMES * size) :].tobytes()
        start, compared, wrong = stop - len(sent), 0, 0
        for number in range(start // size, -(-stop // size)):
            if number not in self._frames or self._frames[number][0].unsent:
                continue
            truth, columns = self._frames[number]
            first, last = max(start, number * size), min(stop, (number + 1) * size)
            own = sent[first - start : last - start]
            if address in columns:
                told = truth.symbols[first - number * size : last - number * size, columns[address]].tobytes()
                wrong += 0 if own == told else sum(map(ne, own, told))
            elif truth.alone and all(tag.code != address.code for tag in truth.addresses):  # else it may be a harmonic
                wrong += len(own) - own.count(ABSORB)
            else:
                continue
            compared += len(own)
        self._compared[address] += compared > 0
        self._contradicted[address] += wrong > _TOLERATED_SYMBOLS
