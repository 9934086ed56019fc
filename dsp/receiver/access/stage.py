"""The receiver's stage for random access: it reads the downlink and the replies, a slot at a time."""

import math
from collections import deque

import numpy as np

from dsp.access.reports import AccessReport, HeardReply, Slot
from dsp.compiled.kernel import Flags, Record, Samples
from dsp.receiver.access.cells import cell_shifts
from dsp.receiver.access.downlink import read_downlink
from dsp.receiver.access.inventory import Inventory
from dsp.receiver.access.replies import Decoded, decode_slot
from dsp.receiver.messages.reader import TagMessage
from dsp.receiver.primary.equalised import Equalised
from dsp.receiver.sync.continuity import REMEMBERED_FRAMES
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.receiver.tags.reference import as_restarted
from dsp.receiver.tags.registry import TagRegistry
from dsp.waveform.access.downlink import LEAD_FRAMES, PAGE_FRAMES, Page, usable_shifts
from dsp.waveform.access.reply import REPLY_BLOCKS, slot_frames
from dsp.waveform.numerology import DATA_SYMBOLS, Waveform

_MOST_DOUBTFUL, _STALE_SLOTS = 10_000, 8
_UNREAD_PER_SEEN = 2.0  # empirical: for each tag that is seen and not read, another is hidden by the crowd


class AccessStage:
    """On a link without a downlink it does nothing.

    Attributes:
        held_frames: the most that must wait for the rest of their slot.
        busy: tags have replied in the frames that were heard last.
    """

    def __init__(self, waveform: Waveform, buffer: SampleBuffer, registry: TagRegistry) -> None:
        self._waveform, self._buffer, self.inventory = waveform, buffer, Inventory(registry)
        self.held_frames, self.busy = slot_frames(waveform) - 1 if waveform.downlink else 0, False
        self._pages: deque[tuple[int, Page]] = deque(maxlen=PAGE_FRAMES + LEAD_FRAMES)
        self._read_once: deque[str] = deque(maxlen=_MOST_DOUBTFUL)
        self._report: AccessReport | None = None
        self._echoes: Samples | None = None  # [frame of the slot, symbol, null], of the replies that were read
        self._last_page: Page | None = None
        self._stale_slots = 0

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
        if len(frames) == self.held_frames + 1:
            slot, self._echoes = self._read_slot(frames, equalised)
            report.slots.append(inventory.note_slot(slot))
            self._judge(slot)
        for frame in frames:
            if downlink := read_downlink(self._waveform, self._buffer, frame):
                report.downlinks.append((number := int(frame["number"]), downlink))
                self._pages.append((number, downlink.page))
                inventory.note_downlink(number, downlink)
        report.fixed = inventory.fixed_addresses()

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

    def _judge(self, slot: Slot) -> None:
        """What stays unread while no reply is, and while the page stands still, is taken for a fixed tag."""
        changed, self._last_page = self._echoes is not None or slot.page != self._last_page, slot.page
        self._stale_slots = 0 if changed else self._stale_slots + 1
        self.busy = self._echoes is not None or (slot.collided > 0 and self._stale_slots < _STALE_SLOTS)

    def _read_slot(self, frames: Record, equalised: Equalised) -> tuple[Slot, Samples | None]:
        waveform, first = self._waveform, int(frames[0]["number"])
        recent = [page for number, page in self._pages if 0 <= first - LEAD_FRAMES - number < PAGE_FRAMES]
        nulls, data = as_restarted(waveform, equalised.nulls, equalised.decided)
        open_cells, noise = self._open_cells(recent), float(np.mean(frames["noise"] - frames["gap_noise"]))
        decoded = decode_slot(waveform, self._by_chip(nulls), self._by_chip(data), open_cells, noise)
        last_frame, last_block = divmod(REPLY_BLOCKS - 1, waveform.blocks_per_frame)
        end = int(frames[last_frame]["start"]) + int(waveform.block_offsets[last_block]) + waveform.block_samples
        attempts = _attempts(decoded, int(open_cells.sum()))
        slot = Slot(first, end, recent[-1] if recent else None, self._believed(decoded), decoded.collided, attempts)
        return slot, None if decoded.echoes is None else self._by_frame(decoded.echoes, nulls.shape)

    def _believed(self, decoded: Decoded) -> list[HeardReply]:
        new = {each for each in decoded.doubtful if each not in self.inventory.records and each not in self._read_once}
        self._read_once.extend(sorted(new))
        return [heard for heard in decoded.replies if heard.reply.id not in new]

    def _open_cells(self, pages: list[Page]) -> Flags:
        """[code, place]: the addresses that a tag may have drawn."""
        waveform, shifts = self._waveform, cell_shifts(self._waveform)
        cells = np.zeros((waveform.code_length, len(shifts)), bool)
        for page in set(pages) or [Page(0, 0, usable_shifts(waveform), waveform.code_length - 1)]:
            cells[1 : page.codes + 1] |= np.isin(shifts, page.shifts)
        return cells

    def _by_chip(self, grid: Samples) -> Samples:
        """From [frame, symbol, active carrier] to [chip, block, carrier], over a reply's blocks."""
        waveform = self._waveform
        out = np.zeros((waveform.code_length, REPLY_BLOCKS, len(waveform.carriers)), np.complex64)
        out[..., waveform.active] = grid.reshape(-1, waveform.code_length, grid.shape[2])[:REPLY_BLOCKS].swapaxes(0, 1)
        return out

    def _by_frame(self, grid: Samples, shape: tuple[int, ...]) -> Samples:
        """The inverse of `_by_chip`, and of `as_restarted`."""
        waveform, out = self._waveform, np.zeros(shape, np.complex64)
        out.reshape(-1, waveform.code_length, shape[2])[:REPLY_BLOCKS] = grid[..., waveform.active].swapaxes(0, 1)
        ones = np.ones((DATA_SYMBOLS, shape[2]), np.complex64)
        return out * as_restarted(waveform, ones, ones)[0].conj()


def _attempts(decoded: Decoded, addresses: int) -> float:
    """How many tags replied. The logarithm counts those that share an address, as if they fell at random."""
    return len(decoded.replies) - _UNREAD_PER_SEEN * addresses * math.log(1 - decoded.collided / (addresses + 0.5))
