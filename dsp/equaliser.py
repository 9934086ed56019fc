"""Decides a frame's data symbols, and follows the phase, the timing and the channel by those decisions."""

import math
from dataclasses import dataclass

import numpy as np

from dsp.kernel import Bytes, Doubles, Floats, Samples, kernel
from dsp.modulation import axis_levels, half_spacing
from dsp.trig import phasor, power, scaled
from dsp.waveform import Waveform

# A track is a Kalman filter's state for one angle: its value and rate (radians, and radians a symbol), their
# covariance, and how fast each wanders (variance a symbol).
VALUE, RATE, VALUE_VAR, COVARIANCE, RATE_VAR, VALUE_WANDER, RATE_WANDER = range(7)

_GROUP = 4  # symbols for each step of the tracks
_JUMP_SCORE = 30.0  # chi-square with two degrees, if the tracks were perfect
_JUMP_ERROR_LIMIT = 0.15  # of the signal's power; above it the decisions are too poor to show a jump
_CHANNEL_MEMORY = 64  # symbols


@dataclass(slots=True)
class Equalised:
    points: Samples  # [symbol, carrier]
    decided: Samples  # [symbol, carrier]
    labels: Bytes  # [symbol, carrier]
    nulls: Samples  # [symbol, carrier], with the tracked phase and timing taken out
    symbol_error: Floats  # [symbol], mean power of received less decided; infinite for a silent symbol
    segment_noise: Floats  # [segment], the same less a steady change of the channel, such as an on/off tag's mean


def segment_symbols(waveform: Waveform) -> int:
    return min(waveform.code_length, 16)


def decision_gain(bits_per_carrier: int, noise: float) -> float:
    """The share of a small phase error that shows against decisions: wrong ones hide the rest."""
    margin = half_spacing(bits_per_carrier) / math.sqrt(noise)
    hidden = math.erfc(margin) + 2 * margin / math.sqrt(math.pi) * math.exp(-(margin**2))
    return max(0.0, 1 - 2 * (1 - 1 / axis_levels(bits_per_carrier)) * hidden)


def equalise(
    waveform: Waveform, data: Samples, nulls: Samples, channel: Samples, noise: float, phase: Doubles, tilt: Doubles
) -> Equalised:
    """Decide `data`, [symbol, carrier]. `nulls`, `channel` and the two tracks are updated in place.

    Args:
        noise: its power on a subcarrier, where the channel's mean power is 1.
        phase: the track of the angle common to all subcarriers, from the first data symbol on.
        tilt: the track of the angle that each subcarrier adds to its lower neighbour's, which is the timing.
    """
    bits = waveform.bits_per_carrier
    gain = decision_gain(bits, noise)
    segment = segment_symbols(waveform)
    learning = segment / _CHANNEL_MEMORY if gain > 0.98 else 0.0
    slicer = np.array([half_spacing(bits), half_spacing(bits) * (bits > 1), axis_levels(bits)], np.float32)
    points, decided, ranks, errors, noises = _track(
        data, nulls, channel, waveform.active_carriers, slicer, segment, noise, gain, learning, phase, tilt
    )
    return Equalised(points, decided, _labels(ranks, bits), nulls, errors, noises)


@kernel
def advance(track: Doubles, symbols: float) -> None:
    track[VALUE] += track[RATE] * symbols
    track[VALUE_VAR] += symbols * (2 * track[COVARIANCE] + symbols * track[RATE_VAR] + track[VALUE_WANDER])
    track[VALUE_VAR] += track[RATE_WANDER] * symbols**3 / 3
    track[COVARIANCE] += symbols * (track[RATE_VAR] + track[RATE_WANDER] * symbols / 2)
    track[RATE_VAR] += symbols * track[RATE_WANDER]


@kernel
def observe(track: Doubles, error: float, variance: float, gain: float) -> None:
    """Take in a measurement of `gain` times the error of the track's value."""
    weight = gain / (gain * gain * track[VALUE_VAR] + variance)
    value_step, rate_step = weight * track[VALUE_VAR], weight * track[COVARIANCE]
    track[VALUE] += value_step * error
    track[RATE] += rate_step * error
    track[RATE_VAR] -= rate_step * gain * track[COVARIANCE]
    track[COVARIANCE] *= 1 - value_step * gain
    track[VALUE_VAR] *= 1 - value_step * gain


