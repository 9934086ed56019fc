"""Tells which axis of an array is time, receivers, buffers, or I and Q, and streams one receiver's samples."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Samples
from sdr.base.errors import InputError
from sdr.capture.arrays.variable import MAX_LOADED_BYTES, Fetch, Values, Variable
from sdr.capture.core.capture import Capture, NextSize, chosen_channel, quoted
from sdr.capture.core.reading import Reading
from sdr.capture.core.source import Source

MAX_RECEIVERS = 4  # more rows than this are buffers, unless --channel is given
MIN_BUFFER_SAMPLES = 512  # a shorter last axis counts the buffers, if the other is longer

_MAX_FETCHED = 2**20


class _Axis(NamedTuple):
    length: int
    stride: int  # in values


_ABSENT = _Axis(1, 0)


def array_capture(source: Source, variables: Sequence[Variable], reading: Reading) -> Capture:
    """The samples in one complex or real variable, or in two real ones that are I and Q."""
    first, warnings = variables[0], []
    name = f"{quoted(first.name)} in {source}" if first.name != source.file_name.stem else source.name
    shape = max((each.shape for each in variables), key=math.prod)
    holds_pairs = not first.is_complex and len(variables) == 1
    time, buffers, receivers, parts = _assign_axes(shape, holds_pairs, reading, name)
    if is_joined := buffers.length > 1:
        warnings.append(f"{name} is read as {buffers.length} buffers of {time.length} samples, one after another.")
    if buffers.stride == time.length * time.stride:
        time, buffers = _Axis(time.length * buffers.length, time.stride), _ABSENT
    offset = chosen_channel(reading, receivers.length, name) * receivers.stride
    loaded = [each.load() for each in variables]
    tracks = [
        _Track(values, offset + part * parts.stride, time, buffers, name)
        for values in loaded
        for part in range(parts.length)
    ]
    samples, stated = min(track.samples for track in tracks), time.length * buffers.length
    if samples < stated:
        warnings.append(f"{name} holds both I and Q for {samples} of {stated} samples. It is read as far as it goes.")
    dtype = np.result_type(*(dtype for values in loaded for dtype in values.dtypes))
    half = 1 if dtype.kind == "f" else 2.0 ** (8 * dtype.itemsize - 1)  # of an integer's range
    scale, zero = 1 / half, half - 0.5 if dtype.kind == "u" else 0

    def read(start: int, stop: int, size: NextSize) -> Iterator[Samples]:
        with ExitStack() as stack:
            streams = [track.read(stack.enter_context(track.values.open()), start, stop, size) for track in tracks]
            for pieces in zip(*streams, strict=True):
                i, q = (part for piece in pieces for part in piece)
                chunk = np.empty(len(i), np.complex64)
                with np.errstate(over="ignore", invalid="ignore"):
                    chunk.real, chunk.imag = i, q
                yield chunk if scale == 1 else (chunk - np.complex64(zero + 1j * zero)) * np.float32(scale)

    capture = Capture(source.path, [source.path], read, samples, warnings=warnings, channels=receivers.length)
    capture.understood = ("variable", "joined", "transposed")
    if is_joined:
        capture.other_readings = [
            replace(reading, transposed=not reading.transposed),
            replace(reading, channel=0, joined=False),
        ]
    elif receivers.length > 1:
        capture.other_readings = [replace(reading, joined=True, channel=None)]
    return capture


def _assign_axes(shape: tuple[int, ...], holds_pairs: bool, reading: Reading, name: str) -> tuple[_Axis, ...]:
    """The axes of time, of the buffers, of the receivers, and of I and Q."""
    axes = [_Axis(length, math.prod(shape[n + 1 :])) for n, length in enumerate(shape) if length != 1] or [_Axis(1, 1)]
    parts = receivers = _ABSENT
    if holds_pairs:
        # An axis of two is I and Q. Failing that, they take turns along the shortest of a few, or the last.
        place = min(reversed(range(len(axes))), key=lambda n: (axes[n].length != 2, axes[n].length not in (4, 6, 8)))
        length, stride = axes[place]
        if length % 2 and len(axes) > 1:
            raise InputError(f"{name} is real, and none of its axes holds I and Q. Save it as complex numbers.")
        parts = _Axis(2, stride)
        axes[place : place + 1] = [_Axis(length // 2, 2 * stride)] if length != 2 or len(axes) == 1 else []
    shortest = min(axes, key=lambda axis: axis.length)
    are_receivers = not reading.joined and (shortest.length <= MAX_RECEIVERS or reading.channel is not None)
    if len(axes) > 2 or (len(axes) == 2 and are_receivers):
        axes.remove(receivers := shortest)
    if len(axes) > 2:
        raise InputError(f"{name} has too many axes. Save it as a vector, or as a matrix of buffers or receivers.")
    if len(axes) == 1:
        return axes[0], _ABSENT, receivers, parts
    buffers, time = axes
    if (time.length < min(MIN_BUFFER_SAMPLES, buffers.length)) != reading.transposed:
        buffers, time = time, buffers
    return time, buffers, receivers, parts


class _Track:
    """The values at offset + b * buffers.stride + t * time.stride, buffer after buffer."""

    def __init__(self, values: Values, offset: int, time: _Axis, buffers: _Axis, name: str) -> None:
        self.values, self._offset, self._time, self._buffers, self._name = values, offset, time, buffers, name
        self._scattered = 0 < buffers.stride < time.stride
        last = values.present - 1 - offset
        if last < 0 or not time.length * buffers.length:
            self.samples = 0
        elif self._scattered:
            if values.present * sum(dtype.itemsize for dtype in values.dtypes) > MAX_LOADED_BYTES:
                raise InputError(
                    f"{name} is stored across its buffers, so it must be loaded whole, and it is over "
                    f"{MAX_LOADED_BYTES >> 20} MiB. Save its transpose, or one vector."
                )
            is_whole = last >= (time.length - 1) * time.stride + (buffers.length - 1) * buffers.stride
            self.samples = time.length * buffers.length if is_whole else min(last // time.stride + 1, time.length)
        else:
            whole = min(last // buffers.stride, buffers.length - 1) if buffers.stride else 0
            self.samples = whole * time.length + min((last - whole * buffers.stride) // time.stride + 1, time.length)

    def read(self, fetch: Fetch, start: int, stop: int, size: NextSize) -> Iterator[list[np.ndarray]]:
        length, stride = self._time
        loaded = fetch(0, self.values.present) if self._scattered else None
        while start < stop:
            buffer, place = divmod(start, length)
            count = min(size(), stop - start, length - place, max(_MAX_FETCHED // stride, 1))
            first, span = self._offset + buffer * self._buffers.stride + place * stride, (count - 1) * stride + 1
            parts = [part[first : first + span] for part in loaded] if loaded else fetch(first, span)
            if any(len(part) < span for part in parts):
                raise InputError(f"{self._name} is cut short, or changed while it was read. Copy it again.")
            yield [part[::stride] for part in parts]
            start += count
