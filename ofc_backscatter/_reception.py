"""The receiver, for a whole array or file."""

import io
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bd_firmware_model.protocol.reader import TagMessage
from dsp.receiver.results import ReceivedFrame
from dsp.waveform.packets import Packet
from ofc_backscatter._link import UNKNOWN, ConfigSource, as_samples
from sdr.base.errors import InputError, OfcError
from sdr.base.job import Job
from sdr.base.summary import no_frame_message
from sdr.base.truth import TagBits, Truth
from sdr.capture import Capture, open_capture
from sdr.config import Config, build, load_config
from sdr.offline.replay import Replay, config_for
from sdr.pipeline.labels import Labeller
from sdr.pipeline.session import Listener, Session


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reception:
    """What `receive` found. The `block` axis lists the decided blocks in order of time; `tag` follows `codes`."""

    config: Config
    codes: NDArray[np.int64]  # [tag]
    sample: NDArray[np.int64]  # [block], its first CP sample, counted in the input's own samples
    despread: NDArray[np.complex64]  # [block, tag, null], with the direct link's mean power as 1
    floor: NDArray[np.float32]  # [block, tag, null], the estimated noise power in `despread`
    statistic: NDArray[np.float32]  # [block, tag]
    threshold: NDArray[np.float32]  # [block, tag]
    bits: NDArray[np.bool_]  # [block, tag]
    labels: NDArray[np.int8]  # [block, tag], the bit that was sent, or -1 where no truth, pattern or packet says
    messages: dict[int, list[bytes]]  # by code, in order of arrival
    payload: bytes  # a part that is missing reads as zeros, or is absent if it is the end
    summary: dict[str, Any]  # as `ofc replay --json` prints it

    def __repr__(self) -> str:
        return f"<Reception of {self.summary['frames']} frames: {len(self.sample)} blocks of {len(self.codes)} codes>"


def receive(
    source: ArrayLike | str | os.PathLike[str],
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
) -> Reception:
    """Run the blind receiver on complex samples or on a recording. The keywords are `ofc replay`'s flags.

    If it finds no frame, the arrays are empty and `summary["error"]` says why.

    Args:
        config: unless given, the recording's own, or else `loopback`, for a file with its headers' settings.
        truth: from `emulate`. It gives the labels and the error rates, and never reaches the receiver.
        rate_hz: unless given, the file's, or for an array the config's.
    """
    if isinstance(source, str | os.PathLike):
        capture = open_capture(source, rate_hz=rate_hz, format=format, channel=channel, variable=variable)
        loaded = (
            config_for(capture, None, overrides, start_s=start_s, offset_hz=offset_hz)
            if config is None
            else load_config(config, overrides)
        )
    else:
        loaded = load_config(config, overrides)
        capture = _array_capture(
            as_samples(source, "source"), loaded.waveform.sample_rate_hz if rate_hz is None else rate_hz
        )
    replay = Replay(capture, loaded, Job(seconds=seconds), start_s=start_s, offset_hz=offset_hz)
    collector, labeller = _Collector(), Labeller()
    summary = replay.run(
        [collector, labeller], find_truth=None if truth is None else _ArrayTruth(truth, loaded).of_frame
    )
    if summary["error"] and summary["error"] != no_frame_message(summary):
        raise OfcError(summary["error"])
    arrays = collector.arrays()
    arrays["sample"] = replay.clock.samples(arrays["sample"])
    return Reception(
        config=loaded,
        codes=np.array(loaded.codes, np.int64),
        labels=labeller.labels(),
        messages=collector.messages,
        payload=collector.payload.getvalue(),
        summary=dict(summary),
        **arrays,
    )


def _array_capture(samples: np.ndarray, rate_hz: float) -> Capture:
    def read(start: int, stop: int, size: int) -> Iterator[NDArray[np.complex64]]:
        for first in range(start, stop, size):
            yield np.array(samples[first : min(first + size, stop)], np.complex64)

    return Capture(Path("the array"), [Path("the array")], read, len(samples), float(rate_hz))


class _ArrayTruth:
    def __init__(self, truth: ArrayLike, config: Config) -> None:
        self._bits, self._addresses = np.asarray(truth), config.addresses
        shape = (build.waveform(config).blocks_per_frame, len(self._addresses))
        if self._bits.shape[1:] != shape or not np.isin(self._bits, (UNKNOWN, 0, 1)).all():
            raise InputError(
                f"truth must be 0, 1 or -1 in the shape (frames, {shape[0]}, {shape[1]}), and has the shape "
                f"{self._bits.shape}. Give `emulate` and `receive` the same config."
            )

    def of_frame(self, number: int) -> Iterator[Truth]:
        if number < len(self._bits):
            bits = self._bits[number]
            known = (bits != UNKNOWN).all(axis=0)
            addresses = tuple(compress(self._addresses, known))
            yield TagBits(
                number, addresses, bits[:, known].astype(np.uint8), np.ones(len(addresses), bool), alone=False
            )


class _Collector(Listener):
    def start(self, session: Session) -> None:
        self.messages: dict[int, list[bytes]] = {code: [] for code in session.codes}
        self.payload = io.BytesIO()
        tags, nulls = len(session.codes), session.waveform.active_carriers
        self._parts: dict[str, list[np.ndarray]] = {
            "sample": [np.empty(0, np.int64)],
            "despread": [np.empty((0, tags, nulls), np.complex64)],
            "floor": [np.empty((0, tags, nulls), np.float32)],
            "statistic": [np.empty((0, tags), np.float32)],
            "threshold": [np.empty((0, tags), np.float32)],
            "bits": [np.empty((0, tags), bool)],
        }

    def on_frame(self, frame: ReceivedFrame) -> None:
        if len(frame.blocks):
            for name, parts in self._parts.items():
                parts.append(frame.block_starts if name == "sample" else getattr(frame, name).copy())

    def on_payload(self, packets: list[Packet]) -> None:
        for packet in packets:
            self.payload.seek(packet.offset)
            self.payload.write(packet.data)

    def on_message(self, message: TagMessage) -> None:
        self.messages[message.code].append(message.data)

    def arrays(self) -> dict[str, Any]:
        return {name: np.concatenate(parts, dtype=parts[0].dtype) for name, parts in self._parts.items()}
