"""The parts that every section of a config is made of: numbers with units, choices, text, and the base model."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from numbers import Integral, Real
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, model_validator

from sdr.config.syntax.words import nearest, shown

_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(.*)", re.ASCII | re.DOTALL)
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class KeyProblem(ValueError):
    """Raise it in a section's validator to blame one key, dotted from that section."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


class Section(BaseModel):
    """A frozen group of keys. Give each field a `description`: the reference and `ofc config` are made of them.

    The YAML reader hands every value over as the text that was typed, so use the field types of this module.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    # Groups of keys of which only one may be given. `--set` on one of them drops the others that the file gave.
    ALTERNATIVES: ClassVar[tuple[tuple[str, ...], ...]] = ()

    @classmethod
    def rivals_of(cls, key: str) -> list[str]:
        return [other for group in cls.ALTERNATIVES if key in group for other in group if other != key]

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if given is None:  # a section's name with nothing under it
            return {}
        if isinstance(given, Mapping):
            for key in given:
                if key not in cls.model_fields:
                    raise UnknownKey(str(key), list(cls.model_fields))
        return given

    @model_validator(mode="after")
    def _one_alternative(self) -> Self:
        for group in self.ALTERNATIVES:
            given = [key for key in group if getattr(self, key) is not None]
            if len(given) > 1:
                raise KeyProblem(given[1], f"cannot be given together with {given[0]}; remove one")
        return self


class UnknownKey(KeyProblem):
    def __init__(self, key: str, valid: list[str]) -> None:
        super().__init__(key, f"unknown key; the nearest valid one is {nearest(key, valid)}")
        self.valid = valid


def parse_number(value: object, units: Mapping[str, int] | None = None) -> float:
    """A finite number, from itself or from text. `units` maps each allowed suffix to its power of ten.

    >>> parse_number("2.45 GHz", HERTZ_UNITS), parse_number("1e-3")
    (2450000000.0, 0.001)
    """
    units = units or {}
    number = math.nan
    if isinstance(value, str):
        text = " ".join(value.replace("\N{MINUS SIGN}", "-").split())
        if match := _NUMBER.fullmatch(re.sub(r"(?<=\d)_(?=\d)", "", text)):
            digits, unit = match.groups()
            powers = {"": 0} | {_fold(name): power for name, power in units.items()}
            if _fold(unit) in powers:
                number = float(Decimal(digits).scaleb(powers[_fold(unit)]))
            elif unit.startswith(","):
                raise ValueError(f"must be one number, with a point for decimals and no comma, not {shown(value)}")
    elif isinstance(value, Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            number = float(value)
    if not math.isfinite(number):
        hint = f", bare or in {', '.join(units)}" if units else ""
        raise ValueError(f"must be a finite number{hint}, not {shown(value)}")
    return number


def _fold(unit: str) -> str:
    return unit.lower().replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")


def parse_integer(value: object) -> int:
    """A whole number. A leading zero does not make it octal."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    if isinstance(value, str) and re.fullmatch(r"[-+]?[0-9]{1,40}", value.strip()):
        return int(value)
    try:
        number = parse_number(value)
    except ValueError:
        number = math.nan
    if not number.is_integer():
        raise ValueError(f"must be a whole number, not {shown(value)}")
    return int(number)


def _parse_flag(value: object) -> bool:
    if isinstance(value, bool):
        return value
    if isinstance(value, str) and value.strip().lower() in _FLAGS:
        return _FLAGS[value.strip().lower()]
    raise ValueError(f"must be true or false, not {shown(value)}")


def _parse_text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f"must be text, not {shown(value)}; put it in quotes")
    try:
        value.encode()
    except UnicodeEncodeError:
        raise ValueError("is not valid Unicode text") from None
    return str(value)


def quantity(units: Mapping[str, int]) -> BeforeValidator:
    """For `Annotated[float, quantity({"V": 0, "mV": -3})]`."""
    return BeforeValidator(lambda value: parse_number(value, units))


def one_of(*names: str) -> BeforeValidator:
    """For `Annotated[str, one_of("qpsk", "16qam")]`. Case, spaces, hyphens and underscores do not matter."""

    def plain(text: str) -> str:
        return re.sub(r"[-_/\s]", "", text).lower()

    def choose(value: object) -> str:
        for name in names:
            if isinstance(value, str) and plain(value) == plain(name):
                return name
        raise ValueError(f"must be one of {', '.join(names)}, not {shown(value)}")

    return BeforeValidator(choose)


def _off_is_none(value: object) -> object:
    return None if isinstance(value, str) and value.strip().lower() in ("off", "none") else value


OR_OFF = BeforeValidator(_off_is_none)  # for `Annotated[Decibels | None, OR_OFF]`

HERTZ_UNITS = {"Hz": 0, "kHz": 3, "MHz": 6, "GHz": 9}
METRE_UNITS = {"m": 0, "cm": -2, "km": 3}

Integer = Annotated[int, BeforeValidator(parse_integer)]
Flag = Annotated[bool, BeforeValidator(_parse_flag)]
Text = Annotated[str, BeforeValidator(_parse_text)]
Number = Annotated[float, quantity({})]
Fraction = Annotated[float, quantity({"%": -2})]
Hertz = Annotated[float, quantity(HERTZ_UNITS)]
HertzPerSecond = Annotated[float, quantity({"Hz/s": 0, "kHz/s": 3})]
Decibels = Annotated[float, quantity({"dB": 0, "dBc": 0})]
Dbm = Annotated[float, quantity({"dBm": 0})]
Ppm = Annotated[float, quantity({"ppm": 0, "ppb": -3})]
Degrees = Annotated[float, quantity({"deg": 0, "\N{DEGREE SIGN}": 0})]
Seconds = Annotated[float, quantity({"s": 0, "ms": -3, "us": -6, "ns": -9})]
Microseconds = Annotated[float, quantity({"us": 0, "ns": -3, "ms": 3})]
Metres = Annotated[float, quantity(METRE_UNITS)]
