"""What is heard of the tags, as JSON for other programs."""

from collections.abc import Callable
from typing import Any

from dsp.access.reports import IdRecord
from dsp.receiver.messages.reader import TagMessage
from sdr.pipeline.records import message_row, wall_time
from sdr.pipeline.session import Listener, Session


class Readings(Listener):
    """Gives `take` a tag's name, and then "up" with a row of `--messages`, or "read" with its ID's first reading."""

    def __init__(self, take: Callable[[str, str, dict[str, Any]], None]) -> None:
        self._take = take

    def start(self, session: Session) -> None:
        self._session = session
        session.receiver.sensor.start()

    def on_id(self, record: IdRecord) -> None:
        clock, sample = self._session.clock, record.first_heard_sample
        time_s = clock.time_s(sample)
        row = {"time_s": time_s, "sample": clock.sample(sample), "wall_time": wall_time(time_s, clock), "id": record.id}
        measured = {"level_db": round(record.last.level_db, 2), "snr_db": round(record.last.snr_db, 2)}
        self._take(record.id, "read", row | measured)

    def on_message(self, message: TagMessage) -> None:
        session = self._session
        self._take(session.name_of(message.key), "up", message_row(message, session.clock, session.id_of(message.key)))
