"""Combines a phase-keyed tag's nulls into one value for each block, by its learnt channel.

In white noise this is maximum-ratio combining. Phase noise lies along the direct channel, so the filter is the MVDR one
for that, by the Sherman-Morrison formula. That also keeps the phase noise from pulling the channel's estimate.
"""

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Indices, Samples, inlined, kernel
from dsp.compiled.planes import Planes, get, put, split_row
from dsp.compiled.simd import WIDTH, add_product, clip, conj, fill, load, pairs, powers, total
from dsp.compiled.trig import power, scaled
from dsp.receiver.tags.channels import LARGEST_WEIGHT, Smoother, add_evidence, smoother_for, step_channel
from dsp.receiver.tags.detect.sideband import Sideband
from dsp.receiver.tags.registry import Roster, Rows
from dsp.receiver.tags.shifts import landing
from dsp.waveform.numerology import Waveform

# A channel has proved wrong if the energy that it misses is so many of the noise's deviations, and such a share.
_SIGNIFICANT, _MISSED_SHARE = 6.0, 0.1
_PHASE_NOISE_MARGIN = 3.0  # on its expected energy, which is taken off what is missed


class Combiner:
    def __init__(self, waveform: Waveform) -> None:
        self._waveform = waveform
        self._channels = Rows(np.ones(waveform.active_carriers, np.complex64))
        self._evidence = Rows(np.zeros((), np.float32))
        self._smoothers: dict[int, Smoother] = {}

    def combine(self, sidebands: dict[int, Sideband], blocks: Indices, roster: Roster) -> tuple[Samples, Floats]:
        """Each cell's multiple of its tag's channel, and the noise power in that. Both are [block, tag]."""
        waveform, channels, evidence = self._waveform, self._channels.of(roster.keys), self._evidence.of(roster.keys)
        matched, noise = np.empty((len(blocks), len(roster)), np.complex64), np.empty((len(blocks), len(roster)), "f4")
        for shift, own in roster.by_shift.items():
            if shift not in self._smoothers:
                heard = landing(waveform, shift).heard
                self._smoothers[shift] = smoother_for(waveform, waveform.carriers[waveform.active], heard)
            sideband, state = sidebands[shift], (self._smoothers[shift], channels, evidence)
            cells = sideband.values, sideband.floor.level, sideband.floor.profile, sideband.heard, sideband.direct
            _combine(*cells, sideband.phase_noise.power, blocks, own.columns, own.codes, *state, matched, noise)
        return matched, noise


