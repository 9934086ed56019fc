"""Writes the transmit signal to a recording, at full speed."""

import math
import shutil
from collections.abc import Callable

from dsp.transmitter import FixedPayload, Transmitter, block_starts
from sdr.base.durations import DEFAULT_SECONDS, check_seconds, payload_samples, to_samples
from sdr.base.errors import InputError, OfcError
from sdr.base.job import Job
from sdr.base.summary import SenderSummary
from sdr.base.usage import process_usage
from sdr.capture import recording_paths
from sdr.config import Config, build
from sdr.outputs.recording import open_recorder
from sdr.pipeline.payload import cut_short_warning, downlink_queue, open_payload

_BATCH_SAMPLES = 300_000  # enough to outweigh the calls, and few enough for the cache
_RELEASE_BATCHES = 16


def write_transmit_file(config: Config, job: Job, go_on: Callable[[], bool] = lambda: True) -> SenderSummary:
    """Write `job.record`, and return a summary whose `error` says if that failed."""
    check_seconds(job.seconds, endless=False)
    waveform, payload = build.waveform(config), open_payload(job.payload)
    rate_hz, frame_samples = waveform.sample_rate_hz, waveform.frame_samples
    source = FixedPayload(waveform, payload)
    transmitter = Transmitter(waveform, source, downlink_queue(config))
    needed = payload_samples(source.frames, frame_samples)
    total = needed if job.seconds is None and len(payload) else to_samples(job.seconds or DEFAULT_SECONDS, rate_hz)
    _check_room(job, 4 * total)
    recorder = open_recorder(job, config, {"signal": "transmitted"}, as_int16=True)  # as a Pluto takes it
    blocks, failure, batch = 0, None, math.ceil(_BATCH_SAMPLES / frame_samples) * frame_samples
    try:
        with recorder:
            while recorder.samples < total and go_on():
                stop = min(recorder.samples + batch, total)
                starts = block_starts(waveform, recorder.samples, stop)
                recorder.annotate(starts, waveform.block_samples, "block")
                recorder.write(transmitter.read(stop - recorder.samples))
                blocks += len(starts)
                if stop % (_RELEASE_BATCHES * batch) == 0:
                    recorder.release()
    except OfcError as error:
        failure = str(error)
    warning = cut_short_warning(source, recorder.samples)
    return {
        "out": str(recorder.meta_path),
        "samples": recorder.samples,
        "sample_rate_hz": rate_hz,
        "seconds": recorder.samples / rate_hz,
        "frames": recorder.samples // frame_samples,
        "blocks": blocks,
        "payload_bytes": len(payload),
        "processes": {"tx": process_usage()},
        "warnings": [warning] if warning else [],
        "error": failure,
    }


def _check_room(job: Job, size_bytes: int) -> None:
    assert job.record is not None
    _, data = recording_paths(job.record)
    free_bytes = shutil.disk_usage(data.parent).free + (data.stat().st_size if data.exists() else 0)
    if size_bytes > free_bytes:
        raise InputError(
            f"{data} would take {size_bytes / 1e9:,.1f} GB, and its disk has {free_bytes / 1e9:,.1f} GB free. "
            "Give fewer --seconds, or write to another disk."
        )
