"""What one frame says to the tags, version 1: a page, acknowledgements, grants and commands, under one CRC."""

import struct
import zlib
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from dsp.waveform.access.ids import MAX_COMMAND_BYTES
from dsp.waveform.address import Address
from dsp.waveform.numerology import DOWNLINK_SYMBOLS, Waveform
from dsp.waveform.tag.packet import CRC_BYTES, whiten

VERSION = 1
BITS_PER_SYMBOL = 3
DOWNLINK_BYTES = DOWNLINK_SYMBOLS * BITS_PER_SYMBOL // 8
SHIFTS = (1, -1, 3, -3, 5, -5, 7, -7, 9, -9, 11, -11)  # all that a tag with an ID must be able to do
LEAD_FRAMES = 2  # what frame n says holds from frame n + 2, so that a tag has a whole frame to prepare
PAGE_FRAMES = 8  # for which a tag goes by a page
PATIENCE_FRAMES = 128  # for which a tag that was acknowledged waits for the address that it asked for
CHANCE_BITS = 28
NO_READER = 0  # the run of a transmitter that has had no orders yet
WHITENING_SEED = 0x20000

_HEAD, _HANDLE = struct.Struct(">BHBBHB"), struct.Struct(">I")
_GRANT, _COMMAND = struct.Struct(">BIBbH"), struct.Struct(">BIB")
_GRANT_KIND, _COMMAND_KIND = 0x10, 0x20
_OPENING_BACKOFF = 16  # one tag in four answers

ROOM_BYTES = DOWNLINK_BYTES - _HEAD.size - CRC_BYTES
ACK_BYTES, GRANT_BYTES, COMMAND_HEAD_BYTES = _HANDLE.size, _GRANT.size, _COMMAND.size


class Page(NamedTuple):
    """How to reply. A tag draws one of `shifts`, and a code from 1 to `codes`."""

    run: int  # 16 bits. A tag that hears a new one forgets all that it was told.
    backoff: int  # a byte; see `chance`
    shifts: tuple[int, ...]  # in the order of SHIFTS
    codes: int

    @property
    def addresses(self) -> int:
        return len(self.shifts) * self.codes


class Grant(NamedTuple):
    """An address for one tag's messages, for so many frames. It also acknowledges the tag's reply."""

    handle: int
    address: Address
    frames: int

    def last_frame(self, aired_frame: int) -> int:
        return aired_frame + LEAD_FRAMES - 1 + self.frames


class Command(NamedTuple):
    handle: int
    sequence: int  # 1 to 15
    text: bytes


class Downlink(NamedTuple):
    page: Page
    slot_frame: int  # this frame's place in its slot, from 0
    acks: tuple[int, ...] = ()  # handles
    grants: tuple[Grant, ...] = ()
    commands: tuple[Command, ...] = ()

    @property
    def room_bytes(self) -> int:
        """For more acknowledgements and records."""
        commands = sum(COMMAND_HEAD_BYTES + len(command.text) for command in self.commands)
        return ROOM_BYTES - ACK_BYTES * len(self.acks) - GRANT_BYTES * len(self.grants) - commands


def chance(backoff: int) -> int:
    """Out of 2**CHANCE_BITS, that a tag with something to say replies in a slot. Eight steps halve it.

    >>> [chance(backoff) / 2**CHANCE_BITS for backoff in (0, 4, 8, 16)]
    [1.0, 0.75, 0.5, 0.25]
    """
    return (16 - (backoff & 7)) << (CHANCE_BITS - 4) >> (backoff >> 3)


def usable_shifts(waveform: Waveform) -> tuple[int, ...]:
    """Those that keep three quarters of an echo in the band."""
    return tuple(shift for shift in SHIFTS if abs(shift) <= waveform.fft_size // 4)


def opening_page(waveform: Waveform, taken: Iterable[Address] = (), addresses: int | None = None) -> Page:
    """For a transmitter without a reader, with no more than so many `addresses`.

    It leaves out shift 1 and those of the `taken` addresses. If none remains, it offers the one with the fewest.
    """
    usable, busy = usable_shifts(waveform), Counter(address.shift for address in taken)
    shifts = tuple(shift for shift in usable[1:] if not busy[shift]) or (min(usable[:0:-1], key=busy.__getitem__),)
    codes = min(waveform.code_length - 1, addresses or waveform.code_length)
    return Page(NO_READER, _OPENING_BACKOFF, shifts[: addresses and addresses // codes], codes)


def encode(downlink: Downlink) -> bytes:
    """DOWNLINK_BYTES, as they go on the air."""
    page = downlink.page
    body = b"".join(
        [_HANDLE.pack(handle) for handle in downlink.acks]
        + [_GRANT.pack(_GRANT_KIND, handle, *address, frames) for handle, address, frames in downlink.grants]
        + [
            _COMMAND.pack(_COMMAND_KIND | number, handle, len(text)) + text
            for handle, number, text in downlink.commands
        ]
    )
    if len(body) > ROOM_BYTES:
        raise ValueError(f"a frame's downlink has room for {ROOM_BYTES} bytes, not {len(body)}")
    mask = sum(1 << SHIFTS.index(shift) for shift in page.shifts)
    head = _HEAD.pack(VERSION << 4 | len(downlink.acks), page.run, downlink.slot_frame, page.backoff, mask, page.codes)
    plain = head + body.ljust(ROOM_BYTES, b"\0")
    return whiten(plain + zlib.crc32(plain).to_bytes(CRC_BYTES, "little"), WHITENING_SEED)


def decode(air: bytes) -> Downlink | None:
    """None if the CRC fails, or for another version. The records end at the first that is unknown or does not fit."""
    plain = whiten(air, WHITENING_SEED)
    plain, check = plain[:-CRC_BYTES], int.from_bytes(plain[-CRC_BYTES:], "little")
    first, run, slot_frame, backoff, mask, codes = _HEAD.unpack_from(plain)
    acks_end = _HEAD.size + ACK_BYTES * (first & 15)
    if check != zlib.crc32(plain) or first >> 4 != VERSION or acks_end > len(plain):
        return None
    page = Page(run, backoff, tuple(shift for bit, shift in enumerate(SHIFTS) if mask >> bit & 1), codes)
    acks = tuple(handle for (handle,) in _HANDLE.iter_unpack(plain[_HEAD.size : acks_end]))
    rest, grants, commands = plain[acks_end:], [], []
    while len(rest) > COMMAND_HEAD_BYTES:
        kind, handle, length = _COMMAND.unpack_from(rest)
        if kind == _GRANT_KIND and len(rest) >= GRANT_BYTES:
            _, _, code, shift, frames = _GRANT.unpack_from(rest)
            grants.append(Grant(handle, Address(code, shift), frames))
            rest = rest[GRANT_BYTES:]
        elif kind & 0xF0 == _COMMAND_KIND and length <= min(len(rest) - COMMAND_HEAD_BYTES, MAX_COMMAND_BYTES):
            commands.append(Command(handle, kind & 15, rest[COMMAND_HEAD_BYTES:][:length]))
            rest = rest[COMMAND_HEAD_BYTES + length :]
        else:
            break
    return Downlink(page, slot_frame, acks, tuple(grants), tuple(commands))
