"""A sweep's folder: what the sweep is, and one file for each finished run, so that a killed sweep can go on."""

import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from sdr.base.errors import InputError, OfcError
from sdr.config import load_config
from sdr.config.syntax.fields import parse_number
from sdr.experiments.files import make_folder, read_json, software_version, write_json

FORMAT = "ofc-sweep"
VERSION = 1

_HARMLESS = ("config.radios.buffer_samples", "config.radios.buffers")  # they change no result

RunId = tuple[int, int]  # (point, repeat)


class SweepFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.manifest, self.table, self.plot = path / "sweep.json", path / "sweep.csv", path / "sweep.png"
        self.runs, self.recordings = path / "runs", path / "recordings"
        self._made_by = software_version()

    @contextmanager
    def claim(self, description: Mapping[str, Any]) -> Iterator[None]:
        """Hold the folder for the sweep of this JSON-ready description, which it must hold already or be free for."""
        make_folder(self.path)
        self._check(description)  # before the lock file, so that a refusal leaves nothing behind
        with ExitStack() as held:
            try:
                held.enter_context(FileLock(self.path / ".sweep.lock", timeout=0))
            except Timeout:
                raise InputError(
                    f"Another sweep is running in {self.path}. Wait for it to end, or choose another --out."
                ) from None
            self._check(description)
            if not self.manifest.exists():
                head = {"format": FORMAT, "version": VERSION, "software_version": software_version()}
                write_json(self.manifest, {**head, **description})
            make_folder(self.runs)
            try:
                yield
            except OfcError:
                self._give_up_if_empty()
                raise

    def later_keys(self) -> list[str]:
        """`KEY=VALUE` for each key that is younger than this folder, with the default that its sweep has run with."""
        stored = (read_json(self.manifest) or {}).get("config")
        return list(_missing("", stored, _with_every_key(stored)))

    def refuse_to_mix_versions(self) -> None:
        if self._made_by != software_version():
            raise InputError(
                f"The sweep in {self.path} was begun by ofc-backscatter {self._made_by!r}, and this is "
                f"{software_version()}. Finish it with that version, or choose another --out."
            )

    def load(self, run: RunId) -> dict[str, Any] | None:
        """A finished run's result. None if it is yet to be done, or its file is damaged."""
        result = read_json(self._run_path(run))
        return result if result and {"config", "summary", "counts", "readings"} <= result.keys() else None

    def save(self, run: RunId, result: Mapping[str, Any]) -> None:
        write_json(self._run_path(run), result)

    def free_recording(self, run: RunId) -> Path:
        """A name for this run's recording. One that an interrupted attempt left behind is kept."""
        make_folder(self.recordings)
        name, attempt = _name(run), 1
        while any(self.recordings.glob(f"{name}.*")):
            attempt += 1
            name = f"{_name(run)}-attempt-{attempt}"
        return self.recordings / f"{name}.sigmf-meta"

    def _give_up_if_empty(self) -> None:
        """A sweep that failed before its first result, say on a wrong address, must not bar the corrected one."""
        with suppress(OSError):
            if self.recordings.exists():
                self.recordings.rmdir()
            self.runs.rmdir()
            if not self.table.exists():
                self.manifest.unlink()

    def _run_path(self, run: RunId) -> Path:
        return self.runs / f"{_name(run)}.json"

    def _check(self, description: Mapping[str, Any]) -> None:
        if not self.manifest.exists():
            for path in (self.table, self.plot, self.runs, self.recordings):
                if path.exists():
                    raise InputError(f"{path} exists, and is not part of a sweep that we know. Choose another --out.")
            return
        stored = read_json(self.manifest) or {}
        if stored.get("format") != FORMAT or not isinstance(stored.get("version"), int):
            raise InputError(f"{self.manifest} is damaged, or is not one of our sweeps. Choose another --out.")
        if stored["version"] > VERSION:
            raise InputError(
                f"{self.manifest} has format version {stored['version']}, and this ofc-backscatter reads up to "
                f"{VERSION}. Upgrade it, or choose another --out."
            )
        stored["config"] = _with_every_key(stored.get("config"))
        for name, wanted in json.loads(json.dumps(description)).items():
            if difference := _difference(name, stored.get(name), wanted):
                raise InputError(
                    f"{self.path} holds a different sweep: {difference}. "
                    "Repeat its command to go on with it, or choose another --out."
                )
        self._made_by = str(stored.get("software_version"))


def _name(run: RunId) -> str:
    return f"point-{run[0]:04d}-run-{run[1]}"


def _with_every_key(config: Any) -> Any:
    """An earlier release stored fewer keys. Each later one's default is what that release did."""
    try:
        return load_config(config).to_dict() if isinstance(config, dict) else config
    except InputError:
        return config


def _missing(prefix: str, stored: Any, whole: Any) -> Iterator[str]:
    for key, value in whole.items() if isinstance(stored, dict) and isinstance(whole, dict) else ():
        if key in stored:
            yield from _missing(f"{prefix}{key}.", stored[key], value)
        else:
            yield f"{prefix}{key}={json.dumps(value)}"


def _difference(name: str, stored: Any, wanted: Any) -> str | None:
    if stored == wanted or name in _HARMLESS:
        return None
    if isinstance(stored, dict) and isinstance(wanted, dict):
        found = (_difference(f"{name}.{key}", stored.get(key), wanted.get(key)) for key in {**wanted, **stored})
        return next(filter(None, found), None)
    if isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        return _difference(name, dict(enumerate(stored)), dict(enumerate(wanted)))
    if isinstance(stored, str) and isinstance(wanted, int | float):  # release 0.1.0 kept some varied numbers as typed
        with suppress(ValueError):
            return _difference(name, parse_number(stored, {"dB": 0, "ppm": 0}), wanted)
    return f"its {name} is {json.dumps(stored)[:200]}, not {json.dumps(wanted)[:200]}"
