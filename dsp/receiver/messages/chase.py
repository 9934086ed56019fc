"""Chase decoding: reads a packet's header and body from soft bits, by trying the least certain ones both ways.

A soft bit is positive for a 1, and NaN where it is missing.
"""

import numpy as np

from dsp.compiled.kernel import Bytes, Floats, kernel
from dsp.waveform.address import Address
from dsp.waveform.tag import packet

HEADER_FLIPS = 4  # a wrong header passes its CRC-8 about once in 30 tries, and costs only the reading of a body
BODY_FLIPS = 8  # a wrong body passes its CRC-32 about once in 16 million tries


@kernel
def hard_bytes(soft: Floats, level: float) -> Bytes:
    """As `np.packbits(soft > level)` for whole bytes, which takes several times as long on so few."""
    packed = np.zeros(len(soft) // 8, np.uint8)
    for bit in range(8 * len(packed)):
        packed[bit >> 3] |= (soft[bit] > level) << (7 - (bit & 7))
    return packed


def plain_body(address: Address, sequence: int, soft: Floats, level: float = 0.0) -> bytes | None:
    """The message, if its CRC holds with no bit flipped."""
    message, syndrome = packet.decode_body(address, sequence, hard_bytes(soft, level).tobytes())
    return None if syndrome else message


def chase_header(address: Address, soft: Floats) -> set[tuple[int, int]]:
    """What (the message's length, the sequence number) may be."""
    words = [int.from_bytes(np.packbits(soft > 0).tobytes())]
    for bit in _least_certain(soft, HEADER_FLIPS):
        words += [word ^ 1 << (packet.HEADER_BITS - 1 - bit) for word in words]
    headers = (packet.decode_header(address, word.to_bytes(packet.HEADER_BITS // 8)) for word in words)
    return {header for header in headers if header}


def chase_body(address: Address, sequence: int, soft: Floats) -> bytes | None:
    """The message, if its CRC can be made to hold."""
    bits = soft > 0
    message, syndrome = packet.decode_body(address, sequence, np.packbits(bits).tobytes())
    if syndrome == 0:
        return message
    weakest = _least_certain(soft, BODY_FLIPS)
    syndromes = [syndrome]  # bit i of an index says whether weakest[i] is flipped
    for bit in weakest:
        change = packet.flip_syndrome(len(soft) - 1 - bit)
        syndromes += [earlier ^ change for earlier in syndromes]
    if 0 not in syndromes:
        return None
    flips = syndromes.index(0)
    bits[[bit for place, bit in enumerate(weakest) if flips >> place & 1]] ^= True
    return packet.decode_body(address, sequence, np.packbits(bits).tobytes())[0]


def _least_certain(soft: Floats, count: int) -> list[int]:
    """Missing bits first, then the smallest."""
    return np.argsort(np.fmax(np.abs(soft), -1), kind="stable")[:count].tolist()
