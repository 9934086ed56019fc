"""The `links` and `gnuradio` sections: how the processes find each other, and a flowgraph."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from sdr.config.syntax.fields import Flag, Hertz, KeyProblem, Section, Text, one_of
from sdr.config.syntax.words import shown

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
    tx: Address = Field(default="tcp://127.0.0.1:5601", description="Where tx listens, and bd connects.")
    bd: Address = Field(default="tcp://127.0.0.1:5602", description="Where bd listens, and rx connects.")

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if self.tx == self.bd:
            raise KeyProblem("bd", "is also the address of links.tx; give it another port")
        return self


class GnuRadio(Section):
    to_socket: Annotated[str, one_of("push", "pub")] = Field(
        default="push", description="For --to-gnuradio: push feeds a ZMQ PULL Source, and pub a ZMQ SUB Source."
    )
    from_socket: Annotated[str, one_of("pull", "sub")] = Field(
        default="pull", description="For --from-gnuradio: pull reads a ZMQ PUSH Sink, and sub a ZMQ PUB Sink."
    )
    key: Text | None = Field(default=None, description="The Filter Key of the SUB Source and the PUB Sink.")
    pass_tags: Flag = Field(default=False, description="The source block's Pass Tags. A sink's is found out.")
    rx_rate: Hertz | None = Field(
        default=None, ge=1e3, le=1e9, description="The sample rate of the flowgraph's sink, if not the waveform's."
    )
    rx_offset: Hertz = Field(default=0.0, description="Where the signal lies in those samples, from their centre.")
