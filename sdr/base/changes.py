"""The control messages that change a setting while a link runs."""

from dataclasses import dataclass

from dsp.waveform.address import Address
from dsp.waveform.tag.packet import MAX_MESSAGE_BYTES
from sdr.base.control import ControlMessage
from sdr.base.errors import InputError

LIMITS = {"snr_db": (-50.0, 200.0), "ppm": (-1000.0, 1000.0), "level_db": (-200.0, 20.0), "pfa": (1e-12, 0.5)}
_OF_A_TAG = ("level_db", "message")
_EMULATED = ("snr_db", "ppm", *_OF_A_TAG)


@dataclass(frozen=True)
class SetPfa(ControlMessage):
    """A new false-alarm target for the receiver's detector."""

    recipient = "rx"
    pfa: float

    def __post_init__(self) -> None:
        _check_limits("pfa", self.pfa)

    def __str__(self) -> str:
        return f"pfa = {self.pfa:g}"


@dataclass(frozen=True)
class Change(ControlMessage):
    """A new value for the emulator's `snr_db` or `ppm`, or for the `level_db` or `message` of one tag.

    A tag is named by its `code` and `shift`, or by its `id`.
    """

    recipient = "bd"
    name: str
    value: float | str
    code: int | None = None
    shift: int = 1
    id: str | None = None

    def __post_init__(self) -> None:
        if self.name not in _EMULATED:
            raise InputError(f"{self.name!r} cannot change while the link runs. Choose from {', '.join(_EMULATED)}.")
        if self.name == "message":
            _check_message(self.value)
        else:
            _check_limits(self.name, self.value)
        one_tag = isinstance(self.code, int) if self.id is None else isinstance(self.id, str) and self.code is None
        if not (one_tag if self.name in _OF_A_TAG else self.code is None and self.id is None):
            raise InputError("A change of level_db or message needs a tag's code or id, and no other change takes one.")
        if type(self.shift) is not int or self.shift % 2 == 0 or (self.code is None and self.shift != 1):
            raise InputError(f"A change's shift is an odd number, and goes with a tag's code. It is {self.shift!r}.")

    @property
    def address(self) -> Address | None:
        return None if self.code is None else Address(self.code, self.shift)

    def __str__(self) -> str:
        value = repr(self.value) if isinstance(self.value, str) else f"{self.value:zg}"
        tag = f" for code {self.address.name}" if self.address else f" for id {self.id}" if self.id else ""
        return f"{self.name} = {value}{tag}"


def _check_message(value: object) -> None:
    if not isinstance(value, str) or not 1 <= len(value.encode(errors="replace")) <= MAX_MESSAGE_BYTES:
        raise InputError(f"A message must be text of 1 to {MAX_MESSAGE_BYTES} bytes of UTF-8.")


def _check_limits(name: str, value: object) -> None:
    low, high = LIMITS[name]
    if not isinstance(value, int | float) or not low <= value <= high:
        raise InputError(f"{name} must be from {low:g} to {high:g}, not {value!r}.")
