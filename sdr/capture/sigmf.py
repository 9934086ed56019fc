"""SigMF pairs and archives. Only the keys that locate and describe the samples are checked."""

import io
import os
import re
import tarfile
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Any

from sdr.base.errors import InputError
from sdr.capture.capture import NO_END, Capture, file_size, frequency_or_none, quoted
from sdr.capture.interleaved import Encoding, interleaved_capture
from sdr.capture.sigmf_json import MAX_VALUE_CHARS, CaptureFields, read_metadata

META, DATA = ".sigmf-meta", ".sigmf-data"
FORMAT_VERSION = 1
MAX_ARCHIVE_MEMBERS = 1000

_FILE_NAME = re.compile(r"(?!\.\.?$)[^/\\\x00-\x1f\ud800-\udfff]+")
_DATATYPE = re.compile(r"c(?P<kind>f(?=32|64)|[iu](?=8|16|32))(?P<bits>8|16|32|64)(?:_(?P<order>le|be))?")


def recording_paths(path: str | os.PathLike[str]) -> tuple[Path, Path]:
    """The metadata and data files of the recording named X, X.sigmf-meta or X.sigmf-data."""
    ends_as_folder, path = os.fspath(path).endswith(os.sep), Path(path)
    if ends_as_folder or path.name in ("", ".."):
        raise InputError(f"{path} is a folder. Give the recording a name, as in {path / 'run.sigmf-meta'}.")
    if path.suffix.lower() == META:
        return path, _sibling(path, DATA)
    if path.suffix.lower() == DATA:
        return _sibling(path, META), path
    return path.with_name(path.name + META), path.with_name(path.name + DATA)


def _sibling(path: Path, suffix: str) -> Path:
    """The other file of the pair: in the same case as `path`, unless it exists only in the other case."""
    same, other = path.with_suffix(suffix), path.with_suffix(suffix.upper())
    if path.suffix.isupper():
        same, other = other, same
    return other if os.path.exists(other) and not os.path.exists(same) else same


def open_pair(path: Path) -> Capture:
    meta, data = recording_paths(path)
    if not meta.exists() and data.exists():
        raise InputError(f"{data} has no {meta.name} beside it. Put that there, or give --format and --rate.")
    size = file_size(meta)
    with meta.open("rb") as file:
        header, captures = read_metadata(file, size, str(meta))
    if dataset := _dataset(header, meta):
        data = meta.with_name(dataset)
    if not data.exists():
        raise InputError(f"{meta} has no samples beside it. Put {quoted(data.name)} in the same folder.")
    capture = _describe(header, captures, meta, data, 0, file_size(data))
    capture.path, capture.files = path, [meta, data]
    return capture


class _BoundedFile(io.BufferedReader):
    """Stops `tarfile` from reading a header of any size that the archive claims into memory."""

    def read(self, size: int | None = -1) -> bytes:
        if size is None or not 0 <= size <= MAX_VALUE_CHARS:
            raise tarfile.ReadError("a header has a false size")
        return super().read(size)


def open_archive(path: Path) -> Capture:
    """Read the samples where they lie in the tar file: nothing is extracted."""
    size = file_size(path)
    try:
        with _BoundedFile(io.FileIO(path)) as tar, tarfile.open(fileobj=tar, mode="r:") as archive:
            members = _members(archive, path)
            metas = [name for name in members if name.suffix.lower() == META and not name.name.startswith("._")]
            if len(metas) != 1:
                raise InputError(f"{path} holds {len(metas)} recordings. Unpack it with tar, and name one {META} file.")
            file = archive.extractfile(members[metas[0]])
            assert file is not None
            header, captures = read_metadata(file, members[metas[0]].size, f"The metadata in {path}")
    except InputError:
        raise
    except (tarfile.TarError, ValueError, OverflowError, IndexError, RecursionError) as error:
        raise InputError(
            f"{path} is not a whole, uncompressed tar file ({error}). Unpack it, and name the {META} file."
        ) from error
    wanted = metas[0].with_name(_dataset(header, path) or metas[0].stem + DATA)
    data = members.get(wanted) or members.get(wanted.with_suffix(DATA.upper()))
    if data is None:
        raise InputError(f"{path} has metadata but no {quoted(wanted.name)}. Make or copy the archive again.")
    end_byte = data.offset_data + data.size
    capture = _describe(header, captures, path, path, data.offset_data, end_byte, size)
    if end_byte > size:
        capture.warnings.append(f"{path} is cut short. It is read as far as it goes.")
    return capture


def _members(archive: tarfile.TarFile, path: Path) -> dict[PurePosixPath, tarfile.TarInfo]:
    """The plain files of an archive, as far as it goes."""
    found: list[tarfile.TarInfo] = []
    try:
        for member in islice(archive, MAX_ARCHIVE_MEMBERS + 1):
            found.append(member)
    except tarfile.ReadError:
        pass  # Cut short: the caller sees whether the last member is whole.
    if len(found) > MAX_ARCHIVE_MEMBERS:
        raise InputError(f"{path} holds over {MAX_ARCHIVE_MEMBERS} files. Unpack it, and name one {META} file.")
    return {PurePosixPath(member.name): member for member in found if member.isreg() and not member.issparse()}


