import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr.firmware.uf2 import FLASH, RAM, Image, from_uf2, loader_crc, to_uf2, with_loader_crc

IMAGE = Image(FLASH, with_loader_crc(bytes(range(256)) * 3))
FILE = to_uf2(IMAGE)


def without_our_check(file):
    return b"".join(file[at : at + 288] + bytes(220) + file[at + 508 : at + 512] for at in range(0, len(file), 512))


def test_version_1_of_a_block():
    block = to_uf2(Image(RAM, b"\xfe\xe7"))
    assert struct.unpack_from("<8I", block) == (0x0A324655, 0x9E5D5157, 0x2000, RAM, 256, 0, 1, 0xE48BFF56)
    assert (
        block[32:] == b"\xfe\xe7" + bytes(254) + b"ofc1" + bytes.fromhex("edbba1f4") + bytes(212) + b"\x30\x6f\xb1\x0a"
    )
    assert from_uf2(block) == (RAM, b"\xfe\xe7" + bytes(254))


@given(st.binary(max_size=252))
def test_the_loaders_crc_is_the_boot_roms(code):
    register = 0xFFFFFFFF
    for byte in code:
        register ^= byte << 24
        for _ in range(8):
            register = register << 1 ^ (0x104C11DB7 if register >> 31 else 0)
    assert loader_crc(code) == register


def test_other_tools_files_and_any_order_of_blocks_open():
    assert from_uf2(FILE) == from_uf2(without_our_check(FILE)) == from_uf2(FILE[512:] + FILE[:512]) == IMAGE


def test_no_change_of_a_byte_gives_another_image():
    refused = 0
    for place in range(len(FILE)):
        try:
            assert from_uf2(FILE[:place] + bytes([FILE[place] ^ 0x10]) + FILE[place + 1 :]) == IMAGE
        except ValueError:
            refused += 1
    assert refused == 3 * (32 + 256 + 4 + 4)


@pytest.mark.parametrize(
    ("file", "problem"),
    [
        (b"", "is empty"),
        (b"\x7fELF" * 128, "not a UF2 file"),
        (FILE[:-1], "cut short in block 2"),
        (FILE[:-512], "holds 2 blocks, not its 3"),
        (FILE[:1024] + FILE[:512], "comes twice"),
        (without_our_check(FILE).replace(b"\x56\xff\x8b\xe4", b"\x59\xff\x8b\xe4"), "not for the RP2040"),
        (to_uf2(IMAGE._replace(data=b"\1" + IMAGE.data[1:])), "CRC of its second-stage loader"),
        (to_uf2(IMAGE._replace(address=FLASH + 4)), "would skip block 0"),
        (to_uf2(IMAGE._replace(address=RAM + (264 << 10) - 256)), "does not fit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_the_boot_rom_would_not_start_is_refused(file, problem):
    with pytest.raises(ValueError, match=problem):
        from_uf2(file)
