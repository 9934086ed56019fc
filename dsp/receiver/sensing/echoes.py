"""A tag's echo against the direct link: the sum over the nulls of its cell times the direct channel's conjugate.

Both have passed through the same two radios, so the oscillators' phase drops out. The direct channel is taken at the
null's own frequency, and not at that of the data that was echoed, so that the receiver's timing drops out too.
"""

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Flags, Floats, Indices, Record, Samples, kernel
from dsp.compiled.trig import power, scaled
from dsp.waveform.numerology import Waveform

# The last axis of `echoes`: a value with a noise power of 1; then, against the direct link, the echo's power and N0.
REAL, IMAG, POWER, NOISE = ECHO_FIELDS = range(4)

# Only a null with over so many times the usual noise loses weight. Weights that followed the noise's estimate would
# move the phase of a tag whose channel is not flat.
_NOISY_NULL = 2.0


def null_fractions(waveform: Waveform) -> Floats:
    """[null], for all but the last: how far each lies from the active carrier below it towards the next."""
    return (1 / np.diff(waveform.carriers[waveform.active])).astype(np.float32)


@kernel
def project_on_direct(
    cells: Samples,
    level: Floats,
    profile: Floats,
    phase_noise: Floats,
    heard: Floats,
    direct: Samples,
    fractions: Floats,
    blocks: Indices,
    columns: Indices,
    codes: Indices,
    keyed: Flags,
    measurements: Record,
    echoes: Floats,
) -> None:
    """Fill some columns of `echoes`, [block, tag, field]. The first five arrays are those of a `Sideband`."""
    frames, frame_blocks, _, nulls = cells.shape
    guard(profile.shape == direct.shape == (frames, frame_blocks, nulls) and len(echoes) == len(blocks))
    guard(measurements.shape == echoes.shape[:2])
    taps = np.empty(nulls - 1, np.complex64)
    for row in range(len(blocks)):
        frame, block = divmod(blocks[row], frame_blocks)
        guard(frame < frames)
        channel, noises, noise_gain, gain = direct[frame, block], profile[frame, block], np.float32(0), np.float32(0)
        along_direct = phase_noise[frame % len(phase_noise)]  # one row may stand for all frames
        for k in range(len(taps)):
            at_null = channel[k] + scaled(channel[k + 1] - channel[k], fractions[k])
            weight = heard[k] * min(np.float32(1), np.float32(_NOISY_NULL) / noises[k])
            taps[k] = scaled(at_null.conjugate(), weight)
            noise_gain, gain = noise_gain + power(taps[k]) * noises[k], gain + power(at_null) * weight
        for tag in range(len(columns)):
            cell, real, imag = cells[frame, block, codes[tag]], np.float32(0), np.float32(0)
            for k in range(len(taps)):
                term = cell[k] * taps[k]
                real, imag = real + term.real, imag + term.imag
            noise = level[frame, block, codes[tag]] * noise_gain + along_direct[codes[tag]] * gain * gain
            column, scale = columns[tag], 1 / np.sqrt(noise + 1e-30)
            measured = measurements[row, column]
            echoes[row, column, REAL], echoes[row, column, IMAG] = real * scale, imag * scale
            echoes[row, column, POWER] = measured.power
            # An on/off tag's `noise` is the deviation of its power, which is the root of the nulls' number larger.
            echoes[row, column, NOISE] = measured.noise if keyed[tag] else measured.noise / np.sqrt(nulls)
