"""The arguments of `Stream.change`, as control messages."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from sdr.base.changes import Change, SetPfa
from sdr.base.errors import InputError
from sdr.config import Config


def changes_for(config: Config, tag: int | str | None, settings: Mapping[str, Any]) -> list[Change | SetPfa]:
    if not settings:
        raise InputError("change needs a setting, as in change(1, level_db=-40).")
    which = {} if tag is None else _emulated_tag(config, str(tag).lower())
    values = {name: float(value) if isinstance(value, Real) else value for name, value in settings.items()}
    if config.topology.uses_radios and values.keys() & {"snr_db", "ppm"}:
        raise InputError("snr_db and ppm belong to loopback's emulated radios, and this link has radios of its own.")
    return [
        SetPfa(value) if name == "pfa" and not which else Change(name, value, **which) for name, value in values.items()
    ]


def _emulated_tag(config: Config, name: str) -> dict[str, Any]:
    """A code alone names a tag of any shift, if no other shares it."""
    tags = config.emulated_tags
    found = [tag for tag in tags if name == (tag.id if tag.code is None else tag.address.name)]
    found = found or [tag for tag in tags if name in (tag.id, str(tag.code))]
    if len(found) != 1:
        raise InputError(
            f"{len(found) or 'No'} emulated tags go by {name[:32]!r}. Give a code, an ID, or a name like 5@-3."
        )
    (tag,) = found
    return {"id": tag.id} if tag.code is None else {"code": tag.code, "shift": tag.address.shift}
