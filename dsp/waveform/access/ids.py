"""A tag's ID, and the text of a command. This module imports nothing heavy, so any process can check input with it."""

import re

MAX_ID_DIGITS = 24
ID_BYTES = MAX_ID_DIGITS // 2
MAX_COMMAND_BYTES = 32


def parse_id(text: str) -> str:
    """An ID as the rest of the code takes it: lower-case hex digits, as many as were written.

    >>> parse_id("0x00C0:FFEE"), parse_id("e2 80-11")
    ('00c0ffee', 'e28011')
    """
    digits = re.sub(r"[\s:-]", "", text).lower().removeprefix("0x")
    if not re.fullmatch(f"[0-9a-f]{{1,{MAX_ID_DIGITS}}}", digits):
        raise ValueError(f"an ID is 1 to {MAX_ID_DIGITS} hex digits, not {text[: 3 * MAX_ID_DIGITS]!r}")
    return digits


def id_bytes(tag_id: str) -> bytes:
    """Big-endian, with zeros in front."""
    return int(tag_id, 16).to_bytes(ID_BYTES)


def handle_of(run: int, tag_id: str) -> int:
    """The 32 bits by which the downlink names a tag in one run: FNV-1a of the run, the count of digits and the ID.

    >>> hex(handle_of(0x1234, "c0ffee01"))
    '0xb28b122d'
    """
    state = 0x811C9DC5
    for byte in run.to_bytes(2) + bytes([len(tag_id)]) + id_bytes(tag_id):
        state = (state ^ byte) * 0x01000193 & 0xFFFFFFFF
    return state


def command_bytes(text: str) -> bytes:
    data = text.encode()
    if not 1 <= len(data) <= MAX_COMMAND_BYTES:
        raise ValueError(f"a command is 1 to {MAX_COMMAND_BYTES} bytes of UTF-8, not {len(data)}")
    return data
