"""From one frame's nulls and decided data to its tags' symbols."""

from collections.abc import Sequence

import numpy as np

from dsp.compiled.kernel import Flags
from dsp.receiver.primary.equaliser import Equalised
from dsp.receiver.tags.coherent.mixed import MixedTags
from dsp.receiver.tags.detection import detect
from dsp.receiver.tags.detectors import Detector
from dsp.receiver.tags.on_off import Incident, OnOffStages
from dsp.receiver.tags.results import TagDecisions, TagStatus
from dsp.waveform.address import TAG_BITS_PER_SYMBOL, Address
from dsp.waveform.numerology import Waveform


class TagDecoder:
    """Runs the paper's stages alone if all the tags are the paper's: on/off, and one subcarrier above the data.

    Args:
        detector: for the on/off tags.
        modulations: one for each address, or none if all are on/off.
    """

    def __init__(
        self,
        waveform: Waveform,
        addresses: Sequence[Address],
        detector: Detector,
        cancel_harmonics: bool,
        modulations: Sequence[str] = (),
    ) -> None:
        codes = np.array([address.code for address in addresses], np.int64)
        if not all(0 <= code < waveform.code_length for code in codes):
            raise ValueError(f"codes must be from 0 to {waveform.code_length - 1}, not {codes.tolist()}")
        kinds = list(modulations) or ["ook"] * len(addresses)
        if len(kinds) != len(addresses) or not TAG_BITS_PER_SYMBOL.keys() >= set(kinds):
            raise ValueError(f"each address needs a modulation from {', '.join(TAG_BITS_PER_SYMBOL)}, not {kinds}")
        self._tags: _PaperTags | MixedTags
        if set(kinds) <= {"ook"} and all(address.shift == 1 for address in addresses):
            self._tags = _PaperTags(OnOffStages(waveform, codes, detector, cancel_harmonics), detector)
        else:
            self._tags = MixedTags(waveform, addresses, kinds, detector, cancel_harmonics)
        self.census = self._tags.census

    def decide(self, frame_number: int, equalised: Equalised, noise: float, trusted: Flags) -> TagDecisions:
        """`noise` is the power on a subcarrier with no tag sending."""
        return self._tags.decide(frame_number, equalised, noise, trusted)

    def status(self) -> list[TagStatus]:
        return self._tags.status()


class _PaperTags:
    def __init__(self, stages: OnOffStages, detector: Detector) -> None:
        self._stages, self._detector = stages, detector
        self.census, self.status = stages.census, stages.status

    def decide(self, frame_number: int, equalised: Equalised, noise: float, trusted: Flags) -> TagDecisions:
        incident = Incident(equalised.decided, equalised.channels)
        decisions = detect(self._detector, *self._stages.observe(equalised.nulls, incident, noise, trusted))
        self._stages.monitor.update(frame_number, decisions, equalised.nulls, equalised.decided)
        return decisions
