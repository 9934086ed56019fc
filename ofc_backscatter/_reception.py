"""The receiver, for a whole array or file."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsp.receiver.batch import Batch
from dsp.receiver.messages.reader import PacketMeasurement
from dsp.receiver.tags.decisions import Despread, TagDecisions
from dsp.waveform.packets import PayloadPart
from ofc_backscatter._link import ConfigSource
from ofc_backscatter._sources import Source, open_replay, raise_failure, truth_finder
from sdr.config import Config, build
from sdr.pipeline.frames import FrameListener, TagKey, empty_observation, row
from sdr.pipeline.labels import Labeller
from sdr.pipeline.records import TimedMessage, measure_frames
from sdr.pipeline.session import Session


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
    messages: dict[TagKey, list[bytes]]  # in order of arrival, by ID or code; as "5@-3" if shifted on a shared code
    payload: bytes  # a part that is missing reads as zeros, or is absent if it is the end
    summary: dict[str, Any]  # as `ofc replay --json` prints it
    shifts: NDArray[np.int64]  # [tag]; with `codes`, its address
    frame: NDArray[np.int64]  # [block], the number of its frame
    block: NDArray[np.int64]  # [block], its place in that frame
    time_s: NDArray[np.float64]  # [block], `sample` in seconds, with the losses before it
    symbols: NDArray[np.uint8]  # [block, tag]: 0 absorbs, and 1 + q leads by q quarter turns, from an unknown turn
    observation: Despread  # all that a detector is given, frame after frame
    timed_messages: list[TimedMessage]  # of all tags, in order of arrival
    message_table: dict[str, NDArray[Any]]  # their fields and measurements, each [message], with NaN where unknown
    ids: list[str]  # of the tags that joined by random access, in the order in which they were first read
    frames: dict[str, NDArray[Any]]  # the columns of `--frames`, each [frame], with NaN where a frame does not tell
    channel: NDArray[np.complex64]  # [frame, carrier], the direct link, in the input's units

    def __repr__(self) -> str:
        return f"<Reception of {self.summary['frames']} frames: {len(self.sample)} blocks of {len(self.codes)} codes>"


def receive(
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
) -> Reception:
    """Run the blind receiver on complex samples or on a recording. The keywords are `ofc replay`'s flags.

    If it finds no frame, the arrays are empty and `summary["error"]` says why.

    Args:
        config: unless given, the recording's own, or else `loopback`, for a file with its headers' settings.
        truth: from `emulate`. It gives the labels and the error rates, and never reaches the receiver.
        rate_hz: unless given, the file's, or for an array the config's.
    """
    part: dict[str, Any] = {"start_s": start_s, "seconds": seconds, "offset_hz": offset_hz}
    replay = open_replay(
        source, config, overrides, rate_hz=rate_hz, format=format, channel=channel, variable=variable, **part
    )
    loaded, gathered, labeller = replay.config, _Gatherer(), Labeller()
    raise_failure(replay.run([gathered, labeller], find_truth=truth_finder(truth, loaded)))
    waveform, tags, decisions = build.waveform(loaded), len(loaded.addresses), gathered.decisions
    empty = empty_observation(loaded.addresses, waveform.active_carriers)
    observation = _joined_observations([each.observation for each in decisions], empty)
    sample, numbers, places = np.concatenate([np.empty((3, 0), np.int64), *gathered.blocks], axis=1)
    columns = zip(*gathered.rows, strict=True) if gathered.rows else [()] * len(gathered.names)
    return Reception(
        config=loaded,
        codes=np.array(loaded.codes, np.int64),
        sample=sample,
        despread=_joined(decisions, "despread", observation.values),
        floor=observation.floor,
        statistic=_joined(decisions, "statistic", np.empty((0, tags), np.float32)),
        threshold=_joined(decisions, "threshold", np.empty((0, tags), np.float32)),
        bits=_joined(decisions, "bits", np.empty((0, tags), np.bool_)),
        labels=labeller.labels(),
        messages=gathered.by_tag,
        payload=gathered.payload.getvalue(),
        summary=dict(replay.summary),
        shifts=np.array([address.shift for address in loaded.addresses], np.int64),
        frame=numbers,
        block=places,
        time_s=replay.clock.input_times_s(sample),
        symbols=_joined(decisions, "symbols", np.empty((0, tags), np.uint8)),
        observation=observation,
        timed_messages=gathered.timed,
        message_table=_message_table(gathered.timed),
        ids=gathered.ids,
        frames=dict(zip(gathered.names, map(np.array, columns), strict=True)),
        channel=np.array(gathered.channels, np.complex64).reshape(-1, waveform.active_carriers),
    )


def _message_table(messages: Sequence[TimedMessage]) -> dict[str, NDArray[Any]]:
    kinds: dict[str, type] = dict.fromkeys((*TimedMessage._fields, "id"), object)
    kinds |= dict.fromkeys(("sample", "code", "subcarrier_shift", "sequence"), int)
    kinds |= dict.fromkeys(("time_s", *PacketMeasurement._fields), float)
    return {name: np.array([getattr(each, name) for each in messages], kind) for name, kind in kinds.items()}


def _joined(parts: Sequence[object], name: str, like: np.ndarray) -> np.ndarray:
    """An attribute of all the parts, block after block. `like` gives the type and the other axes, if there are none."""
    return np.concatenate([like[:0], *(getattr(part, name) for part in parts)], dtype=like.dtype)


def _joined_observations(parts: Sequence[object], empty: Despread) -> Despread:
    by_block = "values", "floor", "floor_dof", "mirror", "channel"
    joined: dict[str, Any] = {name: _joined(parts, name, getattr(empty, name)) for name in by_block}
    return replace(empty, **joined)


class _Gatherer(FrameListener):
    """Keeps whole batches' arrays: cutting them into frames and joining those again would take a fifth of the time."""

    def start(self, session: Session) -> None:
        super().start(session)
        self.decisions, self.timed, self.ids = list[TagDecisions](), list[TimedMessage](), list[str]()
        self.blocks: list[np.ndarray] = []  # each [(sample, frame, place), block]
        self.rows, self.channels, self.payload = list[list[float]](), list[np.ndarray](), io.BytesIO()
        self.by_tag: dict[TagKey, list[bytes]] = {key: [] for key in self.keys.values()}

    def on_batch(self, batch: Batch) -> None:
        frames, places = np.divmod(batch.tags.blocks, batch.waveform.blocks_per_frame)
        numbers = np.array([frame.number for frame in batch.frames])[frames]
        self.blocks.append(np.array([self.clock.samples(batch.block_starts), numbers, places]))
        self.decisions.append(batch.tags)
        for measured in measure_frames(batch, self.clock):
            self.rows.append(row(measured))
            self.channels.append(measured.channel)
        self.timed += self.timed_messages(batch)
        self.ids += batch.first_read_ids
        for key, arrived in self.messages(batch).items():
            self.by_tag.setdefault(key, []).extend(arrived)

    def on_payload(self, parts: list[PayloadPart]) -> None:
        for part in parts:
            self.payload.seek(part.offset)
            self.payload.write(part.data)