@kernel
def _track(
    data: Samples,
    nulls: Samples,
    channel: Samples,
    active: int,
    slicer: Floats,
    segment: int,
    noise: float,
    gain: float,
    learning: float,
    phase: Doubles,
    tilt: Doubles,
) -> tuple[Samples, Samples, Bytes, Floats, Floats]:
    symbols, carriers = data.shape
    points, decided, ranks = np.empty_like(data), np.empty_like(data), np.empty((symbols, carriers), np.uint8)
    symbol_error, segment_noise = np.empty(symbols, np.float32), np.empty(symbols // segment, np.float32)
    inverse, weight, bin_of = np.empty_like(channel), np.empty(carriers, np.float32), np.empty(carriers, np.float32)
    turns = np.empty((_GROUP, carriers), np.complex64)
    # Sums of (point - decided) conj(decided) and of |decided|^2, over a group and over a segment.
    along, sent = np.empty_like(channel), np.empty(carriers, np.float32)
    drift, drift_sent = np.empty_like(channel), np.empty(carriers, np.float32)
    for k in range(carriers):
        bin_of[k] = 2 * (k - carriers // 2)
    step_i, step_q, top = slicer[0], slicer[1], slicer[2] - np.float32(1)
    per_step, middle, zero = np.float32(0.5) / step_i, slicer[2] / np.float32(2), np.float32(0)

    for first in range(0, symbols, segment):
        total, moment, spread = zero, zero, zero
        for k in range(carriers):
            weight[k] = power(channel[k])
            inverse[k] = scaled(channel[k].conjugate(), np.float32(1) / (weight[k] + np.float32(1e-12)))
            drift[k], drift_sent[k] = 0, 0
            total += weight[k]
            moment += weight[k] * bin_of[k]
            spread += weight[k] * bin_of[k] * bin_of[k]
        centre = moment / total  # about this bin, errors of phase and of tilt are independent
        spread -= centre * moment
        segment_error = 0.0
        for group in range(first, first + segment, _GROUP):
            for second_try in (False, True):
                group_error = 0.0
                for k in range(carriers):
                    along[k], sent[k] = 0, 0
                for place in range(_GROUP):
                    symbol = group + place
                    common = np.float32(-(phase[VALUE] + phase[RATE] * place) / (2 * np.pi))
                    slope = np.float32(-(tilt[VALUE] + tilt[RATE] * place) / (2 * np.pi))
                    for k in range(carriers):
                        turns[place, k] = phasor(common + slope * bin_of[k])
                    for k in range(carriers):
                        points[symbol, k] = data[symbol, k] * turns[place, k] * inverse[k]
                    for k in range(carriers):
                        rank_i = min(max(np.floor(points[symbol, k].real * per_step + middle), zero), top)
                        rank_q = min(max(np.floor(points[symbol, k].imag * per_step + middle), zero), top)
                        decided[symbol, k] = complex((rank_i + rank_i - top) * step_i, (rank_q + rank_q - top) * step_q)
                        ranks[symbol, k] = np.int32(rank_i * np.float32(8) + rank_q)
                    error, heard = zero, zero
                    for k in range(carriers):
                        miss = points[symbol, k] - decided[symbol, k]
                        along[k] += miss * decided[symbol, k].conjugate()
                        sent[k] += power(decided[symbol, k])
                        error += weight[k] * power(miss)
                        heard += weight[k] * power(points[symbol, k])
                    symbol_error[symbol] = np.inf if heard < 0.02 * (total + noise * active) else error / active
                    group_error += float(error) / (_GROUP * active)
                lead, lead_tilt = zero, zero
                for k in range(carriers):
                    lead += weight[k] * along[k].imag
                    lead_tilt += weight[k] * along[k].imag * bin_of[k]
                tilt_error = float((lead_tilt - centre * lead) / (_GROUP * spread))
                phase_error = float(lead / (_GROUP * total) - centre * tilt_error)
                # An on/off tag's mean steps the data's phase at a block's edge. Followed slowly, the step would turn
                # the block's first chips against its last, and leak the tags into other codes. So it is taken at once.
                jump = 2 * _GROUP * ((phase_error + centre * tilt_error) ** 2 * total + tilt_error**2 * spread)
                if second_try or not learning or group_error > _JUMP_ERROR_LIMIT or jump < _JUMP_SCORE * noise:
                    break
                phase[VALUE] += phase_error
                tilt[VALUE] += tilt_error
            for place in range(_GROUP):
                to_null = phasor(np.float32(-(tilt[VALUE] + tilt[RATE] * place) / (2 * np.pi)))
                for k in range(carriers):
                    nulls[group + place, k] *= turns[place, k] * to_null
            for k in range(carriers):
                drift[k] += along[k]
                drift_sent[k] += sent[k]
            segment_error += group_error * _GROUP * active
            # A burst weighs as little as its own noise allows. So do poor decisions, which may not be in lock at all.
            variance = max(noise, group_error) / (2 * _GROUP * max(gain, 0.01))
            observe(phase, phase_error, variance * float(1 / total + centre * centre / spread), gain)
            observe(tilt, tilt_error, variance / float(spread), gain)
            advance(phase, float(_GROUP))
            advance(tilt, float(_GROUP))
        steady = zero
        for k in range(carriers):
            steady += weight[k] * power(drift[k]) / drift_sent[k]
        segment_noise[first // segment] = max(segment_error - float(steady), 0.0) / ((segment - 1) * active)
        if segment_noise[first // segment] < 4 * noise + 1e-3:
            for k in range(carriers):
                channel[k] += channel[k] * scaled(drift[k], np.float32(learning) / drift_sent[k])
    return points, decided, ranks, symbol_error, segment_noise


@kernel
def _labels(ranks: Bytes, bits: int) -> Bytes:
    """Turn each point's two ranks, three bits each, into its Gray-coded label, in place."""
    flat = ranks.reshape(-1)
    shift, keep_q = np.uint8(bits // 2), np.uint8(7 if bits > 1 else 0)
    for n in range(len(flat)):
        gray = flat[n] ^ ((flat[n] >> 1) & 0o33)
        flat[n] = ((gray >> 3) << shift) | (gray & keep_q)
    return ranks
