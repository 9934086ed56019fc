"""What the tags' stages report."""

from dataclasses import dataclass

import numpy as np

from dsp.compiled.kernel import Bytes, Flags, Floats, Indices, Samples
from dsp.receiver.tags.detectors import Despread
from dsp.waveform.address import Address


@dataclass(slots=True)
class TagDecisions:
    """The decided blocks of one frame, or of several whole ones."""

    blocks: Indices  # [block], each one's place, from the first frame's start
    observation: Despread
    raw: Samples  # [block, tag, null], before phase noise was whitened
    statistic: Floats  # [block, tag]
    threshold: Floats  # [block, tag]
    bits: Flags  # [block, tag], statistic > threshold. For a phase-keyed tag: whether the block alone shows it.
    # [block, tag], or None if no tag is phase-keyed: each one's symbol, turned back by its tracked phase, times Es/N0.
    soft: Samples | None = None
    phases: Bytes | None = None  # [block, tag], `symbols` where a tag is phase-keyed
    llr: Floats | None = None  # [block, tag], if the detector gives them: ln p(1) / p(0). NaN for a phase-keyed tag.

    @property
    def symbols(self) -> Bytes:
        """[block, tag]: 0 absorbs, and 1 + q leads by q quarter turns, counted from a turn that is not known."""
        return self.bits.view(np.uint8) if self.phases is None else self.phases

    def whole_frames(self, first: int, stop: int) -> "TagDecisions":
        """A view of the blocks from one frame's start to another's. Only the built-in on/off detectors give several."""
        rows, seen = slice(first, stop), self.observation
        assert seen.mirror is not None and seen.channel is not None and self.soft is None and self.llr is None
        cells = seen.values[rows], seen.floor[rows], seen.floor_dof[rows], seen.mirror[rows], seen.channel[rows]
        answers = self.raw[rows], self.statistic[rows], self.threshold[rows], self.bits[rows]
        return TagDecisions(self.blocks[: stop - first], Despread(*cells, seen.codes, seen.shifts), *answers)


@dataclass(frozen=True, slots=True)
class TagStatus:
    """One listened address, over about the last second. None where it cannot be measured."""

    address: Address
    present: bool  # it sends ones far more often than false alarms would
    level_db: float | None  # wanted sideband against the direct link, per subcarrier
    timing_error_us: float | None  # positive when its switch is late; needs a switch with harmonics
    frequency_error_hz: float | None  # of its shift; needs two blocks in a frame
    snr_db: float | None = None  # a phase-keyed tag's Es/N0 in a block
    expected_ber: float | None = None  # a phase-keyed tag's, before decoding, judged by its soft values
