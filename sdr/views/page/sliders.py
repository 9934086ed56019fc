"""The live page's sliders. They stand where bd says that its scene is, whatever rx's config has."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from sdr.base.changes import LIMITS, Change, SetPfa
from sdr.base.errors import InputError
from sdr.base.summary import Summary
from sdr.base.tag_summary import TagSummary, address_of, name_of
from sdr.views.numbers import short_name

# Label, unit, low, high and step. For `pfa` these are exponents of ten, like its position.
_USUAL: dict[str, tuple[str, str, float, float, float]] = {
    "snr_db": ("Thermal SNR", "dB", -10, 60, 1),
    "ppm": ("Crystal error", "ppm", -60, 60, 1),
    "pfa": ("False alarms", "", -6, -1, 0.25),
    "level_db": ("Tag", "dB", -70, -5, 1),
}
_NOTABLE_GAP_DB = 3.0
_MOST_MOVES_UNDER_WAY = 100  # 10 s of dragging


@dataclass
class Slider:
    """A `position` of None is no noise, or no echo."""

    name: str
    position: float | None = None
    tag: TagSummary | None = None

    def __post_init__(self) -> None:
        self._label, self._unit, self.low, self.high, self.step = _USUAL[self.name]
        self._reported: float | None = math.nan
        self._unreported: deque[float] = deque(maxlen=_MOST_MOVES_UNDER_WAY)
        self.follow(self.position)

    @property
    def text(self) -> str:
        if self.position is None:
            return "no noise" if self.name == "snr_db" else "no echo"
        return f"{10**self.position:.2g}" if self.name == "pfa" else f"{round(self.position, 1):zg} {self._unit}"

    def follow(self, reported: float | None) -> None:
        """Reports lag behind the moves. So only a new value counts, and none that a drag has since left behind."""
        if reported == self._reported:
            return
        self._reported = reported
        while self._unreported:
            if self._unreported.popleft() == reported and self._unreported:
                return
        self.position = reported
        if reported is not None:  # widen the range to hold it, as far as a change may go
            least, most = map(math.log10, LIMITS["pfa"]) if self.name == "pfa" else LIMITS[self.name]
            self.low = max(min(self.low, math.floor(reported)), least)
            self.high = min(max(self.high, math.ceil(reported)), most)

    def move(self, position: Any) -> Change | SetPfa:
        if isinstance(position, bool) or not isinstance(position, int | float) or not self.low <= position <= self.high:
            raise InputError(f"The position of {self.name} must be a number from {self.low:g} to {self.high:g}.")
        self.position = position
        self._unreported.append(position)
        if self.name == "pfa":
            return SetPfa(float(f"{10**position:.2g}"))
        if self.tag and self.tag.get("id"):
            return Change(self.name, position, id=self.tag["id"])
        return Change(self.name, position, *(address_of(self.tag) if self.tag else ()))

    def fields(self) -> dict[str, Any]:
        """For sdr/views/static/controls.js."""
        label = f"{self._label} {short_name(name_of(self.tag))}" if self.tag else self._label
        value = self.position if self.position is not None else self.high if self.name == "snr_db" else self.low
        return {"label": label, "min": self.low, "max": self.high, "step": self.step, "value": value, "text": self.text}


class Sliders(dict[str, Slider]):
    """By their keys. The false-alarm target is the receiver's own, and the rest exist for what bd emulates."""

    def __init__(self, pfa: float) -> None:
        super().__init__(pfa=Slider("pfa", math.log10(pfa)))

    def follow(self, summary: Summary) -> None:
        scene = summary.get("reports", {}).get("bd", {}).get("settings")
        for name in ("snr_db", "ppm"):
            self._follow(name, name, scene)
        for tag in summary["tags"]:
            self._follow(f"level_db-{name_of(tag)}", "level_db", tag.get("emulator"), tag)

    def shown(self, tags: Iterable[str]) -> dict[str, dict[str, Any]]:
        """The link's, and those of these tags."""
        keys = ["snr_db", "ppm", "pfa", *(f"level_db-{name}" for name in tags)]
        return {key: self[key].fields() for key in keys if key in self}

    def remark(self, summary: Summary | None) -> str:
        """Why the SNR that is measured is not the slider's."""
        measured_db = summary["recent"]["snr_db"] if summary and "recent" in summary else None
        if measured_db is None or "snr_db" not in self:
            return ""
        if (set_db := self["snr_db"].position) is not None and set_db - measured_db < _NOTABLE_GAP_DB:
            return ""
        return f"The SNR measures {measured_db:z.0f} dB, as it also counts fading and the radios' distortion."

    def _follow(self, key: str, name: str, report: object, tag: TagSummary | None = None) -> None:
        """A report comes over a link, perhaps from another version."""
        if isinstance(report, dict) and isinstance(value := report.get(name, ""), int | float | None):
            if key not in self:
                self[key] = Slider(name, value, tag)
            self[key].follow(value)
