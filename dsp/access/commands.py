"""Commands to tags: stop-and-wait for each tag, with a sequence number that lets it drop a repeat."""

from collections import deque
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from dsp.waveform.access.downlink import LEAD_FRAMES, Command
from dsp.waveform.access.ids import command_bytes, handle_of, parse_id
from dsp.waveform.access.reply import COMMAND_SEQUENCES, Reply

MOST_UNFINISHED = 10_000
_KEPT_FINISHED = 200
_ANSWER_SLOTS = 3  # that a tag is given at first. Each try doubles them, up to:
_MOST_ANSWER_SLOTS = 48


class CommandState(NamedTuple):
    id: str
    text: str
    state: Literal["waiting", "sent", "acknowledged"]  # one that is waiting has never been on the air
    tries: int


@dataclass
class _Line:
    """One tag's commands. All but `texts` is about the first. Times are frame numbers."""

    texts: deque[str] = field(default_factory=deque)
    sequence: int = 1
    tries: int = 0
    aired: int = 0
    due: int = 0  # for the next order


class Commands:
    """
    Args:
        loop_frames: after which an order that has not been heard on the air is taken as lost.
    """

    def __init__(self, run: int, slot_frames: int, loop_frames: int) -> None:
        self._run, self._slot_frames, self._loop_frames = run, slot_frames, loop_frames
        self._lines: dict[str, _Line] = {}
        self._busy: dict[int, str] = {}  # by handle, the IDs that have unfinished commands
        self._heard: set[str] = set()
        self._finished: deque[CommandState] = deque(maxlen=_KEPT_FINISHED)
        self._unfinished = 0

    def add(self, tag_id: str, text: str) -> None:
        tag_id, _ = parse_id(tag_id), command_bytes(text)
        if self._unfinished >= MOST_UNFINISHED:
            raise ValueError(f"{MOST_UNFINISHED} commands are still waiting for their tags")
        self._lines.setdefault(tag_id, _Line()).texts.append(text)
        self._busy[handle_of(self._run, tag_id)] = tag_id
        self._unfinished += 1

    def states(self) -> list[CommandState]:
        states = list(self._finished)
        for tag_id in self._busy.values():
            line = self._lines[tag_id]
            for place, text in enumerate(line.texts):
                tries = 0 if place else line.tries
                states.append(CommandState(tag_id, text, "sent" if tries else "waiting", tries))
        return states

    def note_aired(self, command: Command, frame: int) -> None:
        if (tag_id := self._busy.get(command.handle)) and (line := self._lines[tag_id]).sequence == command.sequence:
            slots = min(_ANSWER_SLOTS << min(line.tries, 8), _MOST_ANSWER_SLOTS)
            line.tries, line.aired, line.due = line.tries + 1, frame, frame + LEAD_FRAMES + slots * self._slot_frames

    def note_reply(self, reply: Reply, first_frame: int) -> None:
        self._heard.add(reply.id)
        if not (line := self._lines.get(reply.id)) or not line.texts:
            return
        if reply.last_command == line.sequence:
            self._finished.append(CommandState(reply.id, line.texts.popleft(), "acknowledged", max(line.tries, 1)))
            line.sequence, line.tries, line.due = line.sequence % COMMAND_SEQUENCES + 1, 0, 0
            self._unfinished -= 1
            if not line.texts:
                del self._busy[handle_of(self._run, reply.id)]
        elif line.tries and line.aired + LEAD_FRAMES <= first_frame:  # it is there, and has missed the command
            line.due = min(line.due, first_frame + self._loop_frames)

    def restart_clock(self) -> None:
        for line in self._lines.values():
            line.aired = line.due = 0

    def orders(self, now: int) -> tuple[Command, ...]:
        due = []
        for handle, tag_id in self._busy.items():
            if tag_id in self._heard and (line := self._lines[tag_id]).due <= now:
                due.append(Command(handle, line.sequence, command_bytes(line.texts[0])))
                line.due = now + self._loop_frames
        return tuple(due)
