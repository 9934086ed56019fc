"""A sweep's folder: what the sweep is, and one file for each finished run, so that a sweep can go on or grow."""

import itertools
import json
import secrets
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout
from pydantic import BaseModel

from sdr.base.errors import InputError, OfcError
from sdr.base.files import check_output, set_aside, write_failure
from sdr.config import load_config
from sdr.experiments.files import make_folder, read_json, software_version, write_json
from sdr.experiments.grid import NOTES
from sdr.experiments.inputs import RunInputs, comparable

FORMAT = "ofc-sweep"
VERSION = 2  # it added the shares' counts, the bit rates, the scores and `recordings`


class RunId(NamedTuple):
    point: int
    repeat: int


class _Stored(NamedTuple):
    path: Path
    inputs: RunInputs
    software_version: str
    has_scores: bool


class SweepFolder:
    """`runs/` holds the runs of the sweep that was asked for last, and `earlier/` every other run.

    Attributes:
        warnings: for the user, from `claim`.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.manifest, self.table, self.plot = path / "sweep.json", path / "sweep.csv", path / "sweep.png"
        self.pdf, self.roc = path / "sweep.pdf", path / "roc.csv"
        self._outputs = self.table, self.plot, self.pdf, self.roc
        self.runs, self.earlier, self.recordings = path / "runs", path / "earlier", path / "recordings"
        self.warnings: list[str] = []

    @contextmanager
    def claim(
        self, description: Mapping[str, Any], wanted: Mapping[RunId, RunInputs], *, scores: bool, force: bool = False
    ) -> Iterator[list[RunId]]:
        """Hold the folder, put each stored run that is wanted in its place, and give those that are still to do.

        Args:
            description: of the sweep, ready for JSON.
            scores: a run that did not keep its scores will not do.
            force: take the folder whatever it holds, and do every run again.
        """
        make_folder(self.path)
        self._read_manifest(force)  # before the lock file, so that a refusal leaves nothing behind
        with ExitStack() as held:
            try:
                held.enter_context(FileLock(self.path / ".sweep.lock", timeout=0))
            except Timeout:
                raise InputError(
                    f"Another sweep is running in {self.path}. Wait for it to end, or choose another --out."
                ) from None
            missing = self._prepare(description, wanted, scores, force)
            try:
                yield missing
            except OfcError:
                self._give_up_if_empty()
                raise

    def later_keys(self) -> list[str]:
        """`KEY=VALUE` for each key that is younger than this folder, with the default that its sweep has run with."""
        stored = (read_json(self.manifest) or {}).get("config")
        try:
            return list(_missing("", stored, load_config(stored).to_dict())) if isinstance(stored, dict) else []
        except InputError:
            return []

    def load(self, run: RunId) -> dict[str, Any] | None:
        """A finished run's result. None if it is yet to be done, or its file is damaged."""
        return _read_run(self._run_path(run))

    def save(self, run: RunId, result: Mapping[str, Any], inputs: RunInputs) -> None:
        made = {"config": inputs.config, "inputs": inputs.beside_config(), "software_version": software_version()}
        write_json(self._run_path(run), {**made, **result}, indent=None)

    def free_recording(self, run: RunId) -> Path:
        """A name for this run's recording. One that an interrupted attempt left behind is kept."""
        make_folder(self.recordings)
        name, attempt = _name(run), 1
        while any(self.recordings.glob(f"{name}.*")):
            attempt += 1
            name = f"{_name(run)}-attempt-{attempt}"
        return self.recordings / f"{name}.sigmf-meta"

    def _read_manifest(self, force: bool) -> dict[str, Any]:
        """Empty if the folder holds no sweep, and may be taken."""
        manifest = read_json(self.manifest) or {}
        ours = manifest.get("format") == FORMAT and isinstance(manifest.get("version"), int)
        if ours and manifest["version"] > VERSION:
            raise InputError(
                f"{self.manifest} has format version {manifest['version']}, and this ofc-backscatter reads up to "
                f"{VERSION}. Upgrade it, or choose another --out."
            )
        if not ours and not force and (found := [p for p in (self.manifest, self.runs, self.recordings) if p.exists()]):
            raise InputError(f"{found[0]} is damaged, or is not part of one of our sweeps. Choose another --out.")
        for path in self._outputs:
            check_output(path, "--out", force=force, same_kind=lambda _: ours)
        return manifest if ours else {}

    def _prepare(
        self, description: Mapping[str, Any], wanted: Mapping[RunId, RunInputs], scores: bool, force: bool
    ) -> list[RunId]:
        manifest = self._read_manifest(force)
        stored = list(self._stored_runs(manifest))
        asked = {inputs.settings for inputs in wanted.values()}
        related = [run for run in stored if run.inputs.settings in asked]
        if stored and not related and not force:
            raise InputError(
                f"{self.path} holds a different sweep: {_first_difference(manifest, description)}. Repeat its "
                "command to go on with it, keep its values to extend it, or choose another --out."
            )
        kept = {} if force else self._match(wanted, [run for run in related if run.has_scores or not scores])
        missing = [run for run in wanted if run not in kept]
        if missing and (other := {run.software_version for run in kept.values()} - {software_version()}):
            raise InputError(
                f"The sweep in {self.path} was begun by ofc-backscatter {min(other)!r}, and this is "
                f"{software_version()}. Finish it with that version, or give --force to do all its runs again."
            )
        if any(run.inputs.sha256 is None and wanted[place].sha256 for place, run in kept.items()):
            self.warnings.append(
                "An earlier release made these runs, and did not note what the detector's code or the files held. "
                "If they have changed since, give --force to do the runs again."
            )
        moves = {run.path: self._run_path(place) for place, run in kept.items()}
        present = set(self.runs.glob("point-*.json"))
        in_place = present == set(moves) and all(source == target for source, target in moves.items())
        if missing or not in_place or _keys(manifest) != _keys(description):
            try:
                self._rearrange(stored, moves, discarded=[run.path for run in related if force], force=force)
            except OSError as error:
                raise write_failure(self.path, error) from error
            head = {"format": FORMAT, "version": VERSION, "software_version": software_version()}
            write_json(self.manifest, {**head, **description}, force=force)
            make_folder(self.runs)
        return missing

    def _stored_runs(self, manifest: Mapping[str, Any]) -> Iterator[_Stored]:
        for path in (*sorted(self.runs.glob("point-*.json")), *sorted(self.earlier.glob("point-*.json"))):
            with suppress(TypeError, LookupError, ValueError):  # a damaged file
                if result := _read_run(path):
                    inputs = RunInputs(result["config"], **(result.get("inputs") or _early_inputs(manifest, path)))
                    hash(inputs.settings)
                    made_by = str(result.get("software_version", manifest.get("software_version")))
                    yield _Stored(path, inputs, made_by, "scores" in result)

    def _match(self, wanted: Mapping[RunId, RunInputs], stored: list[_Stored]) -> dict[RunId, _Stored]:
        """Two runs can have equal inputs, as when seeds and repeats overlap, so each file is given out once."""
        free: defaultdict[Hashable, dict[Path, _Stored]] = defaultdict(dict)
        for run in stored:
            free[run.inputs.settings][run.path] = run
        kept: dict[RunId, _Stored] = {}
        for only_in_place in (True, False):
            for place, inputs in wanted.items():
                for run in free[inputs.settings].values() if place not in kept else ():
                    fits = run.inputs.sha256 in (inputs.sha256, None)
                    if fits and (not only_in_place or run.path == self._run_path(place)):
                        kept[place] = free[inputs.settings].pop(run.path)
                        break
        return kept

    def _rearrange(self, stored: list[_Stored], moves: dict[Path, Path], discarded: list[Path], force: bool) -> None:
        """Each step leaves every run whole and known by its own file, so a crash in between loses none."""
        # An early release's runs are identified by their names and by sweep.json, which are about to change.
        for run in stored:
            if (result := read_json(run.path)) and "inputs" not in result:
                noted = {"inputs": run.inputs.beside_config(), "software_version": run.software_version}
                write_json(run.path, result | noted, force=True)
        for path in discarded:
            path.unlink()
        for path in filter(Path.exists, self._outputs):  # they must not pass for the new sweep's
            if force:
                path.unlink()
            elif (kept := set_aside(path)) and path == self.table:
                self.warnings.append(f"The sweep has changed. Its earlier table is now {kept}.")
        for path in list(self.runs.glob("point-*.json")):
            if moves.get(path) != path:
                self.earlier.mkdir(exist_ok=True)
                parked = path.rename(self.earlier / f"{path.stem}-{secrets.token_hex(4)}.json")
                if path in moves:
                    moves[parked] = moves.pop(path)
        for source, target in moves.items():
            self.runs.mkdir(exist_ok=True)
            source.rename(target)
        with suppress(OSError):
            self.earlier.rmdir()  # if it is empty

    def _give_up_if_empty(self) -> None:
        """A sweep that failed before its first result, say on a wrong address, leaves no files."""
        with suppress(OSError):
            for folder in filter(Path.exists, (self.earlier, self.recordings, self.runs)):
                folder.rmdir()
            self.manifest.unlink()

    def _run_path(self, run: RunId) -> Path:
        return self.runs / f"{_name(run)}.json"


