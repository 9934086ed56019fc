"""The receiver, frame after frame."""

import math
import os
import warnings
from collections.abc import Generator, Mapping, Sequence
from typing import Any, Self

from numpy.typing import ArrayLike

from ofc_backscatter._changes import changes_for
from ofc_backscatter._link import ConfigSource
from ofc_backscatter._live import LiveLink
from ofc_backscatter._sources import Source, open_replay, replayed_frames, truth_finder
from sdr.base.control import NO_DOWNLINK, ROLES, Command
from sdr.base.durations import check_seconds
from sdr.base.errors import InputError
from sdr.base.job import Job
from sdr.config import Config, Use, build, load_config
from sdr.offline.replay import Replay
from sdr.pipeline.frames import Frame


class Stream:
    """An iterator of frames. `close`, or the end of a `with`, stops it early, and so does dropping it."""

    def __init__(self, origin: Replay | LiveLink, frames: Generator[Frame, None, None]) -> None:
        self._origin, self._frames = origin, frames

    @property
    def config(self) -> Config:
        return self._origin.config

    @property
    def summary(self) -> dict[str, Any]:
        """As `--json` prints it, once the stream has ended or is closed. A live link renews it twice a second."""
        return dict(self._origin.summary)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Frame:
        if (frame := next(self._frames, None)) is None:
            if error := self._origin.summary["error"]:  # a plain loop would not tell why it never ran
                warnings.warn(error, stacklevel=2)
            raise StopIteration
        return frame

    def send(self, id: str, text: str) -> None:
        """Queue a command for the tag with this ID. It goes out once the tag has been heard."""
        link = self._live("send")
        if not build.waveform(link.config).downlink:
            raise InputError(f"send: {NO_DOWNLINK}")
        link.post(Command(id, text))

    def change(self, tag: int | str | None = None, **settings: float | str) -> None:
        """Change an emulated tag's `level_db` or `message`; or, with no tag, `snr_db`, `ppm` or the detector's `pfa`.

        Args:
            tag: its code, its address as in "5@-3", or its ID.
        """
        link = self._live("change")
        for message in changes_for(link.config, tag, settings):
            link.post(message)

    def _live(self, method: str) -> LiveLink:
        if not isinstance(self._origin, LiveLink):
            raise InputError(f"{method} is for a live link. Samples and recordings cannot be answered or changed.")
        return self._origin

    def close(self) -> None:
        self._frames.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def stream(
    source: Source,
    config: ConfigSource = None,
    *,
    overrides: Sequence[str] = (),
    truth: ArrayLike | None = None,
    rate_hz: float | None = None,
    format: str | None = None,
    channel: int | None = None,
    variable: str | None = None,
    start_s: float = 0.0,
    seconds: float | None = None,
    offset_hz: float = 0.0,
    keys: str | os.PathLike[str] | None = None,
    virtual: bool = False,
) -> Stream:
    """Give what `receive` would, frame after frame and in constant memory.

    Args:
        source: what `receive` takes; or "live", to run the config's link as `ofc run` does; or "tcp://HOST:PORT", to
            be the receiver of an `ofc bd` that listens there.
        seconds: unless given, a live link runs until the stream is closed.
        keys: as `--keys`, for a live link.
        virtual: as `--virtual`, for "live".
    """
    if virtual and not (isinstance(source, str) and source == "live"):
        raise InputError('virtual starts radios for a whole link. Write stream("live", config, virtual=True).')
    if isinstance(source, Config | Mapping):
        raise InputError('source is a config. To run its link, write stream("live", config).')
    reading: dict[str, Any] = {"rate_hz": rate_hz, "format": format, "channel": channel, "variable": variable}
    reading |= {"start_s": start_s, "offset_hz": offset_hz}
    if not (isinstance(source, str) and (source == "live" or source.startswith("tcp://"))):
        if keys is not None:
            raise InputError("keys are for a live link. Leave them out for samples or a recording.")
        replay = open_replay(source, config, overrides, seconds=seconds, **reading)
        return Stream(replay, replayed_frames(replay, truth_finder(truth, replay.config)))
    if given := [name for name, value in reading.items() if value] + ["truth"] * (truth is not None):
        raise InputError(f"{given[0]} is for samples or a recording. A live link takes its settings from the config.")
    check_seconds(seconds)
    loaded, roles = load_config(config, overrides, Use.LINK), list(ROLES)
    if source != "live":
        loaded, roles = load_config(loaded, [f"links.bd={source}"], None), ["rx"]
    job = Job(seconds or math.inf, keys=None if keys is None else os.fspath(keys), relay=True)
    link = LiveLink(loaded, job, roles, virtual)
    return Stream(link, link.frames())
