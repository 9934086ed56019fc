"""How much of the config's shelf has been read, and how soon. The receiver itself never sees these IDs."""

from collections.abc import Collection, Mapping

from sdr.base.summary import InventorySummary

WANTED_PERCENT = 99


def wanted_reads(tags: int) -> int:
    """
    >>> [wanted_reads(tags) for tags in (60, 100, 600)]
    [60, 99, 594]
    """
    return -(-WANTED_PERCENT * tags // 100)


def score_inventory(listed: Collection[str], read_s: Mapping[str, float]) -> InventorySummary:
    """`read_s` has each ID that was read, with the time that had passed by then.

    >>> score_inventory({"a1", "b2"}, {"b2": 0.5, "ff": 0.6, "a1": 0.9})
    {'tags': 2, 'read': 2, 'unlisted': 1, 'time_to_99_s': 0.9}
    """
    times_s, wanted = sorted(time_s for name, time_s in read_s.items() if name in listed), wanted_reads(len(listed))
    return {
        "tags": len(listed),
        "read": len(times_s),
        "unlisted": len(read_s) - len(times_s),
        "time_to_99_s": times_s[wanted - 1] if 0 < wanted <= len(times_s) else None,
    }
