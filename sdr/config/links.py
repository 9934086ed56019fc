"""The `links` section: where processes that are started one by one find each other."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from sdr.config.fields import KeyProblem, Section, Text
from sdr.config.words import shown

_ADDRESS = re.compile(r"(?:tcp://)?([A-Za-z0-9][A-Za-z0-9.-]{0,252}|\*):([0-9]{1,5})")


def check_address(address: str) -> str:
    """
    >>> check_address("localhost:5601")
    'tcp://127.0.0.1:5601'
    """
    match = _ADDRESS.fullmatch(address.strip())
    if not match or not 1 <= int(match[2]) <= 65535:
        raise ValueError(f"must be tcp://HOST:PORT, such as tcp://127.0.0.1:5601, not {shown(address)}")
    host = match[1].lower()
    return f"tcp://{'127.0.0.1' if host == 'localhost' else host}:{int(match[2])}"


Address = Annotated[Text, AfterValidator(check_address)]


class Links(Section):
    tx: Address = Field(default="tcp://127.0.0.1:5601", description="Where tx listens.")
    bd: Address = Field(default="tcp://127.0.0.1:5602", description="Where bd listens.")
    rx: Address = Field(default="tcp://127.0.0.1:5603", description="Where rx listens.")

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        owners: dict[str, str] = {}
        for key, address in self:
            if isinstance(address, str) and owners.setdefault(address, key) != key:
                raise KeyProblem(key, f"is also the address of links.{owners[address]}; give it another port")
        return self
