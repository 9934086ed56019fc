"""The UF2 file that the RP2040's boot ROM takes. Reading one refuses whatever that ROM would not start.

UF2 has no checksum. So our blocks carry one in their padding, which the ROM skips: `ofc1`, for version 1, and zlib's
CRC-32 of the block up to there.
"""

import struct
import zlib
from pathlib import Path
from typing import NamedTuple

from sdr.base.errors import InputError

FLASH, RAM = 0x10000000, 0x20000000
LOADER_BYTES = 256

_SIZES = {FLASH: 2 << 20, RAM: 264 << 10}  # a Pico's
_PAGE_BYTES, _BLOCK_BYTES = 256, 512
_MAGIC, _MAGIC_END = b"UF2\nWQ]\x9e", b"0o\xb1\n"
_HEADER = struct.Struct("<8s6I")  # magic, flags, address, payload's size, block's number, blocks, family
_HAS_FAMILY, _NOT_MAIN_FLASH, _RP2040 = 0x2000, 0x1, 0xE48BFF56
_PADDING = _HEADER.size + _PAGE_BYTES
_SIGNATURE = b"ofc1"


class Image(NamedTuple):
    address: int  # of its first byte
    data: bytes


def loader_crc(code: bytes) -> int:
    """The boot ROM's: polynomial 0x04c11db7, highest bit first, from all ones, not inverted.

    >>> hex(loader_crc(b"123456789"))
    '0x376e6e7'
    """
    mirrored = bytes(int(f"{byte:08b}"[::-1], 2) for byte in code)
    return int(f"{zlib.crc32(mirrored) ^ 0xFFFFFFFF:032b}"[::-1], 2)


def with_loader_crc(flash: bytes) -> bytes:
    code = flash[: LOADER_BYTES - 4]
    return code + loader_crc(code).to_bytes(4, "little") + flash[LOADER_BYTES:]


def to_uf2(image: Image) -> bytes:
    starts = range(0, len(image.data), _PAGE_BYTES)
    blocks = []
    for number, start in enumerate(starts):
        block = _HEADER.pack(_MAGIC, _HAS_FAMILY, image.address + start, _PAGE_BYTES, number, len(starts), _RP2040)
        block += image.data[start : start + _PAGE_BYTES].ljust(_PAGE_BYTES, b"\0")
        blocks.append((block + _check_bytes(block)).ljust(_BLOCK_BYTES - len(_MAGIC_END), b"\0") + _MAGIC_END)
    return b"".join(blocks)


def is_uf2(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC


def read_uf2(path: Path) -> Image:
    if not path.is_file():
        raise InputError(f"There is no firmware image {path}. Check the name, or build one with `ofc firmware`.")
    try:
        with path.open("rb") as file:
            return from_uf2(file.read(2 * _SIZES[FLASH] + 1))
    except OSError as error:
        raise InputError(f"Cannot read the firmware image {path}: {error.strerror}. Check its permissions.") from None
    except ValueError as error:
        raise InputError(f"The firmware image {path} {error}. Build it again with `ofc firmware`.") from None


def from_uf2(file: bytes) -> Image:
    """A ValueError says what is wrong with it."""
    if not file.startswith(_MAGIC):
        raise ValueError("is not a UF2 file" if file else "is empty")
    pages, count = {}, -(-len(file) // _BLOCK_BYTES)
    for place in range(count):
        number, address, page = _parse_block(file[place * _BLOCK_BYTES :][:_BLOCK_BYTES], place, count)
        pages[number] = address, page
    if len(pages) < count:
        raise ValueError("is damaged: a block comes twice")
    first, last = min(pages.values())[0], max(pages.values())[0] + _PAGE_BYTES
    if not any(start <= first and last <= start + size for start, size in _SIZES.items()):
        raise ValueError("does not fit a Pico's flash or its RAM")
    data = bytearray(b"\xff" * (last - first))
    for address, page in pages.values():
        data[address - first : address - first + _PAGE_BYTES] = page
    if first < RAM and (first != FLASH or with_loader_crc(bytes(data)) != data):
        raise ValueError("is damaged: the CRC of its second-stage loader is wrong, so the boot ROM would not start it")
    return Image(first, bytes(data))


def _parse_block(block: bytes, place: int, count: int) -> tuple[int, int, bytes]:
    """(its number, its address, its page)"""
    if len(block) < _BLOCK_BYTES:
        raise ValueError(f"is damaged: it is cut short in block {place}")
    magic, flags, address, size, number, blocks, family = _HEADER.unpack_from(block)
    wrong_crc = block.startswith(_SIGNATURE, _PADDING) and not block.startswith(
        _check_bytes(block[:_PADDING]), _PADDING
    )
    if magic != _MAGIC or not block.endswith(_MAGIC_END) or wrong_crc:
        raise ValueError(f"is damaged in block {place}")
    if flags & (_HAS_FAMILY | _NOT_MAIN_FLASH) != _HAS_FAMILY or family != _RP2040:
        raise ValueError("is not for the RP2040")
    if size != _PAGE_BYTES or number >= blocks or (address < RAM and address % _PAGE_BYTES):
        raise ValueError(f"is damaged: the boot ROM would skip block {place}")
    if blocks != count:
        raise ValueError(f"is damaged: it holds {count} blocks, not its {blocks}")
    return number, address, block[_HEADER.size : _PADDING]


def _check_bytes(before: bytes) -> bytes:
    return _SIGNATURE + zlib.crc32(before).to_bytes(4, "little")
