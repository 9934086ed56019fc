"""Refuses, before anything starts, a command whose outputs cannot be written or would destroy something."""

import os
from collections.abc import Iterable
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from sdr.base.errors import InputError
from sdr.base.job import Job

if TYPE_CHECKING:
    from sdr.config import Config

BITS_COLUMNS = b"sample,code,bit,statistic,threshold"
MESSAGES_START, FRAMES_START = b"time_s,sample,code,sequence,text,hex,", b"frame,sample,time_s,snr_db,cfo_hz,"
REPORT_START = b'<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><meta name="generator" content="ofc">'
_STARTS = {"--bits": BITS_COLUMNS, "--messages": MESSAGES_START, "--frames": FRAMES_START, "--report": REPORT_START}
RECORD_FORMATS = {"cf32": 32, "fc32": 32, "ci16": 16, "cs16": 16, "sc16": 16}  # bits in I or Q
_TRUTH_SUFFIX = ".truth.jsonl"
_RECORDING_SUFFIXES = (".sigmf-meta", ".sigmf-data", ".sigmf", _TRUTH_SUFFIX, ".sdriq", ".wav", ".npy", ".mat")
_RAW_SUFFIXES = (".cfile", ".cf32", ".fc32", ".ci16", ".cs16", ".sc16", ".cs8", ".ci8", ".cu8", ".iq", ".raw")
_CONFIG_SUFFIXES = (".yaml", ".yml")

Named = tuple[str, Path]  # how a message calls a file, and the file


def truth_path(meta_path: Path) -> Path:
    return meta_path.with_suffix(_TRUTH_SUFFIX)


def config_file(source: str | None) -> list[Named]:
    """The file behind a CONFIG argument, as an input."""
    from sdr.config import built_in_configs

    name = source or "loopback"
    path = Path(os.path.expanduser(name))
    return [("the config", path if path.is_file() else built_in_configs().get(name, path))]


def tag_files(config: "Config") -> list[Named]:
    return [("a tag's file", Path(path)) for tag in config.all_tags for path in tag.files]


def check_files(job: Job, inputs: Iterable[Named] = (), record_flag: str = "--record") -> None:
    """The same flag's earlier output may be written again. A recording or a config needs `--force`."""
    if job.with_channel and job.frames is None:
        raise InputError("--with-channel adds columns to the file of --frames. Give --frames too.")
    if job.record_format not in RECORD_FORMATS:
        raise InputError(f"--record-format is {job.record_format!r}. Choose cf32 or ci16.")
    if job.record_format != Job.record_format and job.record is None:
        raise InputError("--record-format says how a recording is stored. Give --record too.")
    used = list(inputs) + ([("the key file", Path(job.keys))] if job.keys else [])
    if job.payload is not None:
        _check_payload(Path(job.payload))
        used.append(("the payload", Path(job.payload)))
    for flag, path in _outputs(job, record_flag):
        if path.is_char_device() and flag != record_flag:  # such as /dev/null
            continue
        for name, other in used:
            if _same_file(path, other):
                raise InputError(
                    f"{flag} {path} would overwrite {name}, which this command needs. Choose another name."
                )
        _check_writable(flag, path)
        if not job.force and os.path.lexists(path) and (flag == record_flag or not _expendable(flag, path)):
            raise InputError(f"{path} already exists. Choose another name for {flag}, or give --force to overwrite it.")
        used.append((f"the file of {flag}", path))


def set_aside(path: Path) -> Path | None:
    """Move a file that holds anything to the first free name of NAME.~1~, NAME.~2~ and so on, and return that."""
    if not path.is_file() or not path.stat().st_size:
        return None
    file = path.resolve() if path.is_symlink() else path
    kept = next(name for number in count(1) if not os.path.lexists(name := f"{file}.~{number}~"))
    try:
        return file.rename(kept)
    except OSError as error:
        raise InputError(
            f"{path} already exists, and cannot be moved aside: {error.strerror}. "
            "Choose another name, or give --force to overwrite it."
        ) from error


def _outputs(job: Job, record_flag: str) -> list[Named]:
    named = {"--bits": job.bits, "--payload-out": job.payload_out, "--report": job.report}
    named |= {"--messages": job.messages, "--frames": job.frames}
    outputs = [(flag, Path(name)) for flag, name in named.items() if name is not None]
    if job.record is not None:
        from sdr.capture.sigmf import recording_paths

        meta, data = recording_paths(job.record)
        outputs += [(record_flag, path) for path in (meta, data, truth_path(meta))]
    return outputs


def _check_payload(path: Path) -> None:
    if not path.exists():
        raise InputError(f"There is no payload file {path}. Check the name.")
    if not path.is_file():
        raise InputError(f"The payload {path} is a folder, a pipe or a device. Save it as a file.")
    if not os.access(path, os.R_OK):
        raise InputError(f"The payload {path} may not be read. Check its permissions.")


def _same_file(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


def _check_writable(flag: str, path: Path) -> None:
    folder = Path(os.path.realpath(path)).parent
    if path.exists() and not path.is_file():
        raise InputError(f"{flag} {path} is a folder, a pipe or a device. Give the name of a file.")
    if not folder.is_dir():
        raise InputError(f"{flag} {path}: there is no folder {folder}. Make it, or choose another.")
    if not os.access(path if path.exists() else folder, os.W_OK):
        raise InputError(f"{flag} {path} may not be written. Check the permissions, or choose another place.")


def _expendable(flag: str, path: Path) -> bool:
    """Whether an existing file can be the same flag's output of an earlier run."""
    if not path.exists() or not path.stat().st_size:
        return True
    if start := _STARTS.get(flag):
        with path.open("rb") as file:
            return file.read(len(start)) == start
    names = (path.name.lower(), path.resolve().name.lower())
    return not any(name.endswith(_RECORDING_SUFFIXES + _RAW_SUFFIXES + _CONFIG_SUFFIXES) for name in names)
