"""Messages from the lines of a file, as another program adds them."""

import codecs
import os

from bd_firmware_model.protocol.packet import MAX_MESSAGE_BYTES
from sdr.base.errors import InputError


class FollowedFile:
    """It starts at the first line, and again if the file is replaced or cut short. It holds no file open."""

    def __init__(self, path: str) -> None:
        if not os.path.isfile(path) or not os.access(path, os.R_OK):
            raise InputError(
                f"A tag follows {path}, which is not a plain file that you may read. Create it first; it may be empty."
            )
        self._path, self._inode, self._offset = path, 0, 0

    def next_message(self) -> bytes | None:
        """The next line that is finished and not empty. A line that is too long for a packet comes in parts."""
        try:
            status = os.stat(self._path)
            if status.st_ino != self._inode or status.st_size < self._offset:
                self._inode, self._offset = status.st_ino, 0
            if status.st_size == self._offset:
                return None
            with open(self._path, "rb") as file:
                if not self._offset and file.read(len(codecs.BOM_UTF8)) == codecs.BOM_UTF8:
                    self._offset = len(codecs.BOM_UTF8)
                file.seek(self._offset)
                while part := _first_part(file.readline(MAX_MESSAGE_BYTES + len(b"\r\n"))):
                    self._offset = file.seek(self._offset + len(part))
                    if message := part.rstrip(b"\r\n"):
                        return message
        except OSError:  # as while a log is rotated
            return None
        return None


def _first_part(line: bytes) -> bytes:
    """The line if it is finished and fits, or as many whole UTF-8 characters as do. Empty while more must come."""
    if len(line.rstrip(b"\r\n")) <= MAX_MESSAGE_BYTES:
        return line if line.endswith(b"\n") or len(line) > MAX_MESSAGE_BYTES + 1 else b""
    cuts = range(MAX_MESSAGE_BYTES, MAX_MESSAGE_BYTES - 4, -1)
    return line[: next((cut for cut in cuts if line[cut] & 0xC0 != 0x80), MAX_MESSAGE_BYTES)]
