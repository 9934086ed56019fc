"""What the user typed under "plot codes"."""

import re
from collections.abc import Sequence

from dsp.waveform.address import Address
from sdr.views.drawing.panels import TAG_LAYERS

_NAME = re.compile(r"([0-9]{1,9})(?:@([-+]?[0-9]{1,9}))?")
_MOST_REASONS = 3


def choose(typed: str, listened: Sequence[Address]) -> tuple[list[Address], str]:
    """The tags to plot, and why any other word of `typed` is left out."""
    named: dict[Address, None] = {}
    reasons = []
    for word in dict.fromkeys(re.findall(r"[^\s,;]+", typed)):
        if not (found := _NAME.fullmatch(word)):
            reasons.append(f"{word[:20]} is no code: write 5, or 5@-3 with a shift.")
        elif (address := Address(int(found[1]), int(found[2] or 1))) in listened:
            named[address] = None
        else:
            alike = [other.name for other in listened if other.code == address.code][: len(TAG_LAYERS)]
            reasons.append(f"{word} is not listened to" + (f"; try {' or '.join(alike)}." if alike else "."))
    chosen, excess = list(named)[: len(TAG_LAYERS)], list(named)[len(TAG_LAYERS) :]
    if excess:
        reasons.insert(0, f"The plot holds {len(TAG_LAYERS)} tags, so it stops before {excess[0].name}.")
    return chosen, " ".join(reasons[:_MOST_REASONS])
