"""When cancelling would help a tag that is listened to, and how far. Most links need none, and it is costly."""

import numpy as np

from dsp.compiled.kernel import Flags, Floats, Indices, kernel
from dsp.receiver.tags.floor import Floor
from dsp.receiver.tags.registry import Roster
from dsp.waveform.numerology import Waveform

_SAFE_DEVIATIONS = 40.0  # a tag this many of the noise's deviations up gains nothing from a lower floor
_SAFE_FRAMES = 8  # for which a tag counts as that strong after such a block
_HARMONICS_SHARE = np.pi**2 / 8 - 1  # of a four-state switch, against its wanted sideband
_HARMFUL = 0.1  # of the noise, which is 0.4 dB
_AMPLE_ES_N0 = 63.0  # 18 dB, at which QPSK errs once in 10^15 bits: that leaves room for a fade within a frame


def noise_tolerances(waveform: Waveform, roster: Roster) -> Floats:
    """[shift, code]: the noise on a null that does a tag no harm, against its own power; 0 for other addresses."""
    tolerances = np.zeros((len(roster.by_shift), waveform.code_length), np.float32)
    for index, own in enumerate(roster.by_shift.values()):
        keyed_gain = waveform.active_carriers / _AMPLE_ES_N0
        tolerances[index, own.codes] = waveform.code_length * np.where(own.keyed, keyed_gain, 1 / _safe_snr(waveform))
    return tolerances


def _safe_snr(waveform: Waveform) -> float:
    return 1 + _SAFE_DEVIATIONS / waveform.active_carriers**0.5


class CancellingNeed:
    def __init__(self, waveform: Waveform) -> None:
        self._safe_snr = _safe_snr(waveform)
        self._qam = waveform.bits_per_carrier > 2
        self._frames_since_safe = np.full(waveform.code_length, _SAFE_FRAMES)

    def frames(self, floor: Floor, noise: Floats, roster: Roster, harmonics: bool) -> Flags:
        """`floor` is that of shift 1, and `noise`, [frame], that on a subcarrier with no tag sending."""
        # Other shifts always interfere. And under QAM, only a residual can be despread without raising its noise.
        if roster.by_shift.keys() - {1} or (self._qam and len(roster.phase_keyed)):
            return np.ones(len(noise), bool)
        codes = roster.codes if harmonics else roster.codes[:0]
        return _at_risk(floor, np.ascontiguousarray(noise), codes, self._safe_snr, self._frames_since_safe)


@kernel
def _at_risk(floor: Floor, noise: Floats, codes: Indices, safe_snr: float, frames_since_safe: Indices) -> Flags:
    """[frame]: a tag on one of the `codes` has not been strong lately, and the harmonics add to the noise."""
    (frames, blocks, length), nulls = floor.snr.shape, floor.profile.shape[2]
    at_risk = np.zeros(frames, np.bool_)
    for frame in range(frames):
        highest_floor, weak = 0.0, False
        for block in range(blocks):
            highest_floor = max(highest_floor, floor.block_level[frame, block] * floor.usable[frame, block])
        for code in codes:
            frames_since_safe[code] += 1
            for block in range(blocks):
                if floor.snr[frame, block, code] * floor.level[frame, block, code] > safe_snr * highest_floor:
                    frames_since_safe[code] = 0
            weak |= frames_since_safe[code] >= _SAFE_FRAMES
        for block in range(blocks if weak else 0):
            tag_power, profile = 0.0, 0.0
            for code in range(length):
                tag_power += (floor.snr[frame, block, code] - 1) * floor.level[frame, block, code]
            for k in range(nulls):
                profile += floor.profile[frame, block, k] / nulls
            harmful = _HARMONICS_SHARE * tag_power * profile > _HARMFUL * noise[frame]
            at_risk[frame] |= harmful and floor.usable[frame, block]
    return at_risk