def _name(run: RunId) -> str:
    return "point-{:04d}-run-{}".format(*run)


def _read_run(path: Path) -> dict[str, Any] | None:
    result = read_json(path)
    return result if result and {"config", "summary", "counts", "readings"} <= result.keys() else None


def _keys(description: Mapping[str, Any]) -> list[str]:
    return [axis["key"] for axis in description.get("vary", ())]


def _early_inputs(manifest: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """Of a run that does not hold its own."""
    notes = {}
    if set(NOTES) & set(_keys(manifest)):
        points = list(itertools.product(*(axis["values"] for axis in manifest["vary"])))
        values = zip(_keys(manifest), points[int(path.name.split("-")[1])], strict=True)
        notes = {key: value for key, value in values if key in NOTES}
    return {name: manifest[name] for name in ("seconds", "virtual", "recording")} | {"notes": notes, "sha256": None}


def _missing(prefix: str, stored: Any, whole: Any) -> Iterator[str]:
    for key, value in whole.items() if isinstance(stored, dict) and isinstance(whole, dict) else ():
        if key in stored:
            yield from _missing(f"{prefix}{key}.", stored[key], value)
        else:
            yield f"{prefix}{key}={json.dumps(value)}"


def _first_difference(manifest: Mapping[str, Any], description: Mapping[str, Any]) -> str:
    stored, wanted = (
        {**each, "config": comparable(each.get("config")) or each.get("config")} for each in (manifest, description)
    )
    names = ("recording", "virtual", "seconds", "config", "vary")
    found = (_difference(name, stored.get(name), wanted[name]) for name in names)
    return next(filter(None, found), "none of its runs is among these")


def _difference(name: str, stored: Any, wanted: Any) -> str | None:
    if stored == wanted:
        return None
    if isinstance(stored, dict | BaseModel) and isinstance(wanted, dict | BaseModel):
        stored, wanted = dict(stored), dict(wanted)
        found = (_difference(f"{name}.{key}", stored.get(key), wanted.get(key)) for key in {**wanted, **stored})
        return next(filter(None, found), None)
    if isinstance(stored, list | tuple) and isinstance(wanted, list | tuple) and len(stored) == len(wanted):
        return _difference(name, dict(enumerate(stored)), dict(enumerate(wanted)))
    stored, wanted = (json.dumps(each, default=dict)[:200] for each in (stored, wanted))
    return f"its {name} is {stored}, not {wanted}"