@kernel
def _combine(
    values: Samples,
    levels: Floats,
    profiles: Floats,
    heard: Floats,
    directs: Samples,
    phase_noises: Floats,
    blocks: Indices,
    columns: Indices,
    codes: Indices,
    smoother: Smoother,
    channels: Samples,
    evidence: Floats,
    matched: Samples,
    noise: Floats,
) -> None:
    """Fill some columns of the last two, and learn from each frame. The first six are a `Sideband`'s.

    A frame is combined again for a tag whose channel has proved wrong, as it is after the tag has been silent.
    """
    (frames, frame_blocks, _, nulls), stop, dimensions = values.shape, 0, np.float32(0)
    padded = nulls + -nulls % WIDTH
    cells, direct = (
        np.zeros((2, frame_blocks * len(codes), padded), np.float32),
        np.zeros((2, frame_blocks, padded), np.float32),
    )
    weights, direct_norms = np.zeros((frame_blocks, padded), np.float32), np.empty(frame_blocks, np.float32)
    channel, gradient = np.zeros((2, 1, padded), np.float32), np.empty((2, 1, padded), np.float32)
    for k in range(nulls):
        dimensions += heard[k]
    while stop < len(blocks):
        frame, first = blocks[stop] // frame_blocks, stop
        guard(frame < frames)
        while stop < len(blocks) and blocks[stop] // frame_blocks == frame:
            block, norm, stop = blocks[stop] - frame * frame_blocks, np.float32(0), stop + 1
            for k in range(nulls):
                weights[block, k] = heard[k] / profiles[frame, block, k]
                norm += power(directs[frame, block, k]) * weights[block, k]
            direct_norms[block] = norm
            split_row(directs, frame * frame_blocks + block, direct, block)
            for tag in range(len(codes)):
                split_row(values, blocks[stop - 1] * values.shape[2] + codes[tag], cells, tag * frame_blocks + block)
        for tag in range(len(columns)):
            column, code, count = columns[tag], codes[tag], stop - first
            phase_noise = phase_noises[frame % len(phase_noises), code]
            for attempt in range(2):
                split_row(channels, column, channel, 0)
                for row in range(first, stop):
                    block = blocks[row] - frame * frame_blocks
                    level, along = levels[frame, block, code], phase_noise * direct_norms[block]
                    rejection = phase_noise / (level + along)
                    value, gain = _mvdr(cells, tag * frame_blocks + block, channel, direct, weights, block, rejection)
                    matched[row, column], noise[row, column] = value, level * gain
                if attempt:
                    break
                gradient[:], snr, missed = 0, np.float32(0), np.float32(0)
                for row in range(first, stop):
                    block, value = blocks[row] - frame * frame_blocks, matched[row, column]
                    factor = scaled(value.conjugate(), np.float32(1) / noise[row, column])
                    left = _add_gradient(
                        cells, tag * frame_blocks + block, channel, value, factor, weights, block, gradient
                    )
                    along = np.float32(_PHASE_NOISE_MARGIN) * phase_noise * direct_norms[block]
                    snr, missed = (
                        snr + (value * factor).real,
                        missed + (left - along) / levels[frame, block, code] - dimensions,
                    )
                evidence[column] = add_evidence(evidence[column], float(snr) / count, count, smoother)
                step_channel(channels[column], gradient, 0, evidence[column], smoother)
                if missed <= max(_SIGNIFICANT * np.sqrt(dimensions * count), _MISSED_SHARE * snr):
                    break


@inlined
def _add_gradient(
    cells: Planes,
    row: int,
    channel: Planes,
    value: np.complex64,
    factor: np.complex64,
    weights: Floats,
    block: int,
    gradient: Planes,
) -> np.float32:
    """Add one cell's term for `step_channel`. Return the weighted energy that the channel leaves of the cell."""
    left, width = fill(0.0), weights.shape[1]
    for k in range(0, width, WIDTH):
        miss, weight = (
            add_product(get(cells, row * width + k), get(channel, k), -value),
            load(weights, block * width + k),
        )
        put(gradient, k, add_product(get(gradient, k), miss * clip(weight, 0.0, LARGEST_WEIGHT), factor))
        left += powers(miss) * weight
    return total(left)


@inlined
def _mvdr(
    cells: Planes, row: int, channel: Planes, direct: Planes, weights: Floats, block: int, rejection: float
) -> tuple[np.complex64, np.float32]:
    """(h' P z / h' P h, 1 / h' P h) for the cell z and the channel h, where P = W - rejection W d d' W."""
    hz = hd = dz = pairs(0.0, 0.0)
    hh, width = fill(0.0), weights.shape[1]
    for k in range(0, width, WIDTH):
        z, h, d, weight = (
            get(cells, row * width + k),
            get(channel, k),
            get(direct, block * width + k),
            load(weights, block * width + k),
        )
        weighted = conj(h) * weight
        hz, hd, dz = add_product(hz, weighted, z), add_product(hd, weighted, d), add_product(dz, conj(d) * weight, z)
        hh += powers(h) * weight
    overlap, norm = complex(np.float64(total(hd.real)), np.float64(total(hd.imag))), total(hh)
    gain = 1 / max(norm - rejection * power(overlap), 1e-5 * norm)  # no further than rounding allows
    value = complex(total(hz.real), total(hz.imag)) - overlap * complex(total(dz.real), total(dz.imag)) * rejection
    return np.complex64(value * gain), np.float32(gain)
