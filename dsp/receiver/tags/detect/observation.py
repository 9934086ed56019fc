"""Gathers the listened tags' cells into the detectors' input, and whitens the phase noise that is left in them.

That shrinks the one direction of a cell that lies along the direct channel, until it is no noisier than the others.
"""

from functools import reduce

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Flags, Floats, Indices, Samples, kernel
from dsp.compiled.trig import scaled
from dsp.receiver.tags.decisions import Despread
from dsp.receiver.tags.detect.projection import direct_filter
from dsp.receiver.tags.detect.sideband import Sideband
from dsp.receiver.tags.registry import Roster


def observe(
    sidebands: dict[int, Sideband], direct: Samples, blocks: Indices, roster: Roster, all_tags: Roster
) -> tuple[Samples, Despread]:
    """The values of the `roster`'s tags as they were, [block, tag, null], and their observation."""
    shape = len(blocks), len(roster), direct.shape[2]
    plain, values = np.empty((2, *shape), np.complex64)
    floor, mirror = np.empty(shape, np.float32), np.zeros(shape[:2], np.complex64)
    for shift, own in roster.by_shift.items():
        # Another tag on the same code may lie on the opposite shift, or have a harmonic there.
        elsewhere = np.zeros(sidebands[shift].values.shape[2], bool)
        elsewhere[all_tags.codes[all_tags.shifts != shift]] = True
        has_mirror = ~(own.keyed | elsewhere[own.codes])
        _observe(sidebands[shift], blocks, own.columns, own.codes, own.keyed, has_mirror, plain, values, floor, mirror)
    dof = reduce(np.minimum, [sidebands[shift].dof for shift in roster.by_shift or sidebands]).take(blocks)
    channel = direct.reshape(-1, shape[2]).take(blocks, axis=0)
    return plain, Despread(values, floor, dof, mirror, channel, roster.codes, roster.shifts)


@kernel
def _observe(
    sideband: Sideband,
    blocks: Indices,
    columns: Indices,
    codes: Indices,
    keyed: Flags,
    has_mirror: Flags,
    plain: Samples,
    values: Samples,
    floor: Floats,
    mirror: Samples,
) -> None:
    """Fill some columns of the last four. A phase-keyed tag has 0 on a null that its echo does not reach."""
    frames, frame_blocks, _, nulls = sideband.values.shape
    taps, everywhere = np.empty(nulls, np.complex64), np.ones(nulls, np.float32)
    for row in range(len(blocks)):
        frame, block = divmod(blocks[row], frame_blocks)
        guard(frame < frames)
        profile, direct = sideband.floor.profile[frame, block], sideband.direct[frame, block]
        gain = direct_filter(profile, direct, taps)
        for tag in range(len(columns)):
            at = frame % len(sideband.phase_noise.power), codes[tag]
            phase_noise, covariance = sideband.phase_noise.power[at], sideband.phase_noise.covariance[at]
            cell, level = sideband.values[frame, block, codes[tag]], sideband.floor.level[frame, block, codes[tag]]
            column, kept, real, imag = (
                columns[tag],
                sideband.heard if keyed[tag] else everywhere,
                np.float32(0),
                np.float32(0),
            )
            for k in range(nulls):
                real, imag = real + (cell[k] * taps[k]).real, imag + (cell[k] * taps[k]).imag
            along, white = np.complex64(complex(real, imag)), level * gain
            excess = scaled(along, np.float32(1 - np.sqrt(white / (white + phase_noise))))
            for k in range(nulls):
                plain[row, column, k] = scaled(cell[k], kept[k])
            for k in range(nulls):
                values[row, column, k] = scaled(cell[k] - excess * direct[k], kept[k])
            for k in range(nulls):
                floor[row, column, k] = level * profile[k]
            if has_mirror[tag] and len(sideband.mirror.along) and not sideband.phase_noise.folded[at]:
                # What the wanted sideband does not predict of the opposite one is independent of it.
                opposite, slope = (
                    -sideband.mirror.along[frame, block, codes[tag]].conjugate(),
                    covariance / (white + phase_noise),
                )
                left = phase_noise + max(sideband.mirror.power[frame, block], white) - slope * covariance
                mirror[row, column] = scaled(opposite - scaled(along, slope), np.float32(1 / np.sqrt(left)))
