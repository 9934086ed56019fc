"""The figures of one reception. They move on with the samples alone, and a summary only reads them."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, cast

from dsp.receiver.batch import Batch
from dsp.receiver.messages.reader import TagMessage
from dsp.receiver.receiver import Receiver
from dsp.waveform.address import Address
from dsp.waveform.packets import PacketFormat, PayloadPart
from sdr.base.summary import (
    NO_PAYLOAD,
    Summary,
    combine,
    finite,
    payload_warnings,
    stream_warnings,
    unlisted_warnings,
    unread_codes,
)
from sdr.base.tag_summary import TagSummary, tag_remarks, truth_name
from sdr.base.truth import PrimaryBits, Truth, tag_name
from sdr.config import Config
from sdr.pipeline.bit_rates import BitRates
from sdr.pipeline.clock import Clock
from sdr.pipeline.faults import FaultLog
from sdr.pipeline.link_record import LinkRecord
from sdr.pipeline.payload import PayloadTracker
from sdr.pipeline.scoring.delivery import Packet, lost_by_sequence
from sdr.pipeline.scoring.inventory import score_inventory
from sdr.pipeline.scoring.scorer import Scorer
from sdr.pipeline.scoring.tag_scores import unscored
from sdr.pipeline.scoring.timeliness import UNTIMED, Times
from sdr.pipeline.scoring.truth_check import FOREIGN_TRUTH, TruthCheck
from sdr.pipeline.tag_entries import delivery_fields, heard_fields, id_entry

_LATE_TRUTH_S = 1.0  # radio B learns only afterwards that it had lost its alignment


class ReceptionFigures:
    """Each key of the receiver's summary comes from `summary`.

    Args:
        checks_truth: the truth is stored, so it may be that of other samples or tags.

    Attributes:
        samples: how many the receiver has been given.
        expects_payload: one was sent, so it is a warning if none arrives.
    """

    def __init__(self, config: Config, receiver: Receiver, clock: Clock, *, checks_truth: bool) -> None:
        self.samples = 0
        self.expects_payload = self.ended = False
        self._config, self._receiver, self._clock, self._listed = config, receiver, clock, receiver.tags.roster
        self._waveform = waveform = receiver.waveform
        self._link = LinkRecord(waveform, clock, receiver.held_frames)
        self._faults = FaultLog(receiver, self._link, clock)
        self._payload = PayloadTracker(PacketFormat(waveform).data_bytes)
        with_pattern = {tag.address for tag in config.all_tags if tag.pattern}
        late_s = _LATE_TRUTH_S if config.topology.echoes_apart else 0.0
        self._scorer = Scorer(waveform, self._listed.codecs, with_pattern, late_s)
        # With radios, nothing goes out before radio B is aligned.
        self._scorer.ledger.from_frame_0 = not config.topology.echoes_apart
        self._rates, self._listed_ids = BitRates(waveform), {tag.id for tag in config.joining_tags if tag.id}
        self._truth_check = TruthCheck(waveform) if checks_truth else None
        self._signal_end = math.inf
        self._locked_at_end = False

    @property
    def truth_is_foreign(self) -> bool:
        """Whether the stored truth has proved to be that of other samples or tags."""
        return self._truth_check is not None and self._truth_check.failed

    def add_truth(self, truth: Truth) -> None:
        self._scorer.add_truth(truth)
        if self._truth_check:
            self._truth_check.add_truth(truth)
        self.expects_payload |= isinstance(truth, PrimaryBits)

    def add_batch(self, batch: Batch) -> list[PayloadPart]:
        """Give the batch's truth first. Return the parts of the payload that are new."""
        if not self._link.frames:
            self._scorer.ledger.from_frame_0 &= self._link.began_with_frame_0(batch.frames[0])
        self._link.push(batch)
        self._rates.push(batch)
        self._faults.after_batch(len(batch.frames))
        if self._truth_check:
            for message in batch.messages:
                if message.key in self._listed.column_of:
                    self._truth_check.add_message(message, self._receiver.records[message.key].codec)
        self._scorer.push(batch, [*map(self._packet, batch.messages)])
        return self._payload.accept(batch.packets.payload(), self._link.piece)

    def after_search(self, sample: int) -> None:
        """The receiver has found no frame up to this sample."""
        if not self.ended:
            self._faults.after_search(min(sample, self._now()))
            pending_samples = (2 + self._receiver.held_frames) * self._waveform.frame_samples
            self._receiver.records.expire(min(sample - pending_samples, self._now()))

    def after_chunk(self) -> None:
        self._faults.after_chunk(self.samples)

    def expect_end(self, ago_s: float) -> None:
        """The transmitter has stopped in good order, at most so long ago. What follows is no outage."""
        self._signal_end = min(self._signal_end, self.samples - ago_s * self._waveform.sample_rate_hz)

    def before_flush(self) -> None:
        self.ended, self._locked_at_end = True, self._receiver.locked

    def after_flush(self) -> None:
        self._scorer.flush()
        self._faults.at_end(self._now())
        self._receiver.records.expire(self.tags_as_of)

    def missed_frame(self) -> int | None:
        """The last whole frame of an outage that still lasts. Its truth says how many packets were lost in it."""
        return self._link.missed_frame(self._now())

    def summary(self, tags: list[Any] | None = None) -> Summary:
        """`tags` are those of `tag_entries`, if they have been gathered already."""
        now, listened = self._now(), set(self._config.addresses)
        tags = list(self.tag_entries()) if tags is None else tags
        _, all_times = self._times()
        start_s = self._clock.time_s(0)
        read_s = {tag["id"]: tag["first_heard_s"] - start_s for tag in tags if tag["id"] and tag["first_heard_s"]}
        # With a downlink, any code may hold replies, or have been granted.
        in_use = () if self._waveform.downlink else self._receiver.occupancy.busy_codes()
        busy = {code for code in in_use if Address(code) not in listened}
        summary: Summary = finite(
            {
                **self.link_part(),
                "unlisted_codes": sorted(busy | {tag["code"] for tag in tags if not (tag["listed"] or tag["id"])}),
                "tags": [],
                **self._rates.fields(tags, self._clock.time_s(now) - start_s),
                **all_times,
                "inventory": score_inventory(self._listed_ids, read_s) if self._waveform.downlink else None,
                "downlink": None,
                "latency_ms": None,
                "real_time": None,
                "processes": {},
                "warnings": [],
                "error": None,
            }
        )
        summary["tags"] = tags
        return combine(summary, {"warnings": self._final_warnings(summary, now)}) if self.ended else summary

    def tag_entries(self) -> Iterator[Any]:
        """The listed tags come first, and those with an ID last. The reception may go on from one to the next."""
        trusts_truth, records, inventory = not self.truth_is_foreign, self._receiver.records, self._receiver.inventory
        scores, (times, _) = self._scorer.tags(self._now(), trusts_truth), self._times()
        lost_by_truth = self._scorer.lost_packets(self.missed_frame()) if trusts_truth else {}
        keys = [(key, None) for key in records if not inventory.id_of(key)]
        for key, read in [*keys, *((read.key, read) for read in inventory.records.values())]:
            record, column, entry = records.get(key), self._listed.column_of.get(key), None
            if record and (column is not None or record.first_heard is not None):
                # The scorer counts by the listed modulation, which may have proved wrong.
                scored = column is not None and record.codec.modulation == self._listed.codecs[column].modulation
                lost = lost_by_truth.get(tag_name(None if read else record.codec.address, inventory.id_of(key)))
                if lost is None:
                    lost = lost_by_sequence(record, self._waveform, self._now())
                entry = (
                    {"listed": column is not None, "emulator": None}
                    | heard_fields(record, self._clock, self.tags_as_of)
                    | delivery_fields(record, lost)
                    | {**(scores[column] if column is not None and scored else unscored(record.blocks))}
                )
            if whole := id_entry(read, self._clock, entry) if read else entry:
                yield finite(whole | times.get(truth_name(cast(TagSummary, whole)), UNTIMED))

    def link_part(self) -> dict[str, Any]:
        """The summary's keys that cost the same however many tags there are."""
        now, diagnosis = self._now(), self._faults.current()
        return {
            **self._stream_counts(),
            "locked": self._locked_at_end if self.ended else self._receiver.locked,
            **self._link.means(),
            "floor": (budget := self._receiver.direct_link.budget()) and budget._asdict(),
            "recent": self._link.recent(now),
            "outages": self._link.outages(now),
            "diagnosis": diagnosis and diagnosis.message,
            "diagnosis_cause": diagnosis and diagnosis.cause,
            "primary": self._scorer.primary(now, trusts_truth=not self.truth_is_foreign),
            "payload": self._payload.summary(),
        }

    @property
    def tags_as_of(self) -> float:
        """The sample for a `TagRecord` to judge its presence by. No tag is present while the link is down."""
        now = self._now()
        return math.inf if self._link.is_down(now) else min(now, self._link.end)

    def _now(self) -> int:
        """The sample as of which the link and the tags are judged."""
        return int(min(self.samples, max(self._signal_end, self._link.end)))

    def _stream_counts(self) -> dict[str, Any]:
        counters, clock, rate_hz = self._receiver.counters, self._clock, self._waveform.sample_rate_hz
        return asdict(counters) | {
            "samples": self.samples,
            "inserted_samples": round(counters.inserted_samples * clock.input_per_sample),
            "invalid_samples": round(counters.invalid_samples * clock.input_per_sample),
            "lost_samples": clock.lost_samples,
            "sample_rate_hz": rate_hz,
            "seconds": self.samples / rate_hz,
            "end_s": clock.time_s(self.samples),
        }

    def _packet(self, message: TagMessage) -> Packet:
        length = self._receiver.records[message.key].codec.packet_symbols(len(message.data))
        tag_id = self._receiver.inventory.id_of(message.key)
        name = tag_name(None if tag_id else message.address, tag_id)
        return Packet(message.address, message.end_block + 1 - length, message.end_block, name, message.sequence)

    def _times(self) -> tuple[dict[str, Times], Times]:
        return ({}, UNTIMED) if self.truth_is_foreign else self._scorer.times(self.missed_frame())

    def _final_warnings(self, summary: Summary, now: int) -> list[str]:
        payload, dropped = summary["payload"], self._receiver.records.dropped
        never_came = payload is None and self._link.frames and (self.expects_payload or self._link.payload_frames)
        return [
            *self._link.warnings(now),
            *self._faults.warnings(),
            *stream_warnings(summary),
            *([NO_PAYLOAD] if never_came else payload_warnings(payload)),
            *([FOREIGN_TRUTH] if self.truth_is_foreign else self._scorer.warnings()),
            *tag_remarks(summary["tags"]),
            *([f"The figures of {dropped:,} tags that left long ago were dropped."] if dropped else []),
            *self._receiver.finder.trials.warnings(),
            *unlisted_warnings(unread_codes(summary), len(self._config.tags)),
        ]
