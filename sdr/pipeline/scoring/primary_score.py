"""Counts the errors of the primary link."""

from collections import deque
from operator import sub
from typing import Any, NamedTuple, cast

import numpy as np

from dsp.compiled.kernel import Bytes
from dsp.receiver.sync.link import FrameInfo
from dsp.waveform.numerology import Waveform
from dsp.waveform.packets import PacketFormat
from sdr.base.summary import PrimarySummary
from sdr.base.truth import PrimaryBits
from sdr.pipeline.scoring.rates import rate_fields


class _Errors(NamedTuple):
    bits: int = 0
    bit_errors: int = 0
    packets: int = 0
    packet_errors: int = 0


class PrimaryScore:
    """Bits count where the truth is known, as it always is for filler. A packet's CRC needs no truth."""

    def __init__(self, waveform: Waveform, recent_samples: float) -> None:
        self.packets, self._recent_samples = PacketFormat(waveform), recent_samples
        self._total = _Errors()
        self._recent: deque[tuple[float, _Errors]] = deque()  # (a frame's first sample, the total before it)

    def add(self, frame: FrameInfo, air_bytes: Bytes, truth: PrimaryBits | None) -> None:
        compared = frame.sure_slots * self.packets.slot_bytes if frame.filler or truth else 0
        wrong_bits, bad_slots = 0, frame.slots - frame.good_slots
        if compared and (bad_slots or self.packets.coded or not frame.filler):  # else the CRCs prove every bit
            sent = self.packets.air_bytes(frame.number) if frame.filler or truth is None else truth.air_bytes
            wrong_bits = int(np.bitwise_count(sent[:compared] ^ air_bytes[:compared]).sum())
        self._recent.append((frame.start, self._total))
        bits, bit_errors, packets, packet_errors = self._total
        self._total = _Errors(
            bits + 8 * compared, bit_errors + wrong_bits, packets + frame.slots, packet_errors + bad_slots
        )
        while self._recent[0][0] < frame.start - self._recent_samples:
            self._recent.popleft()

    def summary(self, now: float, with_bits: bool) -> PrimarySummary:
        before = next((total for start, total in self._recent if start >= now - self._recent_samples), self._total)
        recent = _Errors(*map(sub, self._total, before))
        return cast(PrimarySummary, _rates(self._total, with_bits) | {"recent": _rates(recent, with_bits)})


def _rates(errors: _Errors, with_bits: bool) -> dict[str, Any]:
    of_bits = rate_fields("ber", "bit_errors", errors.bit_errors * with_bits, "bits", errors.bits * with_bits)
    return of_bits | rate_fields("per", "packet_errors", errors.packet_errors, "packets", errors.packets)
