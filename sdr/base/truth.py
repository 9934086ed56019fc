"""What was really sent in a frame, and its one encoding for links and files. See docs/commands.md."""

import base64
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json, to_json

from dsp.compiled.kernel import Bytes, Flags, Indices
from dsp.transmitter import FrameSource
from dsp.waveform.address import Address
from dsp.waveform.frame import FRAME_NUMBERS
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.codec import ABSORB, Symbols

Labels = NDArray[np.int8]  # symbols, or UNKNOWN
UNKNOWN = -1
BEGUN, ENDED = 0, 1  # the rows of `TagBits.due`
_NO_SYMBOL = 255
_SYMBOL_OF_DIGIT = bytes(b"01234".find(byte) & _NO_SYMBOL for byte in range(256))


@lru_cache(maxsize=1 << 14)
def tag_name(address: Address | None, tag_id: str | None = None) -> str:
    """What the truth and the emulator's reports call a tag: its fixed address, or else its ID.

    >>> tag_name(Address(5, -1), "c0ffee01"), tag_name(None, "12")
    ('5@-1', 'id:12')
    """
    return f"id:{tag_id}" if address is None else address.name


class SentPacket(NamedTuple):
    tag: str  # its `tag_name`
    sequence: int
    due_s: float  # when its message was due, from the first sample of frame 0


@dataclass(slots=True)
class TagBits:
    """What the emulated tags reflected in one frame."""

    frame_number: int
    addresses: tuple[Address, ...]
    symbols: Symbols  # [block, tag]
    sending: Flags  # [tag]; a tag that is asleep or untrimmed absorbs
    alone: bool  # no real tag can be on the air, so every other address is silent
    unsent: bool = False  # the echoes never went out, or not rightly. This may correct an earlier record.
    due: Indices | None = None  # [2, tag], packets from frame 0 to this one's end, had no mark been missed; or UNKNOWN
    packets: tuple[SentPacket, ...] = ()  # those whose last symbol is in this frame, if it is known when they were due
    ids_due: Mapping[str, Sequence[int]] = field(default_factory=dict)  # as `due`, by name, for the tags that join

    def due_by_name(self) -> dict[str, Sequence[int]]:
        """(begun, ended) of each tag for which they are known, by its `tag_name`."""
        fixed = zip(_names(self.addresses), self.due.T.tolist(), strict=True) if self.due is not None else ()
        return {name: counts for name, counts in fixed if counts[ENDED] != UNKNOWN} | dict(self.ids_due)

    def fits(self, waveform: Waveform) -> bool:
        return not self.addresses or len(self.symbols) == waveform.blocks_per_frame

    def sent(self, blocks: Indices) -> Symbols:
        """[block, tag], for a frame's decided blocks."""
        if not self.addresses:
            return np.zeros((len(blocks), 0), np.uint8)
        return self.symbols if len(blocks) == len(self.symbols) else self.symbols[blocks]

    def labels(self, sent: Symbols, listened: Sequence[Address]) -> tuple[Labels, list[int]]:
        """Arrange `sent`, of this or of like records, as [block, listened tag]. Also list the tags that it tells of."""
        columns, told = _columns(self.addresses, tuple(listened), self.alone, self.unsent)
        with_others = np.empty((len(sent), sent.shape[1] + 2), np.int8)
        with_others[:, :-2], with_others[:, -2:] = sent, (ABSORB, UNKNOWN)
        return with_others.take(columns, axis=1), told


@dataclass(frozen=True, slots=True)
class PrimaryBits:
    """What the transmitter modulated in one frame of payload. Filler needs no truth."""

    frame_number: int
    air_bytes: Bytes


Truth = TagBits | PrimaryBits


class TruthTap:
    """A `FrameSource` that passes on another's frames, and keeps their truth until it is taken."""

    def __init__(self, source: FrameSource) -> None:
        self._source = source
        self._truths: list[PrimaryBits] = []

    def __call__(self, number: int) -> Bytes | None:
        if (air_bytes := self._source(number)) is not None:
            self._truths.append(PrimaryBits(number % FRAME_NUMBERS, air_bytes))
        return air_bytes

    def take(self) -> list[PrimaryBits]:
        truths, self._truths = self._truths, []
        return truths


