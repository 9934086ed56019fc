"""A frame as the Python API gives it, and its way from a live receiver's process to the user's."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from dsp.compiled.kernel import Bytes, Flags, Floats, Indices, Samples
from dsp.receiver.batch import Batch
from dsp.receiver.tags.decisions import Despread
from dsp.waveform.address import Address
from sdr.base.summary import Summary
from sdr.link import array_json
from sdr.pipeline.records import FrameMeasurements, TimedMessage, measure_frames, tag_columns, timed_message
from sdr.pipeline.session import Listener, Session

TagKey = int | str

_SCALARS = [name for name in FrameMeasurements._fields if name not in ("level_db", "phase_deg", "channel")]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Frame:
    """One verified frame. The `block` axis lists its decided blocks, and `tag` follows the config's tags."""

    number: int  # in its header
    sample: int  # its first, in the input's own samples
    time_s: float
    wall_time: float | None = None  # the same moment in Unix time, if the input has a date
    messages: dict[TagKey, list[bytes]]  # those that ended in it
    timed_messages: list[TimedMessage]
    ids: list[str]  # of the tags that were first read in it
    measurements: dict[str, float]  # a row of `--frames`, with NaN where the frame does not tell
    channel: Samples  # [carrier], the direct link, in the input's units
    block: Indices  # [block], each one's place in the frame
    block_sample: Indices  # [block], its first CP sample
    despread: Samples  # [block, tag, null]
    observation: Despread  # what a detector is given
    statistic: Floats  # [block, tag]
    threshold: Floats  # [block, tag]
    bits: Flags  # [block, tag]
    symbols: Bytes  # [block, tag]
    nulls: Samples  # [symbol, carrier], the empty subcarrier above each, with the direct link's mean power as 1
    data: Samples  # [symbol, carrier], equalised
    decided: Samples  # [symbol, carrier], the nearest points of the constellation

    def __repr__(self) -> str:
        return f"<Frame {self.number} at {self.time_s:.3f} s: {len(self.timed_messages)} messages>"


def tag_keys(addresses: Sequence[Address]) -> dict[Address, TagKey]:
    """A tag goes by its code, unless it shares that and has another shift than 1."""
    users = Counter(address.code for address in addresses)
    return {each: each.code if each.shift == 1 or users[each.code] == 1 else each.name for each in addresses}


def empty_observation(addresses: Sequence[Address], nulls: int) -> Despread:
    values = np.empty((0, len(addresses), nulls), np.complex64)
    codes, shifts = np.array(addresses, np.int64).reshape(-1, 2).T
    return Despread(
        values, values.real, np.empty(0), values[:, :, 0], np.empty((0, nulls), np.complex64), codes, shifts
    )


class FrameListener(Listener):
    """Names a batch's messages and measurements as the API does."""

    keeps_observation = True

    def start(self, session: Session) -> None:
        self.clock, self.keys, self._id_of = session.clock, tag_keys(session.addresses), session.id_of
        self.names = [*_SCALARS, *tag_columns(session.addresses)]  # of a `row`
        session.receiver.sensor.start()

    def messages(self, batch: Batch) -> dict[TagKey, list[bytes]]:
        messages: dict[TagKey, list[bytes]] = {key: [] for key in self.keys.values()}
        for message in batch.messages:
            messages.setdefault(self._id_of(message.key) or self._key(message.address), []).append(message.data)
        return messages

    def timed_messages(self, batch: Batch) -> list[TimedMessage]:
        return [timed_message(each, self.clock, self._id_of(each.key)) for each in batch.messages]

    def _key(self, address: Address) -> TagKey:
        """A found tag goes by its code only on shift 1, and only if no listed tag does."""
        if address in self.keys:
            return self.keys[address]
        plain = address.shift == 1 and address.code not in self.keys.values()
        return address.code if plain else f"{address.code}@{address.shift}"


def row(measured: FrameMeasurements) -> list[float]:
    scalars = [math.nan if cell is None else cell for cell in attrgetter(*_SCALARS)(measured)]
    return scalars + measured.level_db.tolist() + measured.phase_deg.tolist()


class FrameCollector(FrameListener):
    """Makes each `Frame`, and holds it until it is taken."""

    def __init__(self) -> None:
        self._frames: list[Frame] = []

    def on_batch(self, batch: Batch) -> None:
        self._frames += map(self._frame, batch.split(), measure_frames(batch, self.clock))

    def take(self) -> list[Frame]:
        frames, self._frames = self._frames, []
        return frames

    def _frame(self, one: Batch, measured: FrameMeasurements) -> Frame:
        """Its arrays are copies, so that it does not keep its whole batch in memory."""
        tags = one.tags
        assert tags.observation is not None and tags.despread is not None  # see `keeps_observation`
        return Frame(
            number=measured.frame,
            sample=measured.sample,
            time_s=measured.time_s,
            wall_time=self.clock.wall_time(measured.time_s),
            messages=self.messages(one),
            timed_messages=self.timed_messages(one),
            ids=one.first_read_ids,
            measurements=dict(zip(self.names, row(measured), strict=True)),
            channel=measured.channel,
            block=tags.blocks.copy(),
            block_sample=self.clock.samples(one.block_starts).copy(),
            despread=tags.despread.copy(),
            observation=tags.observation.copy(),
            statistic=tags.statistic.copy(),
            threshold=tags.threshold.copy(),
            bits=tags.bits.copy(),
            symbols=tags.symbols.copy(),
            nulls=one.equalised.nulls[0].copy(),
            data=one.equalised.points[0].copy(),
            decided=one.equalised.decided[0].copy(),
        )


class FrameRelay(FrameCollector):
    """Hands a live reception's frames to `send`, encoded, as the next chunk arrives."""

    def __init__(self, send: Callable[[str], None]) -> None:
        super().__init__()
        self._send = send

    def on_samples(self, samples: Samples) -> None:
        self._hand_over()

    def close(self, summary: Summary) -> None:
        self._hand_over()

    def _hand_over(self) -> None:
        for frame in self.take():
            self._send(encode_frame(frame))


def without_grid(frame: Frame) -> Frame:
    """The frame with an empty `symbol` axis, which saves most of its memory."""
    empty = frame.nulls[:0].copy()
    return replace(frame, nulls=empty, data=empty, decided=empty)


def without_blocks(frame: Frame) -> Frame:
    """The frame with its messages and measurements, and empty `block` and `symbol` axes."""
    names = "block", "block_sample", "despread", "statistic", "threshold", "bits", "symbols"
    arrays = {name: getattr(frame, name)[:0] for name in names}
    return replace(without_grid(frame), observation=frame.observation.of_blocks(slice(0)).copy(), **arrays)


def encode_frame(frame: Frame) -> str:
    observation = {name: getattr(frame.observation, name) for name in frame.observation.__slots__}
    timed = [(tuple(each), vars(each)) for each in frame.timed_messages]
    plain = {"messages": list(frame.messages.items()), "timed_messages": timed, "observation": observation}
    return array_json.encode(vars(frame) | plain, allow_nan=True).decode()


def decode_frame(text: str) -> Frame:
    fields = array_json.decode(text)
    fields["messages"], fields["observation"] = dict(fields["messages"]), Despread(**fields["observation"])
    fields["timed_messages"] = [TimedMessage(*each).with_named(named) for each, named in fields["timed_messages"]]
    return Frame(**fields)
