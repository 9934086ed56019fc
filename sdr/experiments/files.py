"""Result files as JSON and CSV. Each writer returns a warning if it kept an earlier file."""

import csv
import io
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from sdr.base.errors import InputError
from sdr.base.files import write_whole
from sdr.base.text import spreadsheet_text


def software_version() -> str:
    return metadata.version("ofc-backscatter")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        reason = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"Cannot make the folder {folder}: {reason}. Choose another --out.") from error
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write in {folder}. Choose another --out, or change its permissions.")


def read_json(path: Path) -> dict[str, Any] | None:
    """None if the file is missing or damaged."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return content if isinstance(content, dict) else None


def write_json(path: Path, content: Mapping[str, Any], *, force: bool = False, indent: int | None = 1) -> str | None:
    """Without an `indent` it is several times faster, and half the size."""
    return write_whole(path, json.dumps(content, indent=indent).encode() + b"\n", force=force)


def write_csv(
    path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]], *, force: bool = False
) -> str | None:
    text = io.StringIO(newline="")
    writer = csv.writer(text)
    writer.writerow(map(cell, columns))
    writer.writerows([cell(row.get(column)) for column in columns] for row in rows)
    return write_whole(path, text.getvalue().encode(errors="backslashreplace"), force=force)


def cell(value: object) -> str:
    """A number as a number, nothing for None, and text that no spreadsheet runs as a formula."""
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, str):
        return spreadsheet_text(value)
    return json.dumps(value)
