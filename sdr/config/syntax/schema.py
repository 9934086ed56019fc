"""What the models say about their keys, for `--set`, the error messages and the reference."""

from collections.abc import Iterator
from typing import Any, get_args, get_origin

from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from sdr.config.syntax.fields import Section, Text


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from _parts(argument)


def section_of(field: FieldInfo) -> type[Section] | None:
    """The section that a field holds, alone or in a list."""
    classes = (part for part in _parts(field.annotation) if isinstance(part, type) and not get_origin(part))
    return next((part for part in classes if issubclass(part, Section)), None)


def is_list(field: FieldInfo) -> bool:
    return any(get_origin(part) in (tuple, list) for part in _parts(field.annotation))


def is_text(field: FieldInfo) -> bool:
    marker = get_args(Text)[1]
    return not is_list(field) and any(part is marker for part in (*field.metadata, *_parts(field.annotation)))


def default_of(field: FieldInfo) -> Any:
    """A field's default as plain data; None if it has none."""
    return None if field.is_required() else to_jsonable_python(field.get_default(call_default_factory=True))


def all_keys(section: type[Section], prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Every dotted key under `section`, groups before their members. N stands for a place in a list."""
    for name, field in section.model_fields.items():
        yield prefix + name, field
        if inner := section_of(field):
            yield from all_keys(inner, f"{prefix}{name}.{'N.' if is_list(field) else ''}")


def bounds_of(field: FieldInfo) -> dict[str, float]:
    """The limits of a field's numbers, under pydantic's names: ge, gt, le and lt."""
    fields = [field, *(part for part in _parts(field.annotation) if isinstance(part, FieldInfo))]
    limits = [limit for each in fields for limit in each.metadata]
    return {name: getattr(limit, name) for limit in limits for name in ("ge", "gt", "le", "lt") if hasattr(limit, name)}
