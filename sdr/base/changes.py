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
    shift: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name not in LIMITS:
            raise InputError(f"{self.name!r} cannot change while the link runs. Choose from {', '.join(LIMITS)}.")
        low, high = LIMITS[self.name]
        if not isinstance(self.value, int | float) or not low <= self.value <= high:
            raise InputError(f"{self.name} must be from {low:g} to {high:g}, not {self.value!r}.")
        if (self.name == "level_db") != isinstance(self.code, int):
            raise InputError("A change of level_db needs a tag's code, and no other change takes one.")
        if type(self.shift) is not int or self.shift % 2 == 0 or (self.code is None and self.shift != 1):
            raise InputError(f"A change's shift is an odd number, and goes with a tag's code. It is {self.shift!r}.")

    @property
    def address(self) -> Address | None:
        return None if self.code is None else Address(self.code, self.shift)

    def __str__(self) -> str:
        return f"{self.name} = {self.value:zg}" + ("" if self.address is None else f" for code {self.address.name}")
