"""What the receiver gives."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from dsp.access.reports import AccessReport
from dsp.compiled.kernel import Bytes, Indices, Samples, select
from dsp.receiver.messages.reader import TagMessage
from dsp.receiver.primary.equalised import Equalised
from dsp.receiver.sync.link import FrameInfo
from dsp.receiver.tags.decisions import TagDecisions
from dsp.receiver.tags.registry import Roster
from dsp.waveform.numerology import Waveform
from dsp.waveform.packets import Slots


@dataclass
class Batch:
    """Some verified frames in a row. The stream may break in the last. In a live run there is mostly one."""

    waveform: Waveform
    frames: list[FrameInfo]
    equalised: Equalised  # with a first axis for the frame, like the next two
    air_bytes: Bytes  # hard decisions on the data symbols, still coded and scrambled
    packets: Slots
    block_starts: Indices  # [block], each decided block's first CP sample, in the receiver's input
    tags: TagDecisions
    messages: list[TagMessage]  # that ended in these frames
    access: AccessReport | None = None  # on a link with a downlink, if these frames end a slot or a break ends them

    @property
    def channels(self) -> Samples:
        """[frame, active carrier], the direct link at each frame's end, in the input's units."""
        scales = np.array([1 / self.waveform.fft_samples / frame.gain for frame in self.frames], np.float32)
        return self.equalised.channels[:, -1] * scales[:, None]

    @cached_property
    def block_bounds(self) -> list[int]:
        """The decided blocks at which the frames begin and end."""
        size, blocks = self.waveform.blocks_per_frame, self.tags.blocks
        bounds = range(0, len(self.frames) * size + 1, size)
        return list(bounds) if len(blocks) == bounds[-1] else blocks.searchsorted(bounds).tolist()

    @cached_property
    def poor(self) -> list[bool]:
        """[frame]: it lost a block or a packet."""
        size, frames = self.waveform.blocks_per_frame, zip(self.frames, pairwise(self.block_bounds), strict=True)
        return [stop - first < size or frame.good_slots < frame.slots for frame, (first, stop) in frames]

    @property
    def first_read_ids(self) -> list[str]:
        """Of the tags that were read for the first time in these frames."""
        slots = self.access.slots if self.access else ()
        return [heard.reply.id for slot in slots for heard in slot.replies if heard.first]

    def frame_of(self, message: TagMessage) -> int:
        """The place of the frame in which it ended; or of the first, if that was lost."""
        return max(message.end_block // self.waveform.blocks_per_frame - self.frames[0].number, 0)

    def split(self) -> list["Batch"]:
        """A batch for each frame."""
        if len(self.frames) == 1:
            return [self]
        size, bounds, parts = self.waveform.blocks_per_frame, self.block_bounds, []
        for place, frame in enumerate(self.frames):
            own, rows = slice(place, place + 1), slice(bounds[place], bounds[place + 1])
            primary = select(self.equalised, own), self.air_bytes[own], select(self.packets, own)
            tags = self.tags.of_blocks(rows, place * size)
            parts.append(Batch(self.waveform, [frame], *primary, self.block_starts[rows], tags, []))
        for message in self.messages:
            parts[self.frame_of(message)].messages.append(message)
        parts[-1].access = self.access
        return parts

    def of_tags(self, roster: Roster) -> "Batch":
        """With the columns of another roster, and all the messages."""
        return self if (tags := self.tags.of_tags(roster)) is self.tags else replace(self, tags=tags)
