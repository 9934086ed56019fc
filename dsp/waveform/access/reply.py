"""A tag's reply: its ID and its state, in QPSK, on an address that it drew, from the first block of a slot."""

from typing import NamedTuple

from dsp.waveform.access.ids import ID_BYTES, MAX_ID_DIGITS, id_bytes
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag import packet
from dsp.waveform.tag.codec import Symbols
from dsp.waveform.tag.modulation import TagModulation
from dsp.waveform.tag.phase_keyed import PhaseCodec

REPLY_BYTES = 4 + ID_BYTES + packet.CRC_BYTES
REPLY_BLOCKS = 4 * REPLY_BYTES
COMMAND_SEQUENCES = 15  # they count from 1, and then start again at 1

_MODULATIONS = (TagModulation.OOK, TagModulation.BPSK, TagModulation.QPSK)
_NO_MESSAGE = 255


class Reply(NamedTuple):
    id: str
    last_command: int = 0  # the sequence number of the last that the tag took in this run; 0 if none
    message_bytes: int | None = None  # of the message for which it asks an address
    modulation: TagModulation = TagModulation.QPSK  # of its messages, like `coded`
    coded: bool = False


def slot_frames(waveform: Waveform) -> int:
    """A slot begins with each frame whose number is a multiple of this."""
    return -(-REPLY_BLOCKS // waveform.blocks_per_frame)


def encode(address: Address, nonce: int, reply: Reply) -> bytes:
    """The nonce, a random byte, seeds the whitening, so that tags with like IDs on one address send unlike symbols."""
    kind = _MODULATIONS.index(reply.modulation) << 6 | reply.coded << 5 | len(reply.id)
    fields = bytes([kind, reply.last_command, _NO_MESSAGE if reply.message_bytes is None else reply.message_bytes])
    return bytes([nonce]) + packet.encode_body(address, nonce, fields + id_bytes(reply.id))


def symbols(address: Address, nonce: int, reply: Reply) -> Symbols:
    """REPLY_BLOCKS of them."""
    return PhaseCodec(address, TagModulation.QPSK, coded=False).modulate(packet.to_bits(encode(address, nonce, reply)))


def decode(address: Address, air: bytes) -> Reply | None:
    """None unless the CRC holds and every field has a value that a tag can send."""
    body, syndrome = packet.decode_body(address, air[0], air[1:])
    if syndrome:
        return None
    (kind, last_command, size), number = body[:3], int.from_bytes(body[3:])
    modulation, coded, digits = kind >> 6, bool(kind & 32), kind & 31
    if not (
        1 <= digits <= MAX_ID_DIGITS
        and number < 16**digits
        and coded <= modulation < len(_MODULATIONS)  # on/off keying is never coded
        and last_command <= COMMAND_SEQUENCES
        and (size <= packet.MAX_MESSAGE_BYTES or size == _NO_MESSAGE)
    ):
        return None
    wanted = None if size == _NO_MESSAGE else size
    return Reply(f"{number:0{digits}x}", last_command, wanted, _MODULATIONS[modulation], coded)
