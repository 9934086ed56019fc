"""The start of the way back: rx decides what tx is to tell the tags."""

from collections.abc import Callable

from dsp.access.reader import Reader
from dsp.receiver.batch import Batch
from sdr.base.control import NO_DOWNLINK, Command, ReaderOrders, unsent_warnings
from sdr.base.summary import Part, Summary
from sdr.base.tag_summary import listed
from sdr.pipeline.session import Listener, Session

_UNFINISHED = {
    "waiting": "never went out",
    "sent": "went out, but were not acknowledged",
}


class Answerer(Listener):
    """Runs the reader on what a session hears, and takes its commands. The orders go to tx, and may be late or lost.

    Args:
        run: the number by which the tags tell this run from the last; random unless given.
    """

    def __init__(self, warn: Callable[[str], None] = lambda _: None, run: int | None = None) -> None:
        self._warn, self._run = warn, run
        self._reader: Reader | None = None
        self._refused, self._refused_ids = 0, dict[str, None]()

    def start(self, session: Session) -> None:
        waveform, config, self._control = session.waveform, session.config, session.control
        if waveform.downlink:
            self._reader = Reader(waveform, config.addresses, config.access.addresses, self._run)
        self._control.on(Command, self._send)

    def on_batch(self, batch: Batch) -> None:
        if self._reader and (orders := self._reader.hear(batch.access)):
            self._control.route(ReaderOrders(orders.to_json()))

    def part(self) -> Part:
        """Its part of the summary so far."""
        if self._reader is None:
            return {}
        commands = [each._asdict() for each in self._reader.commands()]
        return {"downlink": {"commands": commands, "refused": self._refused}}

    def final_part(self, summary: Summary) -> Part:
        commands, warnings = self._reader.commands() if self._reader else [], []
        for state, what in _UNFINISHED.items():
            warnings += unsent_warnings(what, [(each.id, each.text) for each in commands if each.state == state])
        if self._refused:
            warnings.append(f"Commands that were refused ({self._refused:,}): for {listed(list(self._refused_ids))}.")
        return {"warnings": warnings}

    def _send(self, command: Command) -> None:
        try:
            if self._reader is None:
                raise ValueError(NO_DOWNLINK)
            self._reader.send(command.id, command.text)
        except ValueError as error:
            if not self._refused:
                self._warn(f"A command for {command.id} was refused: {str(error).rstrip('.')}.")
            self._refused += 1
            if len(self._refused_ids) < 100:
                self._refused_ids[command.id] = None
