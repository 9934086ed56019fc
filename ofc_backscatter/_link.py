"""The config, the transmitter and the emulator, for whole arrays."""

import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import sdr.config
from dsp.waveform.address import Address
from sdr.base.durations import payload_samples, to_samples
from sdr.base.errors import InputError
from sdr.config import Config, build
from sdr.config.sections import detectors

ConfigSource = str | os.PathLike[str] | Mapping[str, Any] | Config | None

UNKNOWN = -1  # in the truth and the labels
_CHUNK_SAMPLES = 1 << 16


class TruthArray(np.ndarray):
    """The truth as `emulate` gives it, which knows its columns' tags. A slice or a copy may differ, and does not."""

    addresses: tuple[Address, ...] | None = None
    due: NDArray[np.int64] | None = None  # [frame, (begun, ended), tag], as in `TagBits`

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))


def load_config(source: ConfigSource = None, overrides: Sequence[str] = ()) -> Config:
    """A validated config, from a YAML or JSON file, a built-in name, a dict or another config; `loopback` for None.

    Args:
        overrides: `KEY=VALUE` texts, as `--set` takes them.
    """
    return sdr.config.load_config(source, overrides)


def register_detector(name: str, factory: Callable[..., Any]) -> None:
    """Let `detector.kind` be `name` in this process.

    `factory(pfa, **options)` makes an object whose `detect(despread: Despread)` returns (statistic, threshold) or
    (statistic, threshold, llr), each [block, tag].
    """
    detectors.register(name, factory)


def transmit(
    config: ConfigSource = None, *, seconds: float | None = None, payload: bytes = b""
) -> NDArray[np.complex64]:
    """The transmit signal, at `config.waveform.sample_rate_hz`. The payload is sent once, and filler follows.

    Args:
        seconds: unless given, as long as the payload needs, or 1 s without one. Too few give a warning.
    """
    from dsp.transmitter import FixedPayload, Transmitter
    from sdr.pipeline.payload import cut_short_warning, downlink_queue

    waveform = build.waveform(loaded := load_config(config))
    if not isinstance(payload, bytes | bytearray | memoryview):
        raise InputError(f"payload must be bytes, not {type(payload).__name__}. Use .encode() or .tobytes().")
    if seconds is not None and not 0 < seconds < math.inf:
        raise InputError(f"seconds is {seconds}. Give a finite number above 0.")
    source = FixedPayload(waveform, bytes(payload))
    transmitter = Transmitter(waveform, source, downlink_queue(loaded))
    if seconds is None and payload:
        return transmitter.read(payload_samples(source.frames, waveform.frame_samples))
    samples = to_samples(seconds or 1.0, waveform.sample_rate_hz)
    if warning := cut_short_warning(source, samples):
        warnings.warn(warning, stacklevel=2)
    return transmitter.read(samples)


def emulate(signal: ArrayLike, config: ConfigSource = None) -> tuple[NDArray[np.complex64], NDArray[np.int8]]:
    """Add the config's emulated tags, paths and radio faults to what `transmit` gave, from its first sample on.

    Returns:
        samples: what the receiver gets.
        truth: [frame, block, tag], the symbol that each of `config.codes` reflected; -1 for a physical tag.
    """
    from sdr.pipeline.scene import Scene

    loaded, sent = load_config(config), as_samples(signal, "signal")
    scene = Scene(loaded)
    waveform = scene.waveform
    frames = -(-len(sent) // waveform.frame_samples)
    truth = np.full((frames, waveform.blocks_per_frame, len(loaded.codes)), UNKNOWN, np.int8)
    due = np.full((frames, 2, len(loaded.codes)), UNKNOWN, np.int64)
    columns = [loaded.addresses.index(address) for address in scene.addresses]

    def note_truth() -> None:
        for frame in scene.take_truth():
            if columns and frame.frame_number < frames:
                truth[frame.frame_number][:, columns] = frame.symbols
                due[frame.frame_number][:, columns] = UNKNOWN if frame.due is None else frame.due

    parts = []
    for start in range(0, len(sent), _CHUNK_SAMPLES):
        parts.append(scene.process(np.array(sent[start : start + _CHUNK_SAMPLES], np.complex64)))
        note_truth()
    parts.append(scene.flush())
    scene.echoes(np.zeros(frames * waveform.frame_samples - len(sent), np.complex64))  # ends a frame that was cut
    note_truth()
    named = truth.view(TruthArray)
    named.addresses, named.due = tuple(loaded.addresses), due
    return np.concatenate(parts), named


def as_samples(given: ArrayLike, name: str) -> np.ndarray:
    """One complex vector, without a copy. MATLAB's rows and columns will do."""
    samples = np.asarray(given)
    if samples.dtype.kind != "c" or sum(size > 1 for size in samples.shape) > 1:
        raise InputError(
            f"{name} must be one vector of complex samples, not {samples.dtype} of shape {samples.shape}. "
            "Join I and Q as i + 1j * q."
        )
    return samples.reshape(-1)
