"""All that makes one run of a sweep. A stored run is used again only for equal inputs."""

import json
import os
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from sdr.base.errors import InputError
from sdr.config import Config, load_config
from sdr.experiments.detector_inputs import detector_inputs, file_digest

Digests = list[list[str | None]]  # [name, SHA-256] of each file, and of a user's detector
_TEXT_KEYS = ("message", "messages")


@dataclass(frozen=True)
class RunInputs:
    """All JSON-ready, and free of this machine's paths.

    Attributes:
        notes: the point's label and distance.
        sha256: None in a run of an early release, which noted none.
    """

    config: dict[str, Any]
    seconds: float | None
    virtual: bool
    recording: dict[str, Any] | None
    notes: dict[str, Any]
    sha256: Digests | None

    @cached_property
    def settings(self) -> Hashable:
        """What the command asked for, whatever its files held."""
        recording = {key: value for key, value in (self.recording or {}).items() if value}
        named = json.dumps([recording, self.notes], sort_keys=True)
        config = comparable(self.config) or json.dumps(self.config, sort_keys=True)
        return config, self.seconds, self.virtual, named

    def beside_config(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)[1:]}


class Contents:
    """The digests of what one sweep's configs name. Each file is read once."""

    def __init__(self) -> None:
        self._stamps: dict[Path, tuple[int, int] | None] = {}
        self._digest = cache(file_digest)
        self._detectors: dict[Hashable, tuple[set[Path], dict[str, str | None]]] = {}

    def of(self, config: Config, *, emulated: bool) -> Digests:
        """It makes the detector, and so refuses one that cannot be made."""
        if config.detector not in self._detectors:
            self._detectors[config.detector] = detector_inputs(config)
        detector_files, loaded = self._detectors[config.detector]
        tag_files = [path for tag in config.emulated_tags if emulated for path in tag.files]
        files = [*tag_files, *sorted(detector_files, key=lambda path: (path.name, path))]
        self._stamps |= {path: _stamp(path) for path in files if path not in self._stamps}
        return [[path.name, self._digest(path)] for path in files] + [[*pair] for pair in loaded.items()]

    def changed(self) -> set[str]:
        """The names of the files that have been written since they were read."""
        return {path.name for path, stamp in self._stamps.items() if _stamp(path) != stamp}


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        return (path.stat().st_size, path.stat().st_mtime_ns) if path.is_file() else None
    except OSError:
        return None


def portable(config: Mapping[str, Any]) -> dict[str, Any]:
    """A config's data as a folder stores it: files by their names alone, and no addresses of links."""
    return {key: _names_only(value) for key, value in config.items() if key != "links"}


def _names_only(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: item if key in _TEXT_KEYS else _names_only(item) for key, item in data.items()}
    if isinstance(data, list):
        return [_names_only(item) for item in data]
    return Path(data).name if isinstance(data, str) and os.path.isabs(data) else data


def comparable(config: Any) -> Config | None:
    """A stored config without the keys that change no result. None if it cannot be loaded here.

    An earlier release stored fewer keys. Each later one's default is what that release did.
    """
    if not isinstance(config, dict):
        return None
    data = _without(portable(config), ["gnuradio"])
    if isinstance(radios := data.get("radios"), dict):
        data["radios"] = _without(radios, ["buffer_samples", "buffers"])
    try:
        return load_config(data)
    except InputError:
        return None


def _without(data: Mapping[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    return {key: value for key, value in data.items() if key not in keys}
