"""A timed message and a frame's measurements, as the CSV files and the Python API give them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dsp.compiled.kernel import Floats, Samples
from dsp.receiver.batch import Batch
from dsp.receiver.messages.reader import PacketMeasurement, TagMessage
from dsp.receiver.tags.levels import SURE_ON_OFF
from dsp.waveform.address import Address
from sdr.pipeline.clock import Clock

_ONES_FOR_LEVEL = 1 / 8  # of a frame's blocks; fewer may be false alarms
_SURE_SQUARED = 25.0  # a mean over its standard error, squared

MESSAGE_COLUMNS = (
    *("time_s", "sample", "code", "sequence", "text", "hex", "subcarrier_shift", "wall_time", "id"),
    *PacketMeasurement._fields,
)


class _MessageTuple(NamedTuple):
    time_s: float
    sample: int  # the first CP sample of the packet's last block
    code: int
    subcarrier_shift: int
    sequence: int
    text: str
    data: bytes


class TimedMessage(_MessageTuple):
    """It unpacks into seven fields. As in `os.stat_result`, the rest go by name alone. They are None if unknown."""

    id: str | None = None
    level_db: float | None = None
    snr_db: float | None = None
    phase_deg: float | None = None
    doppler_hz: float | None = None

    def __repr__(self) -> str:
        return super().__repr__()[:-1] + "".join(f", {name}={value!r}" for name, value in vars(self).items()) + ")"

    def with_named(self, named: Mapping[str, Any]) -> "TimedMessage":
        vars(self).update(named)
        return self


class FrameMeasurements(NamedTuple):
    """None, or NaN in an array, where the frame does not tell."""

    frame: int
    sample: int  # the first of the frame's gap
    time_s: float
    snr_db: float
    cfo_hz: float
    clock_ppm: float
    leak_dbc: float | None
    doppler_spread_hz: float | None
    channel_db: float  # the mean power of `channel`
    packets: int
    good_packets: int
    blocks: int  # decided
    level_db: Floats  # [tag], against the direct link, over the blocks in which the tag was heard
    phase_deg: Floats  # [tag], against the direct link, in the middle of the frame's data
    channel: Samples  # [active carrier], the direct link, in the input's units


def message_text(data: bytes) -> str:
    r"""A tag's message as text. A byte that is not UTF-8 reads like `\xff`."""
    return data.decode("utf-8", "backslashreplace")


def timed_message(message: TagMessage, clock: Clock, tag_id: str | None) -> TimedMessage:
    when = clock.time_s(message.sample), clock.sample(message.sample)
    timed = TimedMessage(*when, *message.address, message.sequence, message_text(message.data), message.data)
    return timed.with_named({"id": tag_id, **message.measured._asdict()})


def message_row(message: TagMessage, clock: Clock, tag_id: str | None) -> dict[str, Any]:
    """By the `MESSAGE_COLUMNS`: numbers, plain text, or None. The measurements need `receiver.sensor.start()`."""
    time_s, (code, shift), data = clock.time_s(message.sample), message.address, message.data
    measured = (None if value is None else round(value, 2) + 0.0 for value in message.measured)
    cells = time_s, clock.sample(message.sample), code, message.sequence, message_text(data), data.hex(), shift
    return dict(zip(MESSAGE_COLUMNS, (*cells, wall_time(time_s, clock), tag_id, *measured), strict=True))


def wall_time(time_s: float, clock: Clock) -> str | None:
    """In ISO 8601, if the input has a date."""
    if (unix_s := clock.wall_time(time_s)) is None:
        return None
    return datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def frame_phases_deg(batch: Batch) -> Floats:
    """[frame, tag], from -180 to 180. NaN where it is not known, and everywhere without `receiver.sensor.start()`."""
    tags = batch.tags
    phases = np.full((len(batch.frames), len(tags.roster)), np.nan, np.float32)
    if tags.phasors is not None:
        known = np.where(tags.phasors != 0, np.angle(tags.phasors, deg=True), np.nan)
        phases[tags.blocks // batch.waveform.blocks_per_frame] = known
    return phases


def tag_columns(addresses: Sequence[Address]) -> list[str]:
    """The names of a frame's `level_db` and then of its `phase_deg`."""
    return [f"{figure}_{address.name}" for figure in ("level_db", "phase_deg") for address in addresses]


def measure_frames(batch: Batch, clock: Clock) -> Iterator[FrameMeasurements]:
    channels = batch.channels
    powers = (channels.real**2 + channels.imag**2).mean(axis=1).tolist()
    columns = batch.frames, pairwise(batch.block_bounds), powers, _levels_db(batch), frame_phases_deg(batch), channels
    for frame, (first, stop), power, level_db, phase_deg, channel in zip(*columns, strict=True):
        yield FrameMeasurements(
            frame=frame.number,
            sample=clock.sample(frame.start),
            time_s=clock.time_s(frame.start),
            snr_db=frame.snr_db,
            cfo_hz=frame.cfo_hz,
            clock_ppm=frame.clock_ppm,
            leak_dbc=known(frame.leak_dbc),
            doppler_spread_hz=known(frame.doppler_spread_hz),
            channel_db=10 * math.log10(power) if power else -math.inf,
            packets=frame.slots,
            good_packets=frame.good_slots,
            blocks=stop - first,
            level_db=level_db,
            phase_deg=phase_deg,
            channel=channel.copy(),
        )


def known(value: float) -> float | None:
    return None if math.isnan(value) else value


def _levels_db(batch: Batch) -> Floats:
    """[frame, tag]. NaN for a tag so weak that it shows only where noise lifts it, and would read too high."""
    tags, frames, size = batch.tags, len(batch.frames), batch.waveform.blocks_per_frame
    keyed, reflecting, blocks = tags.roster.keyed, tags.bits, np.diff(batch.block_bounds)[:, None]

    def by_frame(values: np.ndarray) -> Floats:
        """Sums over the decided blocks."""
        placed = np.zeros((frames * size, len(keyed)), np.float32)
        placed[tags.blocks] = values
        return placed.reshape(frames, size, len(keyed)).sum(axis=1)

    if keyed.any():
        # A phase-keyed tag reflects in every block, and the blocks together may measure one that none does alone.
        snr = by_frame(tags.statistic) / np.maximum(blocks, 1) - 1
        shows = (snr > 0) & (blocks * snr**2 > _SURE_SQUARED * (2 * snr + 1))
        reflecting = np.where(keyed, shows[tags.blocks // size], reflecting)
    ones, energy = by_frame(reflecting), by_frame(tags.measurements["power"] * reflecting)
    sure = keyed | (energy > SURE_ON_OFF[0] * by_frame(tags.measurements["noise"] * reflecting))
    heard = (ones >= _ONES_FOR_LEVEL * blocks) & (energy > 0) & sure
    return 10 * np.log10(np.divide(energy, ones, out=np.full_like(ones, np.nan), where=heard))
