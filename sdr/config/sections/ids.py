"""A tag's ID as people write it, and the IDs of a crowd."""

import re
from typing import Annotated

import numpy as np
from pydantic import AfterValidator

from sdr.config.syntax.fields import Text
from sdr.config.syntax.words import shown

MAX_ID_DIGITS = 24
RANDOM = "random"


def parse_id(text: str) -> str:
    """Lower-case hex digits, as many as were written.

    >>> parse_id("0xC0FFEE01"), parse_id("00 1a:2b-3")
    ('c0ffee01', '001a2b3')
    """
    digits = re.sub(r"^0x|(?<=\w)[-:\s_](?=\w)", "", text.strip().lower())
    if not re.fullmatch(f"[0-9a-f]{{1,{MAX_ID_DIGITS}}}", digits):
        raise ValueError(f"must be 1 to {MAX_ID_DIGITS} hex digits, such as c0ffee01, not {shown(text)}")
    return digits


def _id_or_random(text: str) -> str:
    return RANDOM if text.strip().lower() == RANDOM else parse_id(text)


TagId = Annotated[Text, AfterValidator(parse_id)]
CrowdId = Annotated[Text, AfterValidator(_id_or_random)]


def crowd_ids(first: str, count: int, rng: np.random.Generator) -> list[str]:
    """Random ones, or serial numbers. A larger crowd begins with the IDs of a smaller one.

    >>> crowd_ids("00fe", 3, np.random.default_rng(1))
    ['00fe', '00ff', '0100']
    """
    if first == RANDOM:
        return [rng.bytes(MAX_ID_DIGITS // 2).hex() for _ in range(count)]
    return [f"{int(first, 16) + step:0{len(first)}x}" for step in range(count)]
