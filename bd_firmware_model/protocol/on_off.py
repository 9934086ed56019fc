"""On/off keying (OOK), the paper's modulation. A soft value is log(statistic / threshold).

The detector's own threshold is set for a false-alarm rate, and would spoil long packets however strong the tag.
So the level that parts ones from zeros is learnt from the packet, and the least certain bits are tried both ways.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bd_firmware_model.protocol import packet
from bd_firmware_model.protocol.codec import ABSORB, REFLECT, Symbols
from bd_firmware_model.protocol.mending import BODY_FLIPS, mend_body, mend_header
from dsp.compiled.kernel import Flags, Floats
from dsp.waveform.address import Address


@dataclass(frozen=True)
class OnOffCodec:
    """`soft` is [block], NaN where a block is missing. `sync_level` is the soft value between the sync word's bits."""

    address: Address
    modulation = "ook"
    bits_per_symbol = 1

    def modulate(self, bits: Flags) -> Symbols:
        return np.where(bits, np.uint8(REFLECT), np.uint8(ABSORB))

    def encode(self, sequence: int, message: bytes) -> Symbols:
        return self.modulate(packet.to_bits(packet.encode(self.address, sequence, message)))

    def body_symbols(self, message_bytes: int) -> int:
        return 8 * (message_bytes + packet.CRC_BYTES)

    def packet_symbols(self, message_bytes: int) -> int:
        return packet.HEAD_BITS + self.body_symbols(message_bytes)

    def read_header(self, soft: Floats, sync_level: float) -> set[tuple[int, int]]:
        """What (the message's length, the sequence number) may be. The check is short, so flips may give several."""
        if header := packet.decode_header(self.address, np.packbits(soft > sync_level).tobytes()):
            return {header}
        return set().union(*(mend_header(self.address, soft - level) for level in (sync_level, 0.0)))

    def read_body(self, sequence: int, soft: Floats, sync_level: float) -> bytes | None:
        """The message, if its CRC can be made to hold."""
        for level in _levels(soft, sync_level):
            if (message := mend_body(self.address, sequence, soft - level)) is not None:
                return message
        return None


def _levels(soft: Floats, sync_level: float) -> Iterator[float]:
    """The sync word's level; then, as a one's size can change within a packet, the body's own; then the detector's."""
    yield sync_level
    ordered = np.sort(soft[~np.isnan(soft)])
    if len(ordered) < len(soft) - BODY_FLIPS:
        return
    # Whitening makes about half the bits ones. Weak ones overlap the zeros: be equally far from both, by their spread.
    zeros, ones = np.array_split(ordered, 2)
    weight = (zeros.std() + 1e-3) / (zeros.std() + ones.std() + 2e-3)
    yield float(zeros.mean() + weight * (ones.mean() - zeros.mean()))
    # Ones of many sizes have no such shape, but leave a gap near the median.
    spread = min(2 * int(np.sqrt(len(ordered))), len(ordered) // 2 - 1)
    middle = ordered[len(ordered) // 2 - spread : len(ordered) // 2 + spread]
    span = 1 + len(ordered) // 128
    sparsest = int(np.argmax(middle[span:] - middle[:-span]))
    yield float(middle[sparsest] + middle[sparsest + span]) / 2
    yield 0.0
