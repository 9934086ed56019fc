"""The receiver's stage for random access: it reads the downlink and the replies, a slot at a time."""

import math
from collections import deque

import numpy as np

from dsp.access.reports import AccessReport, HeardReply, Slot
from dsp.compiled.kernel import Record, Samples
from dsp.receiver.access.cells import cell_shifts
from dsp.receiver.access.downlink import read_downlink
from dsp.receiver.access.fixed_tags import FixedTags
from dsp.receiver.access.gains import gain_follower
from dsp.receiver.access.inventory import Inventory
from dsp.receiver.access.replies import Addresses, Decoded, SlotDecoder
from dsp.receiver.messages.reader import TagMessage
from dsp.receiver.primary.equalised import Equalised
from dsp.receiver.sync.continuity import REMEMBERED_FRAMES
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.receiver.tags.reference import as_restarted
from dsp.receiver.tags.registry import TagRegistry
from dsp.waveform.access.downlink import LEAD_FRAMES, PAGE_FRAMES, Page, usable_shifts
from dsp.waveform.access.reply import REPLY_BLOCKS, slot_frames
from dsp.waveform.address import Address
from dsp.waveform.numerology import DATA_SYMBOLS, Waveform

_MOST_DOUBTFUL = 10_000
_GLANCE_BLOCKS = 16  # which are all that an empty slot costs
_UNREAD_PER_SEEN = 1.5  # empirical: the tags that are not read, for each that is seen


