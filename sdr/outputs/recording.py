"""Starts a recording that carries its config."""

from typing import Any

from sdr.base.job import Job
from sdr.capture import Recorder
from sdr.config import Config, build
from sdr.outputs.paths import truth_path


def open_recorder(job: Job, config: Config, extras: dict[str, Any], as_int16: bool = False) -> Recorder:
    assert job.record is not None
    stored = {key: value for key, value in config.to_dict().items() if key != "links"}  # recordings get passed around
    recorder = Recorder(
        job.record,
        build.waveform(config).sample_rate_hz,
        carrier_hz=config.carrier,
        config=stored,
        extras=extras,
        description=job.note,
        overwrite=job.force,
        as_int16=as_int16,
    )
    if job.force:
        truth_path(recorder.meta_path).unlink(missing_ok=True)  # it belonged to the recording that was replaced
    return recorder
