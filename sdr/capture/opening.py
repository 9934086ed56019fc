"""Chooses the reader for a file, and settles its rate."""

import math
import os
from collections.abc import Callable
from pathlib import Path

from sdr.base.errors import InputError
from sdr.capture import sigmf
from sdr.capture.capture import Capture, frequency_or_none, quoted, refusing_unreadable
from sdr.capture.mat import open_mat
from sdr.capture.npy import open_npy
from sdr.capture.raw import RAW_FORMATS, open_raw
from sdr.capture.sdriq import open_sdriq
from sdr.capture.text import open_text
from sdr.capture.wav import open_wav

_READERS: dict[str, Callable[[Path], Capture]] = {
    sigmf.META: sigmf.open_pair,
    sigmf.DATA: sigmf.open_pair,
    ".sigmf": sigmf.open_archive,
    ".wav": open_wav,
    ".sdriq": open_sdriq,
    ".npy": open_npy,
    ".mat": open_mat,
    ".csv": open_text,
    ".tsv": open_text,
    ".txt": open_text,
}
_COMPRESSED = (".gz", ".xz", ".bz2", ".zst", ".zip", ".7z", ".npz")


def open_capture(path: str | os.PathLike[str], *, rate_hz: float | None = None, format: str | None = None) -> Capture:
    """Open a recording in any form that we read. Neither a rate nor a raw format is ever guessed.

    Args:
        rate_hz: the sample rate; it overrides the file's.
        format: one of RAW_FORMATS, for a file of bare samples.

    Raises:
        InputError: the file cannot be read, or it needs one of the two arguments.
    """
    path = Path(path)
    if rate_hz is not None and frequency_or_none(float(rate_hz)) is None:
        raise InputError(f"--rate is {rate_hz}. Give samples per second, as in --rate 2.4e6.")
    if format is not None and format.lower() not in RAW_FORMATS:
        raise InputError(f"--format is {quoted(format)}. Choose from {', '.join(RAW_FORMATS)}.")
    with refusing_unreadable(path):
        capture = _open(path, format and format.lower(), rate_hz is not None)
    if rate_hz is not None:
        if capture.rate_hz and not math.isclose(rate_hz, capture.rate_hz, rel_tol=1e-12):
            capture.warnings.append(
                f"{path} states {capture.rate_hz:.10g} samples/s, but is read at {rate_hz:.10g}, as --rate asks."
            )
        capture.rate_hz = float(rate_hz)
    if not capture.rate_hz:
        cause = " ".join([*capture.warnings[-1:], f"{path} does not state a valid sample rate."])
        raise InputError(f"{cause} Give it with --rate, as in --rate 2.4e6.")
    return capture


def _open(path: Path, format: str | None, rate_given: bool) -> Capture:
    suffix = path.suffix.lower()
    reader = _READERS.get(suffix)
    if not path.exists():
        if not sigmf.recording_paths(path)[0].exists():
            raise InputError(f"There is no file {path}. Check the name.")
        reader = sigmf.open_pair
    elif suffix in _COMPRESSED:
        raise InputError(f"{path} is compressed or packed. Unpack it, and name the recording inside.")
    elif format and suffix == sigmf.DATA and (rate_given or not sigmf.recording_paths(path)[0].exists()):
        return _open_data_file(path, format)
    if reader is None:
        return open_raw(path, format, rate_given)
    capture = reader(path)
    if format:
        capture.warnings.append(f"--format is ignored, since {path} says how its samples are stored.")
    return capture


def _open_data_file(path: Path, format: str) -> Capture:
    """With a format and a rate, a SigMF data file is read as bare samples: the way round lost or damaged metadata."""
    capture = open_raw(path, format, rate_given=True)
    meta, _ = sigmf.recording_paths(path)
    if meta.exists():
        capture.warnings.append(f"{meta} is ignored, since --format and --rate describe the data as bare samples.")
        capture.files.append(meta)
    return capture
