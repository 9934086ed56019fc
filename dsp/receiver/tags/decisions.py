"""What the tag chain gives for a batch."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from dsp.compiled.kernel import Bytes, Doubles, Flags, Floats, Indices, Record, Samples, expect_shape
from dsp.receiver.tags.registry import Roster

# What a detector measures of one tag in one block, beside its symbol.
MEASUREMENT = np.dtype(
    [
        ("power", "f4"),  # of the echo, over the noise, against the direct link's
        ("noise", "f4"),  # the standard deviation that noise gives that; for a phase-keyed tag, the noise's power
        ("wrong_bits", "f4"),  # that the soft symbol leads one to expect
        ("rotation", "c8"),  # the angle of a sum of these is the echo's rotation in a block
        ("rotation_variance", "f4"),
    ]
)


@dataclass(slots=True)
class Despread:
    """The observation: what every detector, built in or plugged in, is given. Some blocks, in order of time.

    Where a tag sent 0, `values` is complex Gaussian noise of power `floor`, independent from null to null.

    Attributes:
        values: [block, tag, null], the mean over the block of chip * null / data.
        floor: [block, tag, null], the noise power in `values`.
        floor_dof: [block], the chi-square degrees of freedom behind the floor's estimate; infinite if it is known.
        mirror: [block, tag], or None: one more value, of noise power 1 and independent of the others' noise,
            taken from the opposite sideband. Phase noise is in both, so a detector that learns gains by it.
        channel: [block, null], or None: the direct link on the data subcarrier below each null. Its mean power is 1.
        codes, shifts: [tag], or None: each tag's address.
    """

    values: Samples
    floor: Floats
    floor_dof: Doubles
    mirror: Samples | None = None
    channel: Samples | None = None
    codes: Indices | None = None
    shifts: Indices | None = None

    def check_shapes(self) -> None:
        blocks, tags, _ = self.values.shape
        expect_shape(self.values.shape, floor=self.floor)
        expect_shape((blocks,), floor_dof=self.floor_dof)
        if self.mirror is not None:
            expect_shape((blocks, tags), mirror=self.mirror)

    def of_blocks(self, rows: Indices | slice) -> "Despread":
        return _cut(self, rows, ("codes", "shifts"))

    def copy(self) -> "Despread":
        arrays = (getattr(self, name) for name in self.__slots__)
        return Despread(*(None if array is None else array.copy() for array in arrays))  # type: ignore[arg-type]


@dataclass(slots=True)
class TagDecisions:
    """The axis `block` lists a batch's decided blocks, and `tag` follows the roster."""

    roster: Roster
    blocks: Indices  # [block], each one's place, counted from the first frame's start
    observation: Despread | None  # None beside phase-keyed tags, unless it was asked for; like the next
    despread: Samples | None  # [block, tag, null], the observation's values before the phase noise was whitened
    statistic: Floats  # [block, tag]
    threshold: Floats  # [block, tag]
    bits: Flags  # [block, tag], statistic > threshold. For a phase-keyed tag: whether the block alone shows it.
    symbols: Bytes  # [block, tag]: 0 absorbs, and 1 + q leads by q quarter turns, counted from a turn that is not known
    soft: Samples  # [block, tag]: a phase-keyed tag's symbol, derotated by its tracked phase, times Es/N0
    llr: Floats | None  # [block, tag], if the detector gives them: an on/off tag's ln p(1) / p(0)
    measurements: Record  # [block, tag], of the type `MEASUREMENT`
    phasors: Samples | None = None  # [block, tag], from the sensor: the tag's phase in that block's frame, or 0

    def of_blocks(self, rows: slice, first_place: int) -> "TagDecisions":
        part = _cut(self, rows, ("roster", "observation"))
        part.blocks, part.observation = part.blocks - first_place, self.observation and self.observation.of_blocks(rows)
        return part

    def of_tags(self, roster: Roster) -> "TagDecisions":
        """The columns of another roster. A tag that is not in this one is silent."""
        if roster.keys == self.roster.keys:
            return self
        columns = np.array([self.roster.column_of.get(key, -1) for key in roster.keys], np.int64)
        part = _cut(self, columns, ("roster", "blocks", "observation"), axis=1)
        part.roster, part.threshold[:, columns < 0] = roster, np.inf
        if self.observation:
            part.observation = seen = _cut(self.observation, columns, _NOT_BY_TAG, axis=1)
            seen.codes, seen.shifts, seen.floor[:, columns < 0] = roster.codes, roster.shifts, np.inf
        return part


_NOT_BY_TAG = "floor_dof", "channel", "codes", "shifts"
_Arrays = TypeVar("_Arrays", Despread, TagDecisions)


def _cut(whole: _Arrays, index: Any, but: tuple[str, ...], axis: int = 0) -> _Arrays:
    """Index all its arrays but some, along the blocks or the tags. The tag -1 gives zeros."""

    def cut(array: np.ndarray) -> np.ndarray:
        if axis == 0:
            return array[index]
        part = np.zeros((len(array), len(index), *array.shape[2:]), array.dtype)
        part[:, index >= 0] = array[:, index[index >= 0]]
        return part

    fields = ((name, getattr(whole, name)) for name in whole.__slots__)
    return type(whole)(*[field if field is None or name in but else cut(field) for name, field in fields])  # type: ignore[arg-type]
