"""Why a link that has frames loses its packets or its blocks. A cause is named only on evidence of its own.

The limits are empirical: `scripts/measure_diagnosis.py` counts how often they name an emulated fault rightly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from dsp.compiled.kernel import Floats, Samples
from dsp.receiver.diagnosis.cause import Diagnosis
from dsp.receiver.diagnosis.input_faults import gain_moves, looped_frames
from dsp.receiver.primary.equalised import Equalised
from dsp.receiver.sync.link import FrameInfo
from dsp.receiver.sync.state import MAX_SFO
from dsp.waveform.modulation import axis_levels, half_spacing
from dsp.waveform.numerology import Waveform
from dsp.waveform.packets import PacketFormat

_POOR_SHARE = 0.1  # of packets or blocks lost
_ENOUGH = 0.4  # of the loss, for a cause to explain it
_IMPLEMENTATION_LOSS_DB = 1.5  # that the receiver may need beyond an ideal one
_CODING_GAIN_DB = 8.0  # a little under the 9.2 dB that was measured at 1% loss
GAIN_FRAMES = 8  # that are examined for an unsteady gain
_NOISE_STEP = 2.0  # either way from its middle, which is beyond what chance does to a preamble's noise
_SINKING_SNR_DB = 3.0  # frames are lost from about -4 dB on
_LONGEST_GAP_FRAMES = 4  # a longer one is an outage, and says nothing of the frames around it


class Evidence(NamedTuple):
    """What is kept of one frame."""

    info: FrameInfo
    equalised: Equalised  # without its points, if its batch lost nothing
    decided_blocks: int
    broken_samples: int  # lost or inserted, since the stream began
    symbol_powers: Floats | None  # of the input, if the frame lost something and is among its batch's last


def diagnose_poor_link(waveform: Waveform, frames: Sequence[Evidence]) -> Diagnosis | None:
    if np.median([abs(frame.info.sfo) for frame in frames]) > 0.999 * MAX_SFO:
        return Diagnosis(
            "clock_out_of_range",
            f"The sample clock is out of range: it is off by more than the {MAX_SFO * 1e6:z.0f} ppm that the receiver "
            "can follow. Check the sample rate (see --rate), and the radios' reference clocks.",
        )
    packets, blocks = _lost_shares(frames)
    if max(packets, blocks) <= _POOR_SHARE:
        return None
    if loop := looped_frames(waveform, [each.info.number for each in frames], [each.info.start for each in frames]):
        return loop
    loss = f"{packets:.0%} of the packets are lost" if packets >= blocks else f"{blocks:.0%} of the blocks are withheld"
    frames = _noisy_side(frames)
    noise = float(np.median([frame.info.noise for frame in frames]))
    cause = _cause(waveform, frames, noise, max(packets, blocks))
    return Diagnosis(cause, _ADVICE[cause].format(loss=loss, snr_db=-10 * np.log10(noise)))


_SMALLER = "a smaller waveform.modulation, or waveform.fec: convolutional"
_ADVICE = {
    "low_snr": "At {snr_db:z.0f} dB SNR, {loss}. Raise the transmit gain or shorten the path, or choose "
    + _SMALLER
    + ".",
    "distortion": "Noise that comes with the signal holds the SNR at {snr_db:z.0f} dB, so {loss}. More gain will not "
    "help: look for phase noise, an amplifier that compresses, an I/Q image, or paths longer than the cyclic prefix.",
    "fading": "The direct link is fading, so {loss} at a mean SNR of {snr_db:z.0f} dB. Give the radios a clear line of "
    "sight or more gain, or choose " + _SMALLER + ".",
    "interference": "Interference hits the signal, so {loss}. Move to a quieter carrier.",
    "lost_samples": "Samples are being lost or repeated, so {loss}. Close other programs, or lower the sample rate.",
    "unsteady_gain": "The receive gain changes within frames, as when an AGC hunts, so {loss}. Turn the automatic gain "
    "control off, and set a fixed gain.",
    "tag_echo": "The tags' own echo falls on the data, so {loss}. An on/off switch or an unmatched resting load does "
    "that. Use switch: ssb4, weaker tags or a smaller waveform.modulation.",
    "unknown": "{loss}, and the receiver cannot tell why. Its SNR is {snr_db:z.0f} dB. Try " + _SMALLER + ".",
}


def faded_away(frames: Sequence[Evidence]) -> Diagnosis | None:
    """For an input that looks like plain noise: whether the `frames` before it were sinking into that noise."""
    snr_db = float(np.median([frame.info.snr_db for frame in frames[-3:]]))
    if snr_db > _SINKING_SNR_DB:
        return None
    return Diagnosis(
        "low_snr",
        f"The signal has sunk into the noise: its last frames came at {snr_db:z.0f} dB SNR. Raise the transmit gain, "
        "or shorten the path.",
    )


def _noisy_side(frames: Sequence[Evidence]) -> Sequence[Evidence]:
    """The frames at the noisy end of a step or a slope in the noise. All, if it is steady, or comes and goes."""
    noises = np.array([frame.info.noise for frame in frames])
    middle = np.sqrt(noises.max() * noises.min())
    noisy, quiet = np.flatnonzero(noises > middle), np.flatnonzero(noises <= middle / _NOISE_STEP)
    if not len(quiet):
        return frames
    if noisy[0] > quiet[-1] and frames[-1].info.next_noise > middle:
        return _noisy_side(frames[noisy[0] :])
    return _noisy_side(frames[: noisy[-1] + 1]) if noisy[-1] < quiet[0] and len(noisy) > 1 else frames


def _lost_shares(frames: Sequence[Evidence]) -> tuple[float, float]:
    """Of the packets and of the blocks, with the frames that were missed in between."""
    skipped = np.diff([frame.info.number for frame in frames]) - 1
    heard = len(frames) / (len(frames) + int(skipped[(skipped > 0) & (skipped <= _LONGEST_GAP_FRAMES)].sum()))
    counts = [
        (frame.info.good_slots, frame.info.slots, frame.decided_blocks, frame.info.held_blocks) for frame in frames
    ]
    good, slots, decided, blocks = np.sum(counts, axis=0).tolist()
    return 1 - heard * (good / slots if slots else 1), 1 - heard * (decided / blocks if blocks else 1)


def _cause(waveform: Waveform, frames: Sequence[Evidence], noise: float, lost: float) -> str:
    latest = [(each.symbol_powers, each.equalised) for each in frames[-GAIN_FRAMES:] if each.symbol_powers is not None]
    segments = len(frames[-1].equalised.segment_noise)
    needed, moving = _ENOUGH * lost, np.mean([frame.info.moving for frame in frames]) > 0.5
    strengths = (
        np.abs(np.concatenate([frame.equalised.channels for frame in frames if frame.info.moving == moving])) ** 2
    )
    by_noise = _packet_loss(waveform, strengths / noise)
    breaks = np.count_nonzero(np.diff([frame.broken_samples for frame in frames]))
    if noise < 1 and 2 * breaks / len(frames) > needed:  # a break can cost two frames
        return "lost_samples"
    swings = [gain_moves(waveform, powers, each.nulls, each.channels) for powers, each in latest]
    if sum(swings) / min(len(frames), GAIN_FRAMES) > max(needed, 0.3):
        return "unsteady_gain"

    errors = np.stack([frame.equalised.symbol_error for frame in frames]).reshape(len(frames), segments, -1)
    whole = np.isfinite(errors).all(axis=2)
    error, unsteady = errors.mean(axis=2)[whole], np.stack([frame.equalised.segment_noise for frame in frames])[whole]
    if not len(error):
        return "unknown"
    # Tags rest during preambles, and each block's echo is a steady change of the channel.
    if not moving and np.median(1 - unsteady / (error + 1e-12)) > 0.3 and by_noise < needed:
        return "tag_echo" if np.mean(error > 2 * noise) > 0.4 else "unknown"
    quiet = float(np.quantile(errors[whole], 0.25))
    hit = np.mean(errors[whole].max(axis=1) > (4 + 64 / waveform.active_carriers) * quiet + 1e-3)
    if any(_has_a_tone(each) for _, each in latest[-1:]) or (hit * segments / 8 > needed / 2 and not moving):
        return "interference"
    if by_noise > needed:
        if moving and _packet_loss(waveform, np.full((1, 1), 1 / noise)) < needed:
            return "fading"
        gap_noise = float(np.median([frame.info.gap_noise for frame in frames]))
        return "distortion" if noise > 3 * gap_noise else "low_snr"
    return "unknown"


def _packet_loss(waveform: Waveform, snr: np.ndarray) -> float:
    """What noise alone would cost at these SNRs, [time, carrier]."""
    bits, coded = waveform.bits_per_carrier, waveform.fec != "none"
    margin = snr * half_spacing(bits) ** 2 * 10 ** ((_CODING_GAIN_DB * coded - _IMPLEMENTATION_LOSS_DB) / 10)
    ber = (1 - 1 / axis_levels(bits)) / max(bits // 2, 1) * scipy.special.erfc(np.sqrt(margin)).mean(axis=1)
    return float(np.mean(1 - (1 - ber) ** (8 * PacketFormat(waveform).slot_bytes)))


def _by_symbol(frame: Equalised) -> Samples:
    """The channel, [symbol, carrier]."""
    return frame.channels.repeat(len(frame.points) // len(frame.channels), axis=0)


def _has_a_tone(frame: Equalised) -> bool:
    """Whether a few subcarriers have far more error than the rest."""
    miss = np.abs((frame.points - frame.decided) * _by_symbol(frame)) ** 2
    by_carrier = np.median(np.delete(miss, miss.shape[1] // 2, axis=1), axis=0)  # DC may hold the echoed leak
    return bool(by_carrier.max() > 6 * np.median(by_carrier) + 1e-3)
