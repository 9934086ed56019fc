"""The commented config of `ofc config` and the tables of docs/config.md, both made from the keys' descriptions.

`python -m sdr.config.reference docs/config.md` brings the page up to date.
"""

import re
import sys
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from pydantic.fields import FieldInfo

from sdr.config.model import Config
from sdr.config.syntax.document import NULLS
from sdr.config.syntax.fields import Section
from sdr.config.syntax.schema import bounds_of, default_of, is_list, section_of

MARKER = "<!-- The tables below are generated: python -m sdr.config.reference docs/config.md -->\n"
_COMMENT_COLUMN = 34
_WIDTH = 120


def commented_yaml(config: Config) -> str:
    """Every key of `config` with its description. It loads back to an equal config, and takes changes as that does."""
    return "\n".join(_group_lines(config, "")) + "\n"


def _group_lines(section: Section, indent: str) -> Iterator[str]:
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        implied = name not in section.model_fields_set
        if name == "fading" and implied:
            value = None
        items = value if isinstance(value, tuple) and value and isinstance(value[0], Section) else ()
        if section_of(field) and not indent:
            yield ""
        if name == "tags" and implied:
            yield from _commented("# tags:", field)
        elif isinstance(value, Section):
            yield from _commented(f"{indent}{name}:", field)
            yield from _group_lines(value, indent + "  ")
        elif items:  # the first in full; the others by what they change
            yield from _commented(f"{indent}{name}:", field)
            first, *rest = _group_lines(items[0], indent + "    ")
            yield from (f"{indent}  - {first.lstrip()}", *rest)
            yield from (f"{indent}  - {_inline(item)}" for item in items[1:])
        else:
            yield from _commented(f"{indent}{name}: {_inline(value)}", field)


def _commented(line: str, field: FieldInfo) -> Iterator[str]:
    first, *rest = textwrap.wrap(field.description or "", _WIDTH - _COMMENT_COLUMN - 2) or [""]
    yield f"{line:<{_COMMENT_COLUMN - 1}} # {first}"
    yield from (f"{'':<{_COMMENT_COLUMN}}# {more}" for more in rest)


def _inline(value: Any) -> str:
    if isinstance(value, Section):
        defaults = {name: field.default for name, field in type(value).model_fields.items()}
        if getattr(value, "id", None):  # which changes this key's default
            del defaults["modulation"]
        value = {name: item for name, item in value if name not in defaults or item != defaults[name]}
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name}: {_inline(item)}" for name, item in value.items()) + "}"
    if isinstance(value, tuple | list):
        return "[" + ", ".join(_inline(item) for item in value) + "]"
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, float):
        return _number(value)
    if isinstance(value, str) and not _is_plain_word(value):
        return yaml.safe_dump(value, default_style='"', allow_unicode=value.isprintable(), width=2**20).strip()
    return str(value)


def _is_plain_word(text: str) -> bool:
    """Whether any YAML reader, ours or a user's, takes it unquoted as this text."""
    return (
        bool(re.fullmatch(r"\w[\w-]*", text, re.ASCII))
        and text not in NULLS
        and yaml.resolver.Resolver().resolve(yaml.ScalarNode, text, (True, False)).endswith(":str")
    )


def _number(value: float) -> str:
    """
    >>> _number(2.45e9), _number(15e3), _number(-25.0), _number(0.001)
    ('2.45e9', '15000', '-25', '0.001')
    """
    for exponent in (9, 6):
        if (
            abs(value) >= 10**exponent
            and float(short := f"{value / 10**exponent:.6f}".rstrip("0").rstrip(".") + f"e{exponent}") == value
        ):
            return short
    return repr(value).removesuffix(".0")


def reference_tables() -> str:
    return "".join(_tables(Config, "Top level", set(), {}))


def _tables(
    section: type[Section], title: str, done: set[type[Section]], rows_shown: dict[str, str], prefix: str = ""
) -> Iterator[str]:
    """`rows_shown` gives the title under which each row stands, so that a key that sections share is described once."""
    fields, rows, shared = section.model_fields, [], defaultdict(list)
    for name, field in fields.items():
        default = "required" if field.is_required() else "" if section_of(field) else f"`{_inline(default_of(field))}`"
        meaning = (field.description or "").replace("|", "\\|")
        row = f"| `{name}` | {default} | {_range(field)} | {meaning} |\n"
        if rows_shown.setdefault(row, title) == title:
            rows.append(row)
        else:
            shared[rows_shown[row]].append(f"`{name}`")
    yield f"\n### {title}\n"
    if rows:
        yield "\n| Key | Default | Range | Meaning |\n| --- | --- | --- | --- |\n" + "".join(rows)
    for first, names in shared.items():
        yield "\n" + textwrap.fill(f"As in {first}: {', '.join(names)}.", _WIDTH) + "\n"
    for field in fields.values():
        if (inner := section_of(field)) and inner not in done:
            done.add(inner)
            keys = [prefix + name + ".N" * is_list(same) for name, same in fields.items() if section_of(same) is inner]
            yield from _tables(inner, ", ".join(f"`{key}`" for key in keys), done, rows_shown, keys[0] + ".")


def _range(field: FieldInfo) -> str:
    bounds = {name: _number(float(value)) if value < 2**63 else "2^64" for name, value in bounds_of(field).items()}
    if bounds.keys() == {"ge", "le"}:
        return f"{bounds['ge']} to {bounds['le']}"
    words = {"ge": "from", "gt": "above", "le": "up to", "lt": "below"}
    return ", ".join(f"{word} {bounds[name]}" for name, word in words.items() if name in bounds)


def updated_page(page: str) -> str:
    return page.partition(MARKER)[0] + MARKER + reference_tables()


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(updated_page(path.read_text(encoding="utf-8")), encoding="utf-8")
