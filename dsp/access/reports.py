"""What the receiver tells the reader, and anyone else who listens."""

from dataclasses import dataclass, field
from typing import NamedTuple

from dsp.waveform.access.downlink import Downlink, Page
from dsp.waveform.access.reply import Reply
from dsp.waveform.address import Address


class HeardReply(NamedTuple):
    reply: Reply
    address: Address
    level_db: float  # against the direct link
    snr_db: float  # Es/N0 in a block, with the other replies cancelled
    first: bool = False  # this receiver had not read the ID before


class Slot(NamedTuple):
    first_frame: int  # its number
    end_sample: int  # of its last block, in the receiver's input
    page: Page | None  # that its tags had to go by; None if the receiver missed it
    replies: list[HeardReply]
    collided: int  # addresses that held more than the replies that were read
    attempts: float  # an estimate of how many tags replied


@dataclass(slots=True)
class AccessReport:
    """Of some frames in a row."""

    last_frame: int  # its number
    downlinks: list[tuple[int, Downlink]] = field(default_factory=list)  # by frame number, as they were on the air
    slots: list[Slot] = field(default_factory=list)  # that ended in these frames
    delivered: list[str] = field(default_factory=list)  # for each message on a granted address, its tag's ID
    fixed: tuple[Address, ...] = ()  # of the tags that are listed, were found, or seem to be there


@dataclass(slots=True)
class IdRecord:
    """What the air has shown of one tag with an ID. It needs no reader, so a recording gives the same."""

    id: str
    key: int  # its key in the `TagRegistry`, whenever it has an address
    first_heard_sample: int  # the end of the slot in which its ID was first read
    last_heard_sample: int
    last: HeardReply
    reads: int = 1
    address: Address | None = None  # the last that it was granted
    commands_sent: int = 0  # that were on the air, each counted once
    commands_acknowledged: int = 0
