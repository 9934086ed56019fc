"""Refuses, before anything starts, a command whose outputs cannot be written or would destroy something."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from sdr.base.errors import InputError
from sdr.base.files import Named, check_output, starts_with
from sdr.base.job import STANDARD_OUTPUT, Job

if TYPE_CHECKING:
    from sdr.config import Config

BITS_COLUMNS = b"sample,code,bit,statistic,threshold"
MESSAGES_START, FRAMES_START = b"time_s,sample,code,sequence,text,hex,", b"frame,sample,time_s,snr_db,cfo_hz,"
TAGS_START, EVENTS_START = b"code,subcarrier_shift,listed,", b"time_s,sample,event,code,"
REPORT_START = b'<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><meta name="generator" content="ofc">'
RECORD_FORMATS = {"cf32": 32, "fc32": 32, "ci16": 16, "cs16": 16, "sc16": 16}  # bits in I or Q
_TRUTH_SUFFIX = ".truth.jsonl"
_RECORDING_SUFFIXES = (".sigmf-meta", ".sigmf-data", ".sigmf", _TRUTH_SUFFIX, ".sdriq", ".wav", ".npy", ".mat")
_RAW_SUFFIXES = (".cfile", ".cf32", ".fc32", ".ci16", ".cs16", ".sc16", ".cs8", ".ci8", ".cu8", ".iq", ".raw")
_CONFIG_SUFFIXES = (".yaml", ".yml")


def truth_path(meta_path: Path) -> Path:
    return meta_path.with_suffix(_TRUTH_SUFFIX)


def config_file(source: str | None) -> list[Named]:
    """The file behind a CONFIG argument, as an input."""
    from sdr.config import built_in_configs

    name = source or "loopback"
    path = Path(os.path.expanduser(name))
    return [("the config", path if path.is_file() else built_in_configs().get(name, path))]


def tag_files(config: "Config") -> list[Named]:
    return [("a tag's file", Path(path)) for tag in config.every_tag for path in tag.files]


def check_files(job: Job, inputs: Iterable[Named] = (), record_flag: str = "--record") -> None:
    """Refuse flags that would do nothing, and pass each output through `check_output`."""
    _check_flags(job)
    needed = list(inputs) + ([("the key file", Path(job.keys))] if job.keys else [])
    if job.downlink is not None:
        needed.append(("the file of --downlink", Path(job.downlink)))
    if job.payload is not None:
        _check_payload(Path(job.payload))
        needed.append(("the payload", Path(job.payload)))
    for flag, path in _outputs(job, record_flag):
        append = job.append and flag in ("--messages", "--frames", "--events")
        check_output(path, flag, force=job.force, same_kind=_SAME_KIND.get(flag), needed=needed, append=append)
        needed.append((f"the file of {flag}", path))


def _check_flags(job: Job) -> None:
    if job.with_channel and job.frames is None:
        raise InputError("--with-channel adds columns to the file of --frames. Give --frames too.")
    if job.record_format not in RECORD_FORMATS:
        raise InputError(f"--record-format is {job.record_format!r}. Choose cf32 or ci16.")
    if job.record_format != Job.record_format and job.record is None:
        raise InputError("--record-format says how a recording is stored. Give --record too.")
    if job.append and {job.messages, job.frames, job.events} <= {None, STANDARD_OUTPUT}:
        raise InputError("--append adds to the files of --messages, --frames and --events. Give one of them too.")
    if job.messages == job.frames == STANDARD_OUTPUT:
        raise InputError("Standard output has room for one table. Give --messages or --frames the name of a file.")
    if STANDARD_OUTPUT in (job.bits, job.payload_out, job.report, job.record, job.tags, job.events):
        raise InputError("Only --messages and --frames can go to standard output. For a file of that name, write ./-")


def _outputs(job: Job, record_flag: str) -> list[Named]:
    named = {"--bits": job.bits, "--payload-out": job.payload_out, "--report": job.report}
    named |= {"--messages": job.messages, "--frames": job.frames, "--tags": job.tags, "--events": job.events}
    outputs = [(flag, Path(name)) for flag, name in named.items() if name is not None and name != STANDARD_OUTPUT]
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


def _may_be_payload(path: Path) -> bool:
    """A payload can hold anything, so only the name can tell that a file is a recording or a config."""
    names = (path.name.lower(), path.resolve().name.lower())
    return not any(name.endswith(_RECORDING_SUFFIXES + _RAW_SUFFIXES + _CONFIG_SUFFIXES) for name in names)


_SAME_KIND = {
    "--bits": starts_with(BITS_COLUMNS),
    "--messages": starts_with(MESSAGES_START),
    "--frames": starts_with(FRAMES_START),
    "--tags": starts_with(TAGS_START),
    "--events": starts_with(EVENTS_START),
    "--report": starts_with(REPORT_START),
    "--payload-out": _may_be_payload,
}
