"""Puts a tag's record into the summary's terms. It only reads."""

from collections import Counter
from typing import Any

from dsp.receiver.records import TagRecord
from sdr.pipeline.clock import Clock
from sdr.pipeline.records import message_text


def heard_fields(record: TagRecord, clock: Clock, now: float) -> dict[str, Any]:
    """As of the sample `now`, which is infinite while the link is down."""
    deliveries, last_heard, texts = record.deliveries, record.last_heard, Counter[str]()
    for data, count in deliveries.texts.items():
        texts[message_text(data)] += count
    codec, first_heard = record.codec, record.first_heard
    return {
        "id": None,
        "code": codec.address.code,
        "subcarrier_shift": codec.address.shift,
        "modulation": codec.modulation.value,
        "fec": "convolutional" if codec.coded else "none",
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


def delivery_fields(record: TagRecord, lost: int | None) -> dict[str, Any]:
    """`lost` is None where it cannot be known."""
    due = None if lost is None else record.deliveries.count + lost
    return {"due_packets": due or None, "delivery_ratio": record.deliveries.count / due if due else None}
