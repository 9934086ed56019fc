"""What the tags' stages report."""

from dataclasses import dataclass

from dsp.compiled.kernel import Flags, Floats, Indices, Samples
from dsp.receiver.tags.detectors import Despread
from dsp.waveform.address import Address


@dataclass(slots=True)
class TagDecisions:
    """One frame's decided blocks."""

    blocks: Indices  # [block], each one's place in the frame
    observation: Despread
    raw: Samples  # [block, tag, null], before phase noise was whitened
    statistic: Floats  # [block, tag]
    threshold: Floats  # [block, tag]
    bits: Flags  # [block, tag]


@dataclass(frozen=True, slots=True)
class TagStatus:
    """One listened code, over about the last second. None where it cannot be measured."""

    address: Address
    present: bool  # it sends ones far more often than false alarms would
    level_db: float | None  # wanted sideband against the direct link, per subcarrier
    timing_error_us: float | None  # positive when its switch is late; needs a switch with harmonics
    frequency_error_hz: float | None  # of its shift; needs two blocks in a frame
