"""Wording for messages about a config."""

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
