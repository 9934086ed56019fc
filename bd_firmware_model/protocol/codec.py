"""Between a tag's data and the air: symbols come out of a codec, and soft values go back into it.

A symbol lasts one block. ABSORB rests the switch. REFLECT + q runs its cycle, leading by q quarter turns.
"""

from typing import Protocol

from dsp.compiled.kernel import Bytes, Flags, Floats
from dsp.waveform.address import Address

Symbols = Bytes
ABSORB, REFLECT = 0, 1


class Codec(Protocol):
    """One tag's modulation and packet format: all that its reader may know of it.

    `soft` is [block], NaN where a block is missing. `sync_level` is the soft value between the sync word's symbols.
    """

    @property
    def address(self) -> Address: ...

    def modulate(self, bits: Flags) -> Symbols:
        """Bare bits, such as a test pattern."""

    def encode(self, sequence: int, message: bytes) -> Symbols:
        """A whole packet."""

    def body_symbols(self, message_bytes: int) -> int:
        """How many follow the header."""

    def read_header(self, soft: Floats, sync_level: float) -> set[tuple[int, int]]:
        """What (the message's length, the sequence number) may be."""

    def read_body(self, sequence: int, soft: Floats, sync_level: float) -> bytes | None:
        """The message, if its CRC can be made to hold."""