def _dataset(header: dict[str, Any], source: Path) -> str | None:
    name = header.get("core:dataset")
    if name is not None and not (isinstance(name, str) and _FILE_NAME.fullmatch(name)):
        raise InputError(f"{source}: core:dataset is {quoted(name)}. It must be the name of a file in the same folder.")
    return name


def _describe(
    header: dict[str, Any],
    captures: list[CaptureFields],
    source: Path,
    data: Path,
    begin_byte: int,
    end_byte: int,
    file_bytes: int = NO_END,
) -> Capture:
    version = _count(header.get("ofc:version"), "ofc:version", source)
    if version > FORMAT_VERSION:
        raise InputError(
            f"{source} is a recording of format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade ofc-backscatter."
        )
    config = header.get("ofc:config")
    if not isinstance(config, dict | None):
        raise InputError(f"{source}: ofc:config is {quoted(config)}, not a config. Remove it, and give --config.")
    starts = _starts(header, captures, source)
    header_bytes = [_count(size, "core:header_bytes", source) for _, size, _, _ in captures]
    end_byte -= _count(header.get("core:trailing_bytes"), "core:trailing_bytes", source)
    headers = [(start, size) for start, size in zip(starts, header_bytes, strict=True) if size]
    capture = interleaved_capture(data, _encoding(header, source), begin_byte, min(end_byte, file_bytes), headers)
    capture.rate_hz = frequency_or_none(header.get("core:sample_rate")) or 0.0
    capture.config = config
    capture.note = note if isinstance(note := header.get("core:description"), str) and note else None
    capture.extras = {
        key.removeprefix("ofc:"): value
        for key, value in header.items()
        if key.startswith("ofc:") and key not in ("ofc:version", "ofc:config")
    }
    carriers = [hertz for *_, frequency in captures if (hertz := frequency_or_none(frequency))]
    capture.carrier_hz = carriers[0] if carriers else None
    if len(set(carriers)) > 1:
        capture.warnings.append(f"{source} was retuned while it was recorded. The first carrier is used throughout.")
    _find_gaps(capture, starts, [index for _, _, index, _ in captures], source, counts_from_zero=version > 0)
    return capture


def _starts(header: dict[str, Any], captures: list[CaptureFields], source: Path) -> list[int]:
    """Each capture's first sample in this file."""
    starts = [_count(start, "core:sample_start", source) for start, *_ in captures]
    if starts != sorted(starts):
        raise InputError(f"{source}: the captures are out of order. Sort them by core:sample_start.")
    # In one file of a split recording, indices count from the start of the whole; some tools ignore that.
    offset = _count(header.get("core:offset"), "core:offset", source)
    return [start - offset for start in starts] if starts and starts[0] >= offset else starts


def _find_gaps(capture: Capture, starts: list[int], indices: list[Any], source: Path, counts_from_zero: bool) -> None:
    """A gap is a rise in core:global_index - core:sample_start. Other tools may start the index anywhere."""
    assert capture.samples is not None
    lead: int | None = 0 if counts_from_zero else None
    steps_back = False
    for start, index in zip(starts, indices, strict=True):
        if start > capture.samples:
            if not capture.warnings:
                capture.warnings.append(f"{source} lists captures past the end of its samples. They are left out.")
            break
        new_lead = (lead or 0) if index is None else _count(index, "core:global_index", source) - start
        if lead is not None and new_lead > lead:
            capture.gaps.append((start, new_lead - lead))
        steps_back |= lead is not None and new_lead < lead
        lead = new_lead
    if steps_back:
        capture.warnings.append(f"In {source}, core:global_index steps back. No loss is counted there.")


def _encoding(header: dict[str, Any], source: Path) -> Encoding:
    datatype = header.get("core:datatype")
    found = _DATATYPE.fullmatch(datatype.lower()) if isinstance(datatype, str) else None
    if found is None:
        raise InputError(
            f"{source}: core:datatype is {quoted(datatype)}. The receiver needs complex samples, such as cf32_le, "
            "ci16_le or cu8."
        )
    channels = header.get("core:num_channels")
    if channels not in (None, 1):
        raise InputError(f"{source}: core:num_channels is {quoted(channels)}. Save one channel by itself.")
    bits = int(found["bits"])
    from_sdrangel = any(key.startswith("sdrangel:") for key in header)
    type_code = f"{'>' if found['order'] == 'be' else '<'}{found['kind']}{bits // 8}"
    return Encoding.of(type_code, bits=24 if from_sdrangel and bits == 32 else bits)


def _count(value: Any, key: str, source: Path) -> int:
    """A whole number from 0 up, which is 0 if absent."""
    if value is None:
        return 0
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < NO_END or value % 1:
        raise InputError(f"{source}: {key} is {quoted(value)}. It must be a whole number, 0 or more.")
    return int(value)
