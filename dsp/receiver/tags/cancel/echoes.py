"""The tags' wanted sidebands, which the canceller takes out of the nulls, to be put back after despreading."""

from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Doubles, Floats, Indices, Samples, kernel
from dsp.compiled.planes import Planes
from dsp.compiled.trig import power
from dsp.receiver.tags.cancel.fit import Fit
from dsp.receiver.tags.floor import Floor

_LARGEST_CORRECTION = 10.0  # past that the tags outnumber the dimensions, and nothing is heard


class Echoes(NamedTuple):
    """The wanted sidebands of one shift, as they were taken out of the frames that were cancelled."""

    amplitudes: Samples  # [frame, block, code]
    channels: Samples  # [frame, code, null]
    residuals: Floats  # [frame, block, code], the power of other tags' harmonics that may remain along the channel
    dof_correction: Doubles  # [frame], by which fitting the other shifts has lowered the floor under the noise


class EchoLog:
    """Gathers the echoes of so many frames. `sources`, [shift, null], is the carrier that a null echoes, or -1."""

    def __init__(self, sources: Indices, frames: int, blocks: int, code_length: int) -> None:
        shape, self._sources, self.frames = (len(sources), frames), sources, 0
        cells, channels = (*shape, blocks, code_length), (*shape, code_length, sources.shape[1])
        self._all = Echoes(np.empty(cells, "c8"), np.empty(channels, "c8"), np.empty(cells, "f4"), np.empty(shape))

    def add(self, fit: Fit, residuals: Floats) -> None:
        own, frame = self._all, self.frames
        own.amplitudes[:, frame], own.residuals[:, frame], self.frames = fit.amplitudes, residuals, frame + 1
        _note_channels(fit.amplitudes, fit.channels, self._sources, own.channels, own.dof_correction, frame)

    def by_shift(self, shifts: tuple[int, ...]) -> dict[int, Echoes]:
        return dict(zip(shifts, map(Echoes, *self._all), strict=True)) if self.frames else {}


@kernel
def _note_channels(
    amplitudes: Samples, channels: Planes, sources: Indices, on_nulls: Samples, dof_correction: Doubles, frame: int
) -> None:
    """Fill in one frame of the last two."""
    (shifts, blocks, length), nulls = amplitudes.shape, sources.shape[1]
    fitted, trusted_blocks, in_all = np.zeros(shifts), 0, 0
    for block in range(blocks):
        before = in_all
        for shift in range(shifts):
            for code in range(length):
                used = amplitudes[shift, block, code] != 0
                fitted[shift], in_all = fitted[shift] + used, in_all + used
        trusted_blocks += in_all > before
    for shift in range(shifts):
        # Each amplitude that is fitted takes one of the dimensions of the frame's trusted blocks.
        left = 1 - (in_all - fitted[shift]) / (max(trusted_blocks, 1) * length * nulls)
        dof_correction[shift, frame] = 1 / max(left, 1 / _LARGEST_CORRECTION)
        for code in range(length):
            for k in range(nulls):
                row, source = shift * length + code, sources[shift, k]
                channel = complex(channels[0, row, source], channels[1, row, source])
                on_nulls[shift, frame, code, k] = channel if source >= 0 else 0


@kernel
def restore(echoes: Echoes, values: Samples, floor: Floor) -> None:
    """Add the echoes to the residual's cells, and bring its floor into line with them."""
    frames, blocks, codes, nulls = values.shape
    guard(echoes.amplitudes.shape == floor.level.shape == (frames, blocks, codes) and echoes.channels.shape[2] == nulls)
    weights = np.empty(nulls, np.float32)
    for frame in range(frames):
        for block in range(blocks):
            weight_sum = np.float32(0)
            for k in range(nulls):
                weights[k] = np.float32(1) / floor.profile[frame, block, k]
                weight_sum += weights[k]
            for code in range(codes):
                amplitude, energy = echoes.amplitudes[frame, block, code], np.float32(0)
                for k in range(nulls):
                    values[frame, block, code, k] += amplitude * echoes.channels[frame, code, k]
                    energy += power(values[frame, block, code, k]) * weights[k]
                # What lies along the channel adds up over the nulls, as a floor of this size would.
                level = floor.level[frame, block, code] * echoes.dof_correction[frame]
                level += echoes.residuals[frame, block, code] * weight_sum
                floor.level[frame, block, code], floor.snr[frame, block, code] = level, energy / (nulls * level)
