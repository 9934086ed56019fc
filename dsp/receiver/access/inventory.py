"""The tags whose IDs were read, and the addresses that the downlink has granted them."""

from dsp.access.reports import HeardReply, IdRecord, Slot
from dsp.receiver.tags.registry import TagRegistry
from dsp.waveform.access.downlink import NO_READER, Command, Downlink, Grant
from dsp.waveform.access.ids import handle_of
from dsp.waveform.address import Address
from dsp.waveform.tag.formats import codec_for


class Inventory:
    """It has the registry listen to a granted address for as long as the grant lasts, under its tag's own key.

    Attributes:
        records: by ID, in the order in which they were first read.
    """

    def __init__(self, registry: TagRegistry) -> None:
        self._registry, self._run = registry, NO_READER
        self.records: dict[str, IdRecord] = {}
        self._by_key: dict[int, IdRecord] = {}
        self._by_handle: dict[int, IdRecord] = {}
        self._last_frames: dict[int, int] = {}  # of the grants, by key
        self._commands: dict[str, tuple[Command, bool]] = {}  # each ID's last, and whether it was acknowledged

    def id_of(self, key: int) -> str | None:
        return self._by_key[key].id if key in self._by_key else None

    def fixed_addresses(self) -> tuple[Address, ...]:
        return tuple(address for address, key in self._registry.roster.key_at.items() if key not in self._by_key)

    def note_slot(self, slot: Slot) -> Slot:
        """Return it with the first readings marked."""
        return slot._replace(replies=[self._note_reply(heard, slot) for heard in slot.replies])

    def note_downlink(self, number: int, downlink: Downlink) -> None:
        if downlink.page.run != self._run:
            self._run = downlink.page.run
            self._by_handle = {handle_of(self._run, tag_id): record for tag_id, record in self.records.items()}
            self._commands.clear()
            # Tags take two frames to act on it, and the batch may hold packets from before.
            self._last_frames = {key: min(last, number) for key, last in self._last_frames.items()}
        for grant in downlink.grants:
            if record := self._by_handle.get(grant.handle):
                self._listen(record, grant, number)
        for command in downlink.commands:
            record = self._by_handle.get(command.handle)
            if record and self._commands.get(record.id, (None,))[0] != command:
                self._commands[record.id] = command, False
                record.commands_sent += 1

    def end_grants(self, before_frame: float) -> None:
        for key in [key for key, last_frame in self._last_frames.items() if last_frame < before_frame]:
            self._drop(key)

    def _note_reply(self, heard: HeardReply, slot: Slot) -> HeardReply:
        tag_id, sample = heard.reply.id, slot.end_sample
        if (record := self.records.get(tag_id)) is None:
            record = IdRecord(tag_id, self._registry.new_key(), sample, sample, heard._replace(first=True))
            self.records[tag_id] = self._by_key[record.key] = self._by_handle[handle_of(self._run, tag_id)] = record
            return record.last
        record.last, record.last_heard_sample, record.reads = heard, sample, record.reads + 1
        command, acknowledged = self._commands.get(tag_id, (None, True))
        if command and not acknowledged and command.sequence == heard.reply.last_command:
            self._commands[tag_id] = command, True
            record.commands_acknowledged += 1
        return heard

    def _listen(self, record: IdRecord, grant: Grant, number: int) -> None:
        reply, holder = record.last.reply, self._registry.roster.key_at.get(grant.address)
        if holder in self._registry.listed:
            return
        if holder != record.key:
            self._drop(record.key)
            if holder is not None:
                self._drop(holder)
            codec = codec_for(grant.address, reply.modulation, "convolutional" if reply.coded else "none")
            try:
                self._registry.add(codec, record.key)
            except ValueError:  # a recording's grant may name an address that this waveform lacks
                return
        record.address, self._last_frames[record.key] = grant.address, grant.last_frame(number)

    def _drop(self, key: int) -> None:
        self._last_frames.pop(key, None)
        if key in self._registry.roster.column_of:
            self._registry.remove(key)
