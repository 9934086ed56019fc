"""Addresses for the tags' messages. Each is leased, so it comes back by itself from a tag that has left."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from dsp.waveform.access.downlink import LEAD_FRAMES, Grant, usable_shifts
from dsp.waveform.access.ids import handle_of
from dsp.waveform.access.reply import Reply, slot_frames
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.formats import codec_for

_MOST_SHIFTS = 4  # worth of addresses: 60 by default, which the receiver follows in real time
_PAGED_SHIFTS = 2  # the highest are never granted
_LEASE_FRAMES, _LEASE_PACKETS = 128, 4  # at least, while there is an address for every tag that has data
_TURN_FRAMES = 32  # otherwise, for a tag that asked again as its last turn ended. Any other gets one packet.
_MEMORY_FRAMES = 1024  # for which a tag counts as having data, after it has held an address


@dataclass
class _Lease:
    """Times are frame numbers."""

    address: Address
    packet_frames: int
    ordered: int | None = None  # when its latest grant was, until that is heard on the air
    aired: int = -1
    last_frame: float = math.inf
    used: bool = False  # a message has come since it was aired
    asked_again: bool = False


class Grants:
    """
    Args:
        loop_frames: after which an order that has not been heard on the air is taken as lost.
    """

    def __init__(self, waveform: Waveform, run: int, loop_frames: int) -> None:
        self._waveform, self._run, self._loop_frames = waveform, run, loop_frames
        self._leases: dict[str, _Lease] = {}  # by ID, like the next
        self._waiting: dict[str, int] = {}  # the frames that its packet takes; the longest waiting first
        self._ended: dict[str, float] = {}  # the last frame of its last lease
        self._backlogged: set[str] = set()
        self._unserved: set[str] = set()  # it has asked, and no message has come since
        # A frequency error leaks a code into those that differ from it in one bit, so one parity is used up first.
        codes = sorted(range(1, waveform.code_length), key=lambda code: code.bit_count() % 2)
        self._pool = [Address(code, shift) for shift in usable_shifts(waveform)[:-_PAGED_SHIFTS] for code in codes]
        self._most = _MOST_SHIFTS * len(codes)

    def note_request(self, reply: Reply, first_frame: int) -> None:
        if reply.message_bytes is None:
            return
        codec = codec_for(Address(1), reply.modulation, "convolutional" if reply.coded else "none")
        frames = -(-codec.packet_symbols(reply.message_bytes) // self._waveform.blocks_per_frame)
        lease = self._leases.get(reply.id)
        self._unserved.add(reply.id)
        if lease is None or (lease.used and self._waiting):
            if lease or first_frame < self._ended.get(reply.id, -math.inf) + self._loop_frames:
                self._backlogged.add(reply.id)
            self._waiting[reply.id] = frames
        elif lease.ordered is None and lease.aired + LEAD_FRAMES <= first_frame:
            lease.packet_frames, lease.asked_again = frames, True

    def note_aired(self, tag_id: str, grant: Grant, frame: int) -> None:
        if (lease := self._leases.get(tag_id)) and lease.address == grant.address:
            lease.ordered, lease.aired, lease.last_frame, lease.used = None, frame, grant.last_frame(frame), False

    def note_delivery(self, tag_id: str) -> None:
        self._unserved.discard(tag_id)
        if lease := self._leases.get(tag_id):
            lease.used = True

    def is_served(self, tag_id: str) -> bool:
        """Whether a grant for it is on its way."""
        return tag_id in self._leases and self._leases[tag_id].ordered is not None

    def reserved(self, fixed: Collection[Address]) -> list[Address]:
        """The addresses that are in use or will be, which no page may offer."""
        held = [lease.address for lease in self._leases.values()]
        return held + self._free(fixed)[: len(self._waiting)]

    def orders(self, now: int, fixed: Collection[Address], paged_shifts: Collection[int]) -> tuple[Grant, ...]:
        self._expire(now)
        free, due = self._free(fixed), [tag_id for tag_id in self._waiting if tag_id not in self._leases]
        scarce = len({*self._leases, *self._waiting, *self._ended}) > len(self._leases) + len(free)
        for tag_id, address in zip(due, (each for each in free if each.shift not in paged_shifts), strict=False):
            self._leases[tag_id] = _Lease(address, self._waiting.pop(tag_id), asked_again=True)
        grants = []
        for tag_id, lease in self._leases.items():
            if self._is_due(lease, now, scarce):
                frames = self._frames(tag_id, lease, scarce)
                lease.ordered, lease.asked_again = now, False
                self._backlogged.discard(tag_id)
                grants.append(Grant(handle_of(self._run, tag_id), lease.address, frames))
        return tuple(grants)

    def _frames(self, tag_id: str, lease: _Lease, scarce: bool) -> int:
        least = lease.packet_frames + slot_frames(self._waveform)  # the tag may first have a reply to finish
        if scarce:
            return max(least, _TURN_FRAMES * (tag_id in self._backlogged))
        if lease.aired < 0 and tag_id not in self._ended:  # a crowd may be just behind it
            return max(least, 2 * _TURN_FRAMES)
        return max(least, _LEASE_FRAMES, _LEASE_PACKETS * lease.packet_frames)

    def _expire(self, now: int) -> None:
        self._ended = {tag_id: last for tag_id, last in self._ended.items() if last > now - _MEMORY_FRAMES}
        for tag_id, lease in list(self._leases.items()):
            if lease.last_frame <= now and lease.ordered is None and not lease.asked_again:
                self._ended[tag_id] = self._leases.pop(tag_id).last_frame
                if tag_id in self._unserved and not lease.used:  # it may have missed the grant: one more try
                    self._unserved.remove(tag_id)
                    self._waiting.setdefault(tag_id, lease.packet_frames)

    def _is_due(self, lease: _Lease, now: int, scarce: bool) -> bool:
        if lease.ordered is not None:
            return now - lease.ordered > self._loop_frames
        ends_soon = lease.last_frame - now < self._loop_frames + lease.packet_frames
        return lease.asked_again or (lease.used and ends_soon and not scarce)

    def _free(self, fixed: Collection[Address]) -> list[Address]:
        """A two-state switch also echoes at the opposite shift, so a fixed tag takes both."""
        busy = {lease.address for lease in self._leases.values()}
        busy.update(Address(code, sign * shift) for code, shift in fixed for sign in (1, -1))
        return [address for address in self._pool if address not in busy][: self._most - len(self._leases)]