def encode_truth(truth: Truth) -> bytes:
    """One line of JSON, without its line feed."""
    if isinstance(truth, PrimaryBits):
        return b'{"frame":%d,"primary":"%s"}' % (truth.frame_number, base64.b64encode(truth.air_bytes.tobytes()))
    digits = np.ascontiguousarray(truth.symbols.T, np.uint8) + np.uint8(ord("0"))
    tags = _tags_format(truth.addresses) % tuple(digits.view(f"S{len(truth.symbols) or 1}").ravel().tolist())
    idle = [truth.addresses[tag] for tag in np.flatnonzero(~truth.sending).tolist()]
    rest: dict[str, object] = {"idle": [tag.code if tag.shift == 1 else tag.name for tag in idle], "alone": truth.alone}
    due = None if truth.due is None else truth.due.tolist()
    given = {"unsent": truth.unsent, "due": due, "packets": truth.packets, "ids_due": truth.ids_due}
    rest |= {key: value for key, value in given.items() if value}
    return b'{"frame":%d,"tags":{%s},%s' % (truth.frame_number, tags, to_json(rest)[1:])


def decode_truth(line: bytes) -> Truth:
    """The inverse of `encode_truth`. Raises ValueError for anything else."""
    try:
        record = from_json(line, cache_strings="keys")
        number = record["frame"]
        if type(number) is not int or not 0 <= number < FRAME_NUMBERS:
            raise ValueError(f"{number!r} is no frame number")
        if "primary" in record:
            return PrimaryBits(number, np.frombuffer(base64.b64decode(record["primary"], validate=True), np.uint8))
        rows, (addresses, sending) = record["tags"].values(), _layout(tuple(record["tags"]), tuple(record["idle"]))
        digits = "".join(rows).encode().translate(_SYMBOL_OF_DIGIT)
        if _NO_SYMBOL in digits or len({*map(len, rows)}) > 1:
            raise ValueError("the tags' symbols are not rows of 0 to 4 of one length")
        symbols = np.ndarray((len(digits) // (len(rows) or 1), len(rows)), np.uint8, digits, order="F")
        due = np.array(record["due"], np.int64).reshape(2, len(rows)) if "due" in record else None
        truth = TagBits(number, addresses, symbols, sending, record["alone"] is True, record.get("unsent") is True, due)
        if packets := record.get("packets"):
            truth.packets = tuple([SentPacket(str(tag), int(sequence), float(s)) for tag, sequence, s in packets])
            if not all(0 <= packet.due_s < math.inf for packet in truth.packets):
                raise ValueError("a packet's time is not finite")
        if ids_due := record.get("ids_due"):
            truth.ids_due = {name: (int(begun), int(ended)) for name, (begun, ended) in ids_due.items()}
        return truth
    except (KeyError, TypeError, AttributeError, OverflowError) as error:
        raise ValueError(f"not a record of the truth: {error!r}") from error


@lru_cache(maxsize=4)
def _columns(
    sent: tuple[Address, ...], listened: tuple[Address, ...], alone: bool, unsent: bool
) -> tuple[Indices, list[int]]:
    """Each listened tag's place among those `sent`, or -2 if it is silent and -1 if unknown; and those told of."""
    places = {address: place for place, address in enumerate(sent)}
    columns = np.array([places.get(address, -2 if alone else -1) for address in listened], np.int64)
    return np.full_like(columns, -1) if unsent else columns, np.flatnonzero(columns != -1).tolist()


@lru_cache(maxsize=4)
def _names(addresses: tuple[Address, ...]) -> list[str]:
    return [address.name for address in addresses]


@lru_cache(maxsize=4)
def _tags_format(addresses: tuple[Address, ...]) -> bytes:
    """For a crowd, filling this in is several times quicker than `json`."""
    return ",".join(f'"{address.name}":"%s"' for address in addresses).encode()


@lru_cache(maxsize=4)
def _layout(names: tuple[str, ...], idle: tuple[int | str, ...]) -> tuple[tuple[Address, ...], Flags]:
    """The tags' addresses, and which are sending. Many records share them."""
    idle_names = set(map(str, idle))
    sending = np.array([name not in idle_names for name in names], bool)
    sending.flags.writeable = False
    return _addresses(names), sending


@lru_cache(maxsize=4)
def _addresses(names: tuple[str, ...]) -> tuple[Address, ...]:
    return tuple(Address(*map(int, name.split("@"))) for name in names)
