"""Wording for messages about a config."""

import re
from collections.abc import Iterable, Mapping
from difflib import SequenceMatcher

_SHOWN_CHARACTERS = 60


def shown(value: object) -> str:
    """A user's value for a message: short, and with no control characters."""
    if value is None:
        return "empty"
    if isinstance(value, Mapping):
        return "a group of keys"
    if isinstance(value, list | tuple):
        return "a list"
    if isinstance(value, int) and abs(value) > 10**_SHOWN_CHARACTERS:
        return "a huge number"
    text = repr(value)
    return text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "..."


def nearest(word: str, valid: Iterable[str]) -> str:
    """The valid word that looks most like `word`.

    >>> nearest("SNR", ["ppm", "snr_db", "gain_db"])
    'snr_db'
    """
    word = word[:_SHOWN_CHARACTERS].lower()
    return max(valid, key=lambda name: SequenceMatcher(None, word, name).ratio() + 0.5 * name.startswith(word))


def dotted(path: Iterable[str | int]) -> str:
    """A key as `--set` takes it. A part that is not a plain name is quoted.

    >>> dotted(["tags", 0, "level db"])
    "tags.0.'level db'"
    """
    parts = [str(part) for part in path]
    return ".".join(part if re.fullmatch(r"[\w*-]{1,60}", part) else shown(part) for part in parts)
