"""What the reader asks of the transmitter. Any of it may come late, or be lost."""

from typing import Any, NamedTuple

from dsp.waveform.access.downlink import Command, Grant, Page
from dsp.waveform.address import Address


class Orders(NamedTuple):
    page: Page
    acks: tuple[int, ...] = ()
    grants: tuple[Grant, ...] = ()
    commands: tuple[Command, ...] = ()

    def to_json(self) -> dict[str, Any]:
        return {
            "page": self.page._asdict() | {"shifts": list(self.page.shifts)},
            "acks": list(self.acks),
            "grants": [[handle, *address, frames] for handle, address, frames in self.grants],
            "commands": [[handle, sequence, text.hex()] for handle, sequence, text in self.commands],
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Orders":
        return cls(
            Page(**fields["page"] | {"shifts": tuple(fields["page"]["shifts"])}),
            tuple(fields["acks"]),
            tuple(Grant(handle, Address(code, shift), frames) for handle, code, shift, frames in fields["grants"]),
            tuple(Command(handle, sequence, bytes.fromhex(text)) for handle, sequence, text in fields["commands"]),
        )
