"""WAV files of I and Q, whose lengths are often false. `wave` and SciPy believe them, and stop early."""

import re
import struct
from dataclasses import replace
from typing import BinaryIO

from sdr.base.errors import InputError
from sdr.capture.core.capture import Capture, frequency_or_none
from sdr.capture.core.reading import Reading
from sdr.capture.core.source import Source
from sdr.capture.interleaved import Encoding, interleaved_capture

MAX_CHUNKS = 1000

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_ENCODINGS = {
    (_PCM, 8): Encoding.of("u1", zero=128),
    (_PCM, 16): Encoding.of("<i2"),
    (_PCM, 24): replace(Encoding.of("<i4"), spare_bytes=1),
    (_PCM, 32): Encoding.of("<i4"),
    (_PCM, 64): Encoding.of("<i8"),
    (_FLOAT, 16): Encoding.of("<f2"),
    (_FLOAT, 32): Encoding.of("<f4"),
    (_FLOAT, 64): Encoding.of("<f8"),
}
_CHUNK = struct.Struct("<4sI")
_CHUNK_NAME = re.compile(rb"[ -~]{4}")
_TRAILERS = (b"LIST", b"id3 ", b"ID3 ")
_CARRIER_IN_NAME = re.compile(r"_(\d+)(k?)Hz(?![a-z])", re.IGNORECASE)


def open_wav(source: Source, reading: Reading) -> Capture:
    size = source.size
    with source.open() as file:
        chunks, stated_bytes = _walk_to_data(file, source)
        begin_byte = file.tell()
        # The length has 32 bits, so in a long file it may have wrapped any number of times.
        candidates = range(begin_byte + stated_bytes, size + 1, 2**32)
        end_byte = next((end for end in candidates if _only_chunks_follow(file, end, size)), size)
    encoding, receivers, rate_hz = _read_format(chunks.get(b"fmt ", b""), source)
    capture = interleaved_capture(source, reading, encoding, [(begin_byte, end_byte)], receivers)
    if end_byte - begin_byte != stated_bytes:
        capture.warnings.append(
            f"{source} states {stated_bytes} bytes of samples but holds {end_byte - begin_byte}. "
            "It is read as far as it goes."
        )
    capture.rate_hz = float(rate_hz)
    capture.carrier_hz = _carrier_hz(source.file_name.name, chunks.get(b"auxi", b""))
    return capture


def _walk_to_data(file: BinaryIO, source: Source) -> tuple[dict[bytes, bytes], int]:
    """The beginning of each chunk before the samples, and the stated length of those. Leaves `file` at them."""
    riff = file.read(12)
    if riff[:4] not in (b"RIFF", b"RF64", b"BW64") or riff[8:] != b"WAVE":
        raise InputError(f"{source} is not a WAV file. If it holds bare samples, give --format.")
    chunks: dict[bytes, bytes] = {}
    for _ in range(MAX_CHUNKS):
        header = file.read(_CHUNK.size)
        if len(header) < _CHUNK.size:
            break
        name, length = _CHUNK.unpack(header)
        if name == b"data":
            long_length = chunks.get(b"ds64", b"")[8:16]
            return chunks, int.from_bytes(long_length, "little") if long_length else length
        following = file.tell() + length + length % 2
        chunks[name] = file.read(min(length, 64))
        file.seek(following)
    raise InputError(f"{source} has no data chunk: its header is cut or damaged. Copy or record it again.")


def _only_chunks_follow(file: BinaryIO, position: int, size: int) -> bool:
    for _ in range(MAX_CHUNKS):
        if position >= size:
            return position <= size + 1  # The last chunk may lack its padding byte.
        file.seek(position)
        name, length = _CHUNK.unpack(file.read(_CHUNK.size).ljust(_CHUNK.size, b"\0"))
        if not _CHUNK_NAME.fullmatch(name):
            return False
        position += _CHUNK.size + length + length % 2
        if name in _TRAILERS and position > size:
            return True
    return False


def _read_format(chunk: bytes, source: Source) -> tuple[Encoding, int, int]:
    """(the encoding, the number of receivers, the rate)."""
    if len(chunk) < 16:
        raise InputError(f"{source} has no format chunk: its header is damaged. Copy or record it again.")
    codec, channels, rate_hz, _, block_bytes, bits = struct.unpack_from("<HHIIHH", chunk)
    if codec == _EXTENSIBLE:
        codec = int.from_bytes(chunk[24:26], "little")
    if channels % 2 or not channels:
        raise InputError(f"{source} has {channels} channel(s), not I and Q. Record the baseband, not the audio.")
    # Values fill their bytes from the top, so 12 bits read as 16, and 24 that are stored in four bytes as 32.
    bits = 32 if (bits, block_bytes) == (24, 4 * channels) else -(-bits // 8) * 8
    if (codec, bits) not in _ENCODINGS:
        raise InputError(f"{source} uses codec {codec} with {bits} bits. Save it as plain PCM, or as float.")
    return _ENCODINGS[codec, bits], channels // 2, rate_hz


def _carrier_hz(name: str, auxi: bytes) -> float | None:
    # The name comes first, since the chunk's 32 bits end at 4.29 GHz.
    if found := _CARRIER_IN_NAME.search(name):
        return frequency_or_none(int(found[1]) * (1000 if found[2] else 1))
    is_xml = auxi.lstrip(b"\xef\xbb\xbf\xff\xfe").startswith(b"<")
    return None if is_xml else frequency_or_none(int.from_bytes(auxi[32:36], "little"))
