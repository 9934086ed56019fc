"""From the bytes of a YAML or JSON file to plain data in which every value is still the text that was typed.

YAML's own typing would turn `0110` into 72 and `off` into false, so the fields do the typing instead.
"""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import yaml

from sdr.base.errors import InputError
from sdr.base.text import decode
from sdr.config.syntax.words import dotted, shown

MAX_BYTES = 2**20
MAX_DEPTH = 16
MAX_VALUES = 100_000  # in a file, with every alias written out
MAX_STORED_VALUES = 1_000_000  # a config that is stored or handed to a process has every key of every tag

KeyPath = tuple[str | int, ...]

NULLS = ("", "~", "null", "Null", "NULL")
_PLAIN_TAGS = {None, "!"} | {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "map", "seq")}
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


@dataclass
class Document:
    name: str
    data: Any
    lines: dict[KeyPath, int] = field(default_factory=dict)


def parse_file(raw: bytes, name: str) -> Document:
    if len(raw) > MAX_BYTES:
        raise InputError(f"{name} is over {MAX_BYTES >> 20} MiB, too large for a config. Give a YAML or JSON file.")
    document = parse(decode(raw, name), name)
    if document.data is None:
        raise InputError(f"{name} is empty, or has only comments. Was it saved? `ofc config` prints one to start from.")
    return document


def parse(text: str, name: str) -> Document:
    try:
        # JSON is nearly YAML, but only a JSON parser takes its tabs and its surrogate pairs.
        data = json.loads(text, object_pairs_hook=_unique, parse_int=str, parse_float=str, parse_constant=str)
        return Document(name, plain_copy(data, name, MAX_VALUES))
    except _DuplicateKey:
        text = text.replace("\t", " ")  # the YAML reader finds its line
    except (json.JSONDecodeError, RecursionError):
        pass
    try:
        document = _YamlReader(text, name).read()
    except yaml.MarkedYAMLError as error:
        raise InputError(_explain_syntax(error, text, name)) from None
    except (yaml.YAMLError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{name} holds characters that are not text. Give YAML or JSON, saved as UTF-8.") from None
    document.data = plain_copy(document.data, name, MAX_VALUES)
    return document


def plain_copy(data: Any, name: str, most_values: int = MAX_STORED_VALUES) -> Any:
    """`data` as new dicts and lists with nothing shared, or an error if that would be too deep or too large."""
    values = characters = 0

    def copy(value: Any, depth: int) -> Any:
        nonlocal values, characters
        values += 1
        characters += len(value) if isinstance(value, str) else 0
        if depth > MAX_DEPTH:
            raise InputError(_too_deep(name))
        if values > most_values or characters > 4 * MAX_BYTES:
            raise InputError(_too_many(name, most_values))
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, Mapping):
            return {str(key): copy(item, depth + 1) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [copy(item, depth + 1) for item in value]
        return value

    return copy(data, 0)


def _too_deep(where: str) -> str:
    return f"{where}: keys and lists are nested over {MAX_DEPTH} deep. `ofc config` prints a config to start from."


def _too_many(where: str, most_values: int = MAX_VALUES) -> str:
    return f"{where}: with aliases written out, it is over {most_values:,} values or 4 MiB of text. Shorten it."


class _DuplicateKey(Exception):
    pass


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        raise _DuplicateKey
    return mapping


def _explain_syntax(error: yaml.MarkedYAMLError, text: str, name: str) -> str:
    line = error.problem_mark.line if error.problem_mark else 0
    near = "".join(text.splitlines()[max(line - 1, 0) : line + 1])
    if "\t" in near:
        remedy = "Indent with spaces, not tabs."
    elif "\N{NO-BREAK SPACE}" in near:
        remedy = "There is a no-break space, as in text copied from a web page: type a plain space in its place."
    elif "```" in near:
        remedy = "Remove the lines of backticks round the config."
    else:
        remedy = "Check the indentation and the brackets, and put quotes round text that holds ':', '#' or ','."
    return f"{name}, line {line + 1}: not valid YAML ({error.problem}). {remedy}"


class _YamlReader:
    def __init__(self, text: str, name: str) -> None:
        self._events: Iterator[Any] = yaml.parse(text, _LOADER)
        self._document = Document(name, None)
        self._anchors: dict[str, Any] = {}
        self._values = 0

    def read(self) -> Document:
        for event in self._events:
            if isinstance(event, yaml.NodeEvent) and (data := self._value(event, ())) is not None:
                if self._document.data is not None:
                    raise InputError(f"{self._at(event)}: a second document starts here. Keep one, without '---'.")
                self._document.data = data
        return self._document

    def _at(self, event: Any) -> str:
        return f"{self._document.name}, line {event.start_mark.line + 1}"

    def _count(self, values: int, event: Any) -> None:
        self._values += values
        if self._values > 2 * MAX_VALUES:  # keys count here too
            raise InputError(_too_many(self._at(event)))

    def _value(self, event: Any, path: KeyPath) -> Any:
        self._count(1, event)
        if len(path) > MAX_DEPTH:
            raise InputError(_too_deep(self._at(event)))
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise InputError(
                    f"{self._at(event)}: no anchor {shown(event.anchor)} ends above. If it is text, quote it."
                )
            return self._anchors[event.anchor]
        if event.tag not in _PLAIN_TAGS:
            raise InputError(
                f"{self._at(event)}: YAML tags such as {shown(event.tag)} are not read. If it is text, quote it."
            )
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = None if event.value in NULLS and not event.style and not event.tag else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._list(path)
        else:
            value = self._mapping(path)
        if event.anchor:
            self._anchors[event.anchor] = value
        return value

    def _list(self, path: KeyPath) -> list[Any]:
        items: list[Any] = []
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            self._document.lines[*path, len(items)] = event.start_mark.line + 1
            items.append(self._value(event, (*path, len(items))))
        return items

    def _mapping(self, path: KeyPath) -> dict[str, Any]:
        own: dict[str, Any] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            key = self._value(event, (*path, "?"))
            if not isinstance(key, str):
                raise InputError(f"{self._at(event)}: a key must be a name, not {shown(key)}. Check the brackets.")
            if key in own:
                first = self._document.lines[*path, key]
                raise InputError(
                    f"{self._at(event)}: {dotted((*path, key))} is given twice, first on line {first}. Remove one."
                )
            self._document.lines[*path, key] = event.start_mark.line + 1
            own[key] = self._value(next(self._events), (*path, key))
        bases = own.pop("<<", [])
        for base in bases if isinstance(bases, list) else [bases]:
            if not isinstance(base, dict):
                raise InputError(f"{self._at(event)}: '<<' merges a group of keys, not {shown(base)}.")
            self._count(len(base), event)
            for key, value in base.items():
                own.setdefault(key, value)
        return own
