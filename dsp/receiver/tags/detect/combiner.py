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
    """Fill some columns of the last two, and learn from each frame. The first six are a `Sideband`'s."""
    frames, frame_blocks, _, nulls = values.shape
    gradients, snr = np.zeros((len(columns), nulls), np.complex64), np.zeros(len(columns))
    weights, steps, count = np.empty(nulls, np.float32), np.empty(nulls, np.float32), 0
    for row in range(len(blocks)):
        frame, block = divmod(blocks[row], frame_blocks)
        guard(frame < frames)
        direct, direct_norm = directs[frame, block], np.float32(0)
        for k in range(nulls):
            weights[k] = heard[k] / profiles[frame, block, k]
            steps[k], direct_norm = min(weights[k], LARGEST_WEIGHT), direct_norm + power(direct[k]) * weights[k]
        for tag, column in enumerate(columns):
            cell, level = values[frame, block, codes[tag]], levels[frame, block, codes[tag]]
            phase_noise = phase_noises[frame % len(phase_noises), codes[tag]]
            rejection = phase_noise / (level + phase_noise * direct_norm)
            value, gain = _mvdr(cell, channels[column], direct, weights, rejection)
            matched[row, column], noise[row, column] = value, level * gain
            snr[tag] += power(value) / noise[row, column]
            factor = scaled(value.conjugate(), np.float32(1) / noise[row, column])
            for k in range(nulls):
                gradients[tag, k] += scaled((cell[k] - value * channels[column, k]) * factor, steps[k])
        count += 1
        if row + 1 == len(blocks) or blocks[row + 1] // frame_blocks > frame:
            for tag, column in enumerate(columns):
                evidence[column] = add_evidence(evidence[column], snr[tag] / count, count, smoother)
                step_channel(channels[column], gradients[tag], evidence[column], smoother)
            gradients[:], snr[:], count = 0, 0, 0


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
