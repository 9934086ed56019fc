"""A tag's ID as people write it, and the IDs of a crowd."""

from typing import Annotated

import numpy as np
from pydantic import AfterValidator

from dsp.waveform.access.ids import ID_BYTES, MAX_ID_DIGITS, parse_id
from sdr.config.syntax.fields import Text
from sdr.config.syntax.words import shown

RANDOM = "random"


def _id(text: str) -> str:
    try:
        return parse_id(text)
    except ValueError:
        raise ValueError(f"must be 1 to {MAX_ID_DIGITS} hex digits, such as c0ffee01, not {shown(text)}") from None


def _id_or_random(text: str) -> str:
    return RANDOM if text.strip().lower() == RANDOM else _id(text)


TagId = Annotated[Text, AfterValidator(_id)]
CrowdId = Annotated[Text, AfterValidator(_id_or_random)]


def crowd_ids(first: str, count: int, rng: np.random.Generator) -> list[str]:
    """Random ones, or serial numbers. A larger crowd begins with the IDs of a smaller one.

    >>> crowd_ids("00fe", 3, np.random.default_rng(1))
    ['00fe', '00ff', '0100']
    """
    if first == RANDOM:
        return [rng.bytes(ID_BYTES).hex() for _ in range(count)]
    return [f"{int(first, 16) + step:0{len(first)}x}" for step in range(count)]
