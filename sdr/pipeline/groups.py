"""Sums over the frames are taken in groups: that is fast, and rounds alike however the stream was cut."""

from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

Item = TypeVar("Item")
_GROUP_FRAMES = 192


class Groups(Generic[Item]):
    """
    >>> groups = Groups(2)
    >>> list(groups.push("abc")), groups.waiting
    ([['a', 'b']], ['c'])
    """

    def __init__(self, size: int = _GROUP_FRAMES) -> None:
        self._size = size
        self.waiting: list[Item] = []

    def push(self, items: Iterable[Item]) -> Iterator[list[Item]]:
        """Give the groups that are now full."""
        self.waiting += items
        while len(self.waiting) >= self._size:
            group, self.waiting = self.waiting[: self._size], self.waiting[self._size :]
            yield group