class AccessStage:
    """On a link without a downlink it does nothing.

    Attributes:
        held_frames: the most that must wait for the rest of their slot.
        busy: the search for fixed tags should rest in the frames that were heard last.
    """

    def __init__(self, waveform: Waveform, buffer: SampleBuffer, registry: TagRegistry) -> None:
        self._waveform, self._buffer, self._registry = waveform, buffer, registry
        self.inventory = Inventory(registry)
        self.held_frames, self.busy = slot_frames(waveform) - 1 if waveform.downlink else 0, False
        self._pages: deque[tuple[int, Page]] = deque(maxlen=PAGE_FRAMES + LEAD_FRAMES)
        self._read_once: deque[str] = deque(maxlen=_MOST_DOUBTFUL)
        self._report: AccessReport | None = None
        self._echoes: Samples | None = None  # [frame of the slot, symbol, null], of the replies
        self._fixed = FixedTags(waveform)
        if waveform.downlink:  # compile now, not in the middle of a count
            gain_follower(waveform, REPLY_BLOCKS).first_turns(np.ones((1, REPLY_BLOCKS), np.complex64))

    def hear(self, frames: Record, equalised: Equalised) -> None:
        """The frames follow each other, and lie in one slot. Its replies are read only if it is whole."""
        if not self._waveform.downlink:
            return
        first, inventory = int(frames[0]["number"]), self.inventory
        last_heard = self._report.last_frame if self._report else -1
        repeated = first > max(last_heard - REMEMBERED_FRAMES, 0)
        if restarted := first <= last_heard and not repeated:
            self._pages.clear()
        inventory.end_grants(math.inf if restarted else first)
        self._report = report = AccessReport(int(frames[-1]["number"]))
        self._echoes = None
        for frame in frames:
            if downlink := read_downlink(self._waveform, self._buffer, frame):
                report.downlinks.append((int(frame["number"]), downlink))
        if len(frames) == self.held_frames + 1:
            granted = [grant.address for _, downlink in report.downlinks for grant in downlink.grants]
            report.slots.append(inventory.note_slot(self._read_slot(frames, equalised, granted)))
        for number, downlink in report.downlinks:
            self._pages.append((number, downlink.page))
            inventory.note_downlink(number, downlink)
        report.fixed, self.busy = (*inventory.fixed_addresses(), *self._fixed.strangers()), self._fixed.rests_search()

    def without_replies(self, equalised: Equalised) -> Equalised:
        """All the frames that were heard last."""
        return equalised if self._echoes is None else equalised._replace(nulls=equalised.nulls - self._echoes)

    def cancel_replies(self, frames: Record, equalised: Equalised) -> None:
        """From the nulls of some of the frames that were heard last, in place."""
        if self._echoes is not None:
            np.subtract(equalised.nulls, self._echoes[frames["number"] % len(self._echoes)], out=equalised.nulls)

    def report(self, frames: Record, messages: list[TagMessage]) -> AccessReport | None:
        """Take in those frames' messages. The last of the frames that were heard get the report."""
        if self._report is None:
            return None
        self._report.delivered += filter(None, (self.inventory.id_of(message.key) for message in messages))
        return self._report if frames[-1]["number"] == self._report.last_frame else None

    def _read_slot(self, frames: Record, equalised: Equalised, granted: list[Address]) -> Slot:
        """Tags may begin to send on the addresses that were `granted` in this slot."""
        waveform, first = self._waveform, int(frames[0]["number"])
        recent = [page for number, page in self._pages if 0 <= first - LEAD_FRAMES - number < PAGE_FRAMES]
        last_frame, last_block = divmod(REPLY_BLOCKS - 1, waveform.blocks_per_frame)
        end = int(frames[last_frame]["start"]) + int(waveform.block_offsets[last_block]) + waveform.block_samples
        slot, addresses = Slot(first, end, recent[-1] if recent else None, [], 0, 0.0), self._addresses(recent, granted)
        if not (decoder := self._decoder(frames, equalised, addresses, _GLANCE_BLOCKS)).glance():
            self._fixed.note_slot(0, np.zeros_like(addresses.open), decoder.seen & ~addresses.held)
            return slot
        decoded, fixed = (decoder := self._decoder(frames, equalised, addresses, REPLY_BLOCKS)).decode(), self._fixed
        fixed.note_slot(len(decoded.replies), decoded.unread, decoder.seen & ~addresses.held)
        if decoded.replies:
            echoes = decoder.echoes(addresses.open & ~decoded.unread | fixed.passing & fixed.crowded)
            self._echoes = self._by_frame(echoes, equalised.nulls.shape)
        collided = int(fixed.passing.sum())
        attempts = len(decoded.replies) + _unread_tags(collided, int(addresses.open.sum()))
        return slot._replace(replies=self._believed(decoded), collided=collided, attempts=attempts)

    def _decoder(self, frames: Record, equalised: Equalised, addresses: Addresses, blocks: int) -> SlotDecoder:
        """For the slot's first so many blocks."""
        waveform, some = self._waveform, slice(-(-blocks // self._waveform.blocks_per_frame))
        grids = np.zeros((2, blocks, waveform.code_length, len(waveform.carriers)), np.complex64)
        parts = as_restarted(waveform, equalised.nulls[some], equalised.decided[some])
        for grid, part in zip(grids, parts, strict=True):
            grid[..., waveform.active] = part.reshape(-1, waveform.code_length, part.shape[2])[:blocks]
        link_noise = float(np.mean(frames["noise"] - frames["gap_noise"]))
        return SlotDecoder(waveform, grids[0], grids[1], addresses, link_noise)

    def _believed(self, decoded: Decoded) -> list[HeardReply]:
        new = {each for each in decoded.doubtful if each not in self.inventory.records and each not in self._read_once}
        self._read_once.extend(sorted(new))
        return [heard for heard in decoded.replies if heard.reply.id not in new]

    def _addresses(self, pages: list[Page], granted: list[Address]) -> Addresses:
        waveform, shifts = self._waveform, cell_shifts(self._waveform)
        addresses = Addresses(*np.zeros((2, waveform.code_length, len(shifts)), bool))
        for page in set(pages) or [Page(0, 0, usable_shifts(waveform), waveform.code_length - 1)]:
            addresses.open[1 : page.codes + 1] |= np.isin(shifts, page.shifts)
        for code, shift in (*self._registry.roster.key_at, *granted):
            addresses.held[code : code + 1] |= shifts == shift
        return addresses

    def _by_frame(self, grid: Samples, shape: tuple[int, ...]) -> Samples:
        """From a decoder's grid back to the nulls, [frame, symbol, null]."""
        waveform, out = self._waveform, np.zeros(shape, np.complex64)
        out.reshape(-1, waveform.code_length, shape[2])[:REPLY_BLOCKS] = grid[..., waveform.active]
        ones = np.ones((DATA_SYMBOLS, shape[2]), np.complex64)
        return out * as_restarted(waveform, ones, ones)[0].conj()


def _unread_tags(collided: int, addresses: int) -> float:
    """The logarithm counts those that share an address, as if they fell at random."""
    return -_UNREAD_PER_SEEN * addresses * math.log(1 - collided / (addresses + 0.5))
