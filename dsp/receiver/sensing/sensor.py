"""The sensing stage. It costs nothing until something that wants its results starts it."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Floats, Indices, Record, Samples
from dsp.receiver.messages.finder import RING_BLOCKS
from dsp.receiver.messages.reader import PacketMeasurement, TagMessage
from dsp.receiver.sensing.echoes import ECHO_FIELDS, null_fractions, project_on_direct
from dsp.receiver.sensing.frame_phase import FORMAT, TRACK, follow_phases, format_of
from dsp.receiver.sensing.packet_fit import fit_packet
from dsp.receiver.tags.decisions import MEASUREMENT, TagDecisions
from dsp.receiver.tags.detect.sideband import Sideband
from dsp.receiver.tags.registry import Roster, Rows
from dsp.waveform.numerology import Waveform


class _Kept(NamedTuple):
    """Of one batch."""

    first: int
    stop: int
    blocks: Indices  # [block], each decided one's count since frame 0, from `first` up to `stop`
    roster: Roster
    echoes: Floats  # [block, tag, field]


class Sensor:
    def __init__(self, waveform: Waveform) -> None:
        self._waveform, self._started, self._measures_messages = waveform, False, False
        self._frame = waveform.blocks_per_frame, waveform.frame_symbols / waveform.code_length  # both in blocks
        self._fractions, self._tracks = null_fractions(waveform), Rows(np.zeros((), TRACK))
        self._roster, self._formats = Roster({}), np.zeros(0, FORMAT)
        self._kept: deque[_Kept] = deque()  # as far back as the longest packet

    def start(self, messages: bool = True) -> None:
        """Measure the frames' phases from the next batch on, and the `messages` if any caller wants those.

        The kernels are loaded now, and not in mid-stream.
        """
        self._started, none, symbols = True, np.zeros(0, np.int64), np.zeros((0, 0), np.uint8)
        flat, table, cube = (np.zeros((0, 1, 1)[:axes], np.float32) for axes in (1, 2, 3))
        band = np.zeros((0, 1, 0, 1), np.complex64), cube, cube, table, flat, cube.astype(np.complex64), flat
        project_on_direct(*band, none, none, none, flat > 0, np.zeros((0, 1), MEASUREMENT), cube)
        follow_phases(np.zeros(0, TRACK), np.zeros(0, FORMAT), cube[:, :0], symbols, none, 0, *self._frame)
        if messages:
            self._measures_messages = True
            fit_packet(table, none, symbols.ravel(), 0, True, 1, *self._frame)

    def measure(
        self,
        frames: Record,
        sidebands: dict[int, Sideband],
        direct: Samples,
        tags: TagDecisions,
        messages: list[TagMessage],
    ) -> list[TagMessage]:
        """Fill `tags.phasors`, and return the messages with their measurements. `direct` is [frame, block, carrier]."""
        if not self._started:
            return messages
        number, roster, echoes = int(frames[0]["number"]), tags.roster, self._echoes(sidebands, direct, tags)
        if roster is not self._roster:
            self._roster, self._formats = roster, np.array([*map(format_of, roster.codecs)], FORMAT)
        tracks = self._tracks.of(roster.keys)
        tags.phasors = follow_phases(tracks, self._formats, echoes, tags.symbols, tags.blocks, number, *self._frame)
        if not self._measures_messages:
            return messages
        first = number * self._waveform.blocks_per_frame
        stop = first + len(frames) * self._waveform.blocks_per_frame
        self._keep(_Kept(first, stop, first + tags.blocks, roster, echoes))
        return [message._replace(measured=self._measure_packet(message)) for message in messages]

    def _echoes(self, sidebands: dict[int, Sideband], direct: Samples, tags: TagDecisions) -> Floats:
        echoes = np.empty((*tags.symbols.shape, len(ECHO_FIELDS)), np.float32)
        for shift, own in tags.roster.by_shift.items():
            band = sidebands[shift]
            cells = band.values, band.floor.level, band.floor.profile, band.phase_noise.power, band.heard
            decided = tags.blocks, own.columns, own.codes, own.keyed, tags.measurements
            project_on_direct(*cells, direct, self._fractions, *decided, echoes)
        return echoes

    def _keep(self, batch: _Kept) -> None:
        kept = self._kept
        while kept and kept[-1].first >= batch.first:  # a frame has come again, or the numbers have begun again
            kept.pop()
        if kept and kept[-1].stop > batch.first:
            last = kept.pop()
            rows = slice(last.blocks.searchsorted(batch.first))
            kept.append(_Kept(last.first, batch.first, last.blocks[rows], last.roster, last.echoes[rows]))
        kept.append(batch)
        while kept[0].stop < batch.stop - RING_BLOCKS:
            kept.popleft()

    def _measure_packet(self, message: TagMessage) -> PacketMeasurement:
        codec = self._roster.codecs[self._roster.column_of[message.key]]
        symbols, echoes, blocks = codec.encode(message.sequence, message.data), [], []
        for batch in reversed(self._kept):
            if (column := batch.roster.column_of.get(message.key)) is not None:
                echoes.append(batch.echoes[:, column])
                blocks.append(batch.blocks)
            if batch.first <= message.end_block + 1 - len(symbols):
                break
        own = np.concatenate(echoes[::-1]), np.concatenate(blocks[::-1])
        kind = codec.modulation.phase_keyed, len(self._fractions) + 1
        power, snr, turns, rate = fit_packet(*own, symbols, message.end_block, *kind, *self._frame)
        if math.isnan(turns):
            return PacketMeasurement(_decibels(power), _decibels(snr))
        doppler_hz = rate * self._waveform.sample_rate_hz / self._waveform.block_samples
        return PacketMeasurement(_decibels(power), _decibels(snr), 360 * turns, doppler_hz)


def _decibels(ratio: float) -> float | None:
    return 10 * math.log10(ratio) if 0 < ratio < math.inf else None
