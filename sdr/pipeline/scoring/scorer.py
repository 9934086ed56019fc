"""Counts the errors of the primary link and of each tag."""

from collections.abc import Collection, Sequence
from typing import TypeVar, cast

import numpy as np

from bd_firmware_model.protocol.codec import ABSORB, Symbols
from dsp.compiled.kernel import Flags, Indices
from dsp.receiver.results import ReceivedFrame
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.packets import PacketFormat
from sdr.base.summary import PrimarySummary
from sdr.base.tag_summary import TagScore
from sdr.base.truth import PrimaryBits, TagBits, Truth
from sdr.pipeline.scoring.pattern import WINDOW_BLOCKS, PatternAligner
from sdr.pipeline.scoring.rates import rate_fields

_HELD_FRAMES = 1024  # of truth that waits for its frame, which may never come
_BATCH_FRAMES = 64

Held = TypeVar("Held", TagBits, PrimaryBits)


class Scorer:
    """Scores each frame against the truth with its number. Give it the truth first.

    Without truth, the primary link is scored on filler, and the tags `with_pattern` on PRBS9.
    """

    def __init__(
        self, waveform: Waveform, addresses: Sequence[Address], with_pattern: Collection[Address] = ()
    ) -> None:
        self._waveform, self._addresses = waveform, tuple(addresses)
        self._packets = PacketFormat(waveform)
        self._tag_truth: dict[int, TagBits] = {}
        self._primary_truth: dict[int, PrimaryBits] = {}
        self._bits = self._bit_errors = self._slots = self._good_slots = 0

        self._counts = np.zeros((4, len(addresses)), np.int64)  # ones, misses, zeros, false alarms
        self._sources: list[str | None] = [None] * len(addresses)
        self._batch: list[tuple[Flags, Symbols]] = []  # decided and sent, for one set of emulated addresses
        self._batch_layout: tuple[tuple[Address, ...], bool] = ((), False)

        self._pattern_columns = np.flatnonzero([address in with_pattern for address in addresses])
        self._aligner = PatternAligner(len(self._pattern_columns))
        self._window: list[tuple[Indices, Flags, Flags]] = []  # places, decided, and which still need scoring
        self._window_blocks = 0

    def add_truth(self, truth: Truth) -> None:
        """Truth of another waveform's shape is ignored."""
        if isinstance(truth, PrimaryBits):
            if len(truth.air_bytes) == self._packets.frame_bytes:
                _hold(self._primary_truth, truth)
        elif not truth.addresses or len(truth.symbols) == self._waveform.blocks_per_frame:
            _hold(self._tag_truth, truth)

    def push(self, frame: ReceivedFrame) -> None:
        self._score_primary(frame)
        truth = self._tag_truth.pop(frame.number, None)
        if not len(frame.blocks):
            return
        if truth is not None:
            if (truth.addresses, truth.alone) != self._batch_layout or len(self._batch) >= _BATCH_FRAMES:
                self._score_batch()
                self._batch_layout = truth.addresses, truth.alone
            sent = truth.symbols[frame.blocks] if truth.addresses else np.zeros((len(frame.blocks), 0), np.uint8)
            self._batch.append((frame.bits, sent))
        if len(self._pattern_columns) and not (truth and truth.alone):
            self._gather_pattern(frame, truth.addresses if truth else ())

    def flush(self) -> None:
        """Score the last, short window of the pattern."""
        self._score_window()

    def primary(self) -> PrimarySummary:
        lost_packets = self._slots - self._good_slots
        bits = rate_fields("ber", "bit_errors", self._bit_errors, "bits", self._bits)
        return cast(PrimarySummary, bits | rate_fields("per", "packet_errors", lost_packets, "packets", self._slots))

    def tags(self) -> list[TagScore]:
        """One entry for each listened address."""
        self._score_batch()
        slips = dict(zip(self._pattern_columns.tolist(), self._aligner.slips.tolist(), strict=True))
        scores = [
            rate_fields("pmd", "misses", misses, "ones", ones)
            | rate_fields("pfa", "false_alarms", alarms, "zeros", zeros)
            | {"truth": source, "pattern_slips": slips[column] if source == "prbs9" else None}
            for column, (source, (ones, misses, zeros, alarms)) in enumerate(
                zip(self._sources, self._counts.T.tolist(), strict=True)
            )
        ]
        return cast(list[TagScore], scores)

    def _score_primary(self, frame: ReceivedFrame) -> None:
        self._slots += frame.slots
        self._good_slots += frame.good_slots
        truth = self._primary_truth.pop(frame.number, None)
        if frame.filler and frame.good_slots == frame.slots and not self._packets.coded:
            sent = frame.air_bytes  # every CRC holds
        elif frame.filler:
            sent = self._packets.air_bytes(frame.number)
        elif truth is not None:
            sent = truth.air_bytes
        else:
            return
        held = frame.slots * self._packets.slot_bytes
        self._bits += 8 * held
        self._bit_errors += int(np.bitwise_count(sent[:held] ^ frame.air_bytes[:held]).sum())

    def _score_batch(self) -> None:
        if not self._batch:
            return
        decided, emulated = (np.concatenate(part) for part in zip(*self._batch, strict=True))
        self._batch.clear()
        addresses, alone = self._batch_layout
        places = {address: place for place, address in enumerate(addresses)}
        columns = np.flatnonzero([alone or address in places for address in self._addresses])
        with_silence = np.pad(emulated, ((0, 0), (0, 1)))
        sent = with_silence[:, [places.get(self._addresses[column], -1) for column in columns]]
        self._count(columns, decided[:, columns], sent != ABSORB, np.ones(sent.shape, bool), "emulator")

    def _gather_pattern(self, frame: ReceivedFrame, emulated_addresses: tuple[Address, ...]) -> None:
        decided = frame.bits[:, self._pattern_columns]
        unscored = np.ones_like(decided)
        if emulated_addresses:
            emulated = set(emulated_addresses)
            unscored &= [self._addresses[column] not in emulated for column in self._pattern_columns]
        places = frame.number * self._waveform.blocks_per_frame + frame.blocks
        if self._window and places[0] <= self._window[-1][0][-1]:  # the transmitter restarted
            self._score_window()
        self._window.append((places, decided, unscored))
        self._window_blocks += len(places)
        if self._window_blocks >= WINDOW_BLOCKS:
            self._score_window()

    def _score_window(self) -> None:
        if not self._window:
            return
        places, decided, unscored = (np.concatenate(part) for part in zip(*self._window, strict=True))
        self._window, self._window_blocks = [], 0
        sent, aligned = self._aligner.expected(places, decided)
        self._count(self._pattern_columns, decided, sent, unscored & aligned, "prbs9")

    def _count(self, columns: Indices, decided: Flags, sent: Flags, scored: Flags, source: str) -> None:
        ones, zeros = scored & sent, scored & ~sent
        self._counts[:, columns] += np.sum([ones, ones & ~decided, zeros, zeros & decided], axis=1)
        for column in columns[scored.any(0)].tolist():
            self._sources[column] = source


def _hold(held: dict[int, Held], truth: Held) -> None:
    held[truth.frame_number] = truth
    if len(held) > _HELD_FRAMES:
        del held[next(iter(held))]
