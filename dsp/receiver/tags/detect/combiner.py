"""Combines a phase-keyed tag's nulls into one value for each block, by its learnt channel.

In white noise this is maximum-ratio combining. Phase noise lies along the direct channel, so the filter is the MVDR one
for that, by the Sherman-Morrison formula. That also keeps the phase noise from pulling the channel's estimate.
"""

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Indices, Samples, kernel, subroutine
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
    (frames, frame_blocks, _, nulls), stop = values.shape, 0
    weights, direct_norms = np.empty((frame_blocks, nulls), np.float32), np.empty(frame_blocks, np.float32)
    gradient, dimensions = np.empty(nulls, np.complex64), np.float32(0)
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
        for tag in range(len(columns)):
            column, code, count = columns[tag], codes[tag], stop - first
            channel, phase_noise = channels[column], phase_noises[frame % len(phase_noises), code]
            for attempt in range(2):
                gradient[:], snr, missed = 0, 0.0, 0.0
                for row in range(first, stop):
                    block = blocks[row] - frame * frame_blocks
                    cell, level, weight = values[frame, block, code], levels[frame, block, code], weights[block]
                    along = phase_noise * direct_norms[block]
                    value, gain = _mvdr(cell, channel, directs[frame, block], weight, phase_noise / (level + along))
                    matched[row, column], noise[row, column] = value, level * gain
                    left = _add_gradient(cell, channel, value, level * gain, weight, gradient)
                    snr += power(value) / (level * gain)
                    missed += (left - _PHASE_NOISE_MARGIN * along) / level - dimensions
                if attempt:
                    break
                evidence[column] = add_evidence(evidence[column], snr / count, count, smoother)
                step_channel(channel, gradient, evidence[column], smoother)
                if missed <= max(_SIGNIFICANT * np.sqrt(dimensions * count), _MISSED_SHARE * snr):
                    break


@subroutine
def _add_gradient(
    cell: Samples, channel: Samples, value: np.complex64, noise: np.float32, weights: Floats, gradient: Samples
) -> np.float32:
    """Add one block's term for `step_channel`. Return the weighted energy that the channel leaves of the cell."""
    factor, left = scaled(value.conjugate(), np.float32(1) / noise), np.float32(0)
    for k in range(len(cell)):
        miss = cell[k] - value * channel[k]
        gradient[k] += scaled(miss * factor, min(weights[k], np.float32(LARGEST_WEIGHT)))
        left += power(miss) * weights[k]
    return left


@subroutine
def _mvdr(
    cell: Samples, channel: Samples, direct: Samples, weights: Floats, rejection: float
) -> tuple[np.complex64, np.float32]:
    """(h' P z / h' P h, 1 / h' P h) for the cell z and the channel h, where P = W - rejection W d d' W."""
    zero = np.float32(0)
    hz_real = hz_imag = hd_real = hd_imag = dz_real = dz_imag = hh = zero
    for k in range(len(cell)):
        h, d = scaled(channel[k].conjugate(), weights[k]), scaled(direct[k].conjugate(), weights[k])
        hz, hd, dz = h * cell[k], h * direct[k], d * cell[k]
        hz_real, hz_imag, hd_real, hd_imag = hz_real + hz.real, hz_imag + hz.imag, hd_real + hd.real, hd_imag + hd.imag
        dz_real, dz_imag, hh = dz_real + dz.real, dz_imag + dz.imag, hh + power(channel[k]) * weights[k]
    overlap = complex(hd_real, hd_imag)
    gain = 1 / max(hh - rejection * power(overlap), 1e-5 * hh)  # no further than rounding allows
    value = (complex(hz_real, hz_imag) - overlap * complex(dz_real, dz_imag) * rejection) * gain
    return np.complex64(value), np.float32(gain)
