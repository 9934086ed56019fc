"""Finds the samples among a file's variables, and the rate and the carrier beside them."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum, auto

from sdr.base.errors import InputError
from sdr.capture.arrays.axes import MAX_RECEIVERS, array_capture
from sdr.capture.arrays.variable import Variable
from sdr.capture.core.capture import Capture, chosen_channel, listed, quoted
from sdr.capture.core.names import pair_up, take_settings
from sdr.capture.core.reading import Reading
from sdr.capture.core.source import Source

_DWARFED = 10  # an array this many times smaller than another is a preamble or a filter beside the samples
_NEVER_DWARFED_SAMPLES = 2**14


class _Kind(IntEnum):
    """What a candidate looks like, the likeliest first."""

    COMPLEX_VECTOR = auto()
    NAMED_VECTORS = auto()
    NESTED_OR_MATRIX = auto()
    REAL_PAIRS = auto()
    REAL = auto()


@dataclass(frozen=True)
class _Candidate:
    receivers: list[tuple[Variable, ...]]  # for each: one variable, or I and Q
    kind: _Kind

    @property
    def name(self) -> str:
        return self.receivers[0][0].name

    @property
    def size(self) -> int:
        return self.receivers[0][0].size // (2 if self.kind >= _Kind.REAL_PAIRS else 1)


def open_arrays(
    list_variables: Callable[[Source, list[str]], list[Variable]], source: Source, reading: Reading
) -> Capture:
    warnings: list[str] = []
    variables = list_variables(source, warnings)
    arrays = [each for each in variables if each.size > 1 or (each.is_complex and len(variables) == 1)]
    if reading.variable is None:
        receivers = _choose(_candidates(arrays), source, warnings).receivers
    else:
        receivers = [_named(arrays, reading.variable, source)]
    if len(receivers) == 1:
        capture = array_capture(source, receivers[0], reading)
    else:
        chosen = receivers[chosen_channel(reading, len(receivers), source)]
        capture = array_capture(source, chosen, replace(reading, channel=None))
        capture.channels = len(receivers)
    capture.warnings[:0] = warnings
    take_settings(capture, [(each.name, each.number) for each in variables if each.number is not None])
    return capture


def _candidates(arrays: Sequence[Variable]) -> list[_Candidate]:
    real = [each for each in arrays if not each.is_complex]
    pairs = [(real[i], real[q]) for i, q in pair_up([each.name for each in real])]
    pairs = [(i, q) for i, q in pairs if i.shape == q.shape or (_is_vector(i) and _is_vector(q))]
    paired = {each.name for pair in pairs for each in pair}
    # Arrays of one shape whose names differ only by a number, as rx1 and rx2 do, are receivers.
    groups: dict[object, list[tuple[Variable, ...]]] = defaultdict(list)
    for receiver in [*pairs, *((each,) for each in arrays if each.name not in paired)]:
        first = receiver[0]
        groups[re.sub(r"\d+", "0", first.name), first.shape, _kind(receiver)].append(receiver)
    candidates = []
    for group in groups.values():
        group.sort(key=lambda receiver: (len(receiver[0].name), receiver[0].name))
        together = len(group) <= MAX_RECEIVERS and _kind(group[0]) < _Kind.REAL
        candidates += [
            _Candidate(each, _kind(group[0])) for each in ([group] if together else [[one] for one in group])
        ]
    return candidates


def _is_vector(variable: Variable) -> bool:
    return variable.size == max(variable.shape, default=1)


def _kind(receiver: tuple[Variable, ...]) -> _Kind:
    first = receiver[0]
    if not first.is_complex and len(receiver) == 1:
        return _Kind.REAL_PAIRS if 2 in first.shape and not _is_vector(first) else _Kind.REAL
    if not _is_vector(first) or re.search(r"[.{]", first.name):
        return _Kind.NESTED_OR_MATRIX
    return _Kind.COMPLEX_VECTOR if first.is_complex else _Kind.NAMED_VECTORS


def _choose(candidates: list[_Candidate], source: Source, warnings: list[str]) -> _Candidate:
    if not candidates:
        raise InputError(" ".join([*warnings[:1], f"{source} holds no array of samples. Save one complex vector."]))
    likely = [each for each in candidates if each.kind < _Kind.REAL] or candidates
    floor = min(max(each.size for each in likely) / _DWARFED, _NEVER_DWARFED_SAMPLES)
    likely = [each for each in likely if each.size >= floor]
    kind = min(each.kind for each in likely)
    best, *rivals = sorted((each for each in likely if each.kind == kind), key=lambda each: -each.size)
    names = listed([each.name for each in (best, *rivals)])
    if kind == _Kind.REAL:
        raise InputError(
            f"{source} holds no complex array, only the real {names}. If two are I and Q, give --variable I,Q with "
            "their names. If I and Q take turns in one, give --variable with its name."
        )
    if rivals and rivals[0].size * _DWARFED > best.size:
        raise InputError(f"{source} holds several arrays that may be the samples: {names}. Choose with --variable.")
    if others := [each.name for each in candidates if each is not best and each.kind < _Kind.REAL]:
        warnings.append(f"{quoted(best.name)} is read from {source}, not {listed(others)}. --variable chooses another.")
    return best


def _named(arrays: Sequence[Variable], wanted: str, source: Source) -> tuple[Variable, ...]:
    """One variable by its name, or I and Q by theirs. Half of a pair brings the other half."""
    by_name = {each.name: each for each in arrays}
    names = [wanted] if wanted in by_name else [name.strip() for name in wanted.split(",")]
    if not all(name in by_name for name in names):
        raise InputError(f"--variable is {quoted(wanted)}, but {source} holds {listed(list(by_name)) or 'no array'}.")
    chosen = tuple(by_name[name] for name in names)
    if len(chosen) == 1:
        receivers = (receiver for each in _candidates(arrays) for receiver in each.receivers)
        return next(receiver for receiver in receivers if wanted.strip() in (each.name for each in receiver))
    if len(chosen) > 2 or any(each.is_complex for each in chosen) or chosen[0].shape != chosen[1].shape:
        raise InputError(f"--variable is {quoted(wanted)}. Name one array, or two real ones of one shape as I,Q.")
    return chosen
