"""One run of a sweep: on the emulated link, on a recording, or on radios."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sdr.base.errors import InputError, OfcError
from sdr.base.job import Job
from sdr.base.summary import Summary, no_frame_message
from sdr.capture import Capture, open_capture, recording_paths
from sdr.config import Config, built_in_configs
from sdr.config.sections.tag_parts import CONTENTS
from sdr.experiments.detector_inputs import file_digest
from sdr.experiments.metrics import Result, Tally
from sdr.experiments.roc import ScoreKeeper
from sdr.nodes.supervisor import Observer, supervise
from sdr.offline.replay import Replay, truth_file
from sdr.offline.simulate import simulate
from sdr.pipeline.session import Listener, Session
from sdr.radio.virtual.launch import radios_for

_CONFIG_SUFFIXES = ("", ".yaml", ".yml", ".json", ".txt", ".cfg", ".conf")


@dataclass(frozen=True)
class Recording:
    """How to open a recording, in a form that can go to a worker."""

    path: Path
    rate_hz: float | str | None = None
    format: str | None = None
    offset_hz: float = 0.0
    channel: int | None = None
    variable: str | None = None

    def open(self) -> Capture:
        return open_capture(
            self.path, rate_hz=self.rate_hz, format=self.format, channel=self.channel, variable=self.variable
        )

    def replay(self, config: Config, seconds: float | None) -> Replay:
        return Replay(self.open(), config, Job(seconds=seconds), offset_hz=self.offset_hz)

    def identity(self) -> dict[str, Any]:
        """By content, so that a moved recording is the same, and one that was made again is not."""
        capture = self.open()
        digests = [file_digest(path) for path in filter(None, (*capture.files, truth_file(capture)))]
        how = {name: getattr(self, name) for name in ("format", "offset_hz", "channel", "variable")}
        return {"sha256": digests, "rate_hz": capture.rate_hz, **how}


def are_recordings(sources: Sequence[str]) -> bool:
    """Whether these name recordings, and not one config."""
    configs = [name for name in sources if name in built_in_configs() or name.lower().endswith((".yaml", ".yml"))]
    if len(sources) > 1 and configs:
        raise InputError(
            f"{configs[0]} is a config, and only recordings can be pooled. Give one config, and use --vary."
        )
    return len(sources) > 1 or _names_a_recording(sources[0])


def _names_a_recording(source: str) -> bool:
    path = Path(source)
    if source in built_in_configs() or not path.name:
        return False
    return path.suffix.lower() not in _CONFIG_SUFFIXES or (not path.exists() and recording_paths(path)[0].exists())


def run_emulated(config: Config, seconds: float, scores: bool) -> Result:
    """A shelf of tags that only give their IDs has nothing more to show once all are read, so its run ends there."""
    contents = {key for keys in CONTENTS for key in keys}
    only_ids = not config.all_tags and not any(getattr(tag, key) for tag in config.joining_tags for key in contents)
    wanted = {tag.id for tag in config.joining_tags} if only_ids else set()

    def counted(session: Session) -> bool:
        return bool(wanted) and wanted <= session.receiver.inventory.records.keys()

    tally = Tally(config, seconds)
    return _measure(tally, scores, lambda listeners: simulate(config, seconds, listeners=listeners, until=counted))


def run_recorded(config: Config, seconds: float | None, recording: Recording, scores: bool) -> Result:
    replay = recording.replay(config, seconds)
    return _measure(Tally(config), scores, lambda listeners: _finished(replay.run(listeners)))


def run_on_radios(config: Config, seconds: float, record: Path, note: str, virtual: bool, scores: bool) -> Result:
    """The receiver is another process, so the scores come from replaying the run."""
    tally = Tally(config)

    class Watcher(Observer):
        def show(self, summary: Summary) -> None:
            tally.on_summary(summary)

    with radios_for(config, virtual) as addressed:
        summary = supervise(addressed, Job(seconds=seconds, record=str(record), note=note), observer=Watcher())
    result = tally.result(_finished(summary)) | {"recording": f"{record.parent.name}/{record.name}"}
    return result | {"scores": run_recorded(config, None, Recording(record), True)["scores"]} if scores else result


def _measure(tally: Tally, scores: bool, receive: Callable[[list[Listener]], Summary]) -> Result:
    """`scores` keeps each block's, for a ROC curve."""
    keeper = ScoreKeeper()
    summary = receive([tally, keeper] if scores else [tally])
    return tally.result(summary) | ({"scores": keeper.scores(summary)} if scores else {})


def _finished(summary: Summary) -> Summary:
    """A run that found no frame is a measurement. One that broke off is not."""
    if summary.get("interrupted"):
        raise KeyboardInterrupt
    if summary["error"] and summary["error"] != no_frame_message(summary):
        raise OfcError(summary["error"])
    return summary
