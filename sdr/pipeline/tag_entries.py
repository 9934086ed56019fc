"""Puts a tag's record into the summary's terms. It only reads."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from itertools import islice
from typing import Any

from dsp.access.reports import IdRecord
from dsp.receiver.records import TagFigures, TagRecord
from sdr.pipeline.clock import Clock
from sdr.pipeline.records import message_text
from sdr.pipeline.scoring.tag_scores import unscored
from sdr.pipeline.scoring.timeliness import UNTIMED

_TAGS_AT_ONCE = 32


class Gathering:
    """Collects a summary's entries a few at a time, between chunks. All of a crowd's at once would stall the stream."""

    def __init__(self, entries: Callable[[], Iterator[Any]]) -> None:
        self._entries, self._to_come, self._so_far, self._whole = entries, entries(), list[Any](), False

    def advance(self) -> bool:
        """Whether it has them all now."""
        self._so_far += (some := list(islice(self._to_come, _TAGS_AT_ONCE)))
        self._whole = len(some) < _TAGS_AT_ONCE
        return self._whole

    def take(self) -> list[Any] | None:
        """None unless it has them all. Either way, it begins again."""
        entries = self._so_far if self._whole else None
        self._to_come, self._so_far, self._whole = self._entries(), [], False
        return entries


def heard_fields(record: TagRecord, clock: Clock, now: float) -> dict[str, Any]:
    """As of the sample `now`, which is infinite while the link is down."""
    deliveries, last_heard, texts = record.deliveries, record.last_heard, Counter[str]()
    for data, count in deliveries.texts.items():
        texts[message_text(data)] += count
    codec, first_heard = record.codec, record.first_heard
    return {
        "id": None,
        "downlink": None,
        "code": codec.address.code,
        "subcarrier_shift": codec.address.shift,
        "modulation": codec.modulation.value,
        "fec": _fec(codec.coded),
        "decided": record.blocks,
        **record.figures(now)._asdict(),
        "present": record.is_present(now),
        "remarks": list(record.remarks),
        "first_heard_s": None if first_heard is None else clock.time_s(first_heard),
        "last_heard_s": None if last_heard is None else clock.time_s(last_heard),
        "mean_level_db": record.mean_level_db,
        "messages": dict(texts),
        "last_message": deliveries.last and message_text(deliveries.last.data),
        "delivered_packets": deliveries.count,
        "delivered_bits": 8 * deliveries.message_bytes,
        "lost_packets": deliveries.lost,
    }


def unheard_entry(tag_id: str) -> dict[str, Any]:
    """Of a tag with an ID."""
    return _unheard() | {"id": tag_id, "downlink": {"sent": 0, "acknowledged": 0}, "messages": {}, "remarks": []}


def id_entry(record: IdRecord, clock: Clock, granted: dict[str, Any] | None) -> dict[str, Any]:
    """`granted` is the entry for its messages, if it has had an address."""
    reply, entry = record.last.reply, granted or unheard_entry(record.id)
    entry |= {
        "id": record.id,
        "first_heard_s": clock.time_s(record.first_heard_sample),
        "last_heard_s": max(clock.time_s(record.last_heard_sample), entry["last_heard_s"] or 0.0),
        "downlink": {"sent": record.commands_sent, "acknowledged": record.commands_acknowledged},
    }
    if not entry["delivered_packets"]:  # all that is known comes from its last reply
        entry |= {"modulation": reply.modulation.value, "fec": _fec(reply.coded), "present": entry["present"] or None}
        entry |= {"level_db": record.last.level_db, "snr_db": record.last.snr_db}
    return entry


@cache
def _unheard() -> dict[str, Any]:
    unknown = "code subcarrier_shift modulation fec first_heard_s last_heard_s mean_level_db last_message emulator"
    return (
        dict.fromkeys([*unknown.split(), "due_packets", "delivery_ratio", *TagFigures._fields])
        | dict.fromkeys(("decided", "delivered_packets", "delivered_bits", "lost_packets"), 0)
        | {"listed": False, "present": False, **unscored(0), **UNTIMED}
    )


def _fec(coded: bool) -> str:
    return "convolutional" if coded else "none"


def delivery_fields(record: TagRecord, lost: int | None) -> dict[str, Any]:
    """`lost` is None where it cannot be known."""
    due = None if lost is None else record.deliveries.count + lost
    return {"due_packets": due or None, "delivery_ratio": record.deliveries.count / due if due else None}
