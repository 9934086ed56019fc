"""Settings that may change while a link runs."""

from dataclasses import dataclass

from dsp.waveform.address import Address
from sdr.base.errors import InputError

LIMITS = {"snr_db": (-50.0, 200.0), "ppm": (-1000.0, 1000.0), "level_db": (-200.0, 20.0), "pfa": (1e-12, 0.5)}


@dataclass(frozen=True)
class Change:
    """A new value for the receiver's `pfa`, or for the emulator's `snr_db`, `ppm` or `level_db` of one tag."""

    name: str
    value: float
    code: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name not in LIMITS:
            raise InputError(f"{self.name!r} cannot change while the link runs. Choose from {', '.join(LIMITS)}.")
        low, high = LIMITS[self.name]
        if not isinstance(self.value, int | float) or not low <= self.value <= high:
            raise InputError(f"{self.name} must be from {low:g} to {high:g}, not {self.value!r}.")
        if (self.name == "level_db") != isinstance(self.code, int):
            raise InputError("A change of level_db needs a tag's code, and no other change takes one.")

    @property
    def address(self) -> Address | None:
        """The fields are the link's message, which names a tag by its code."""
        return None if self.code is None else Address(self.code)

    def __str__(self) -> str:
        return f"{self.name} = {self.value:g}" + ("" if self.address is None else f" for code {self.address.name}")
