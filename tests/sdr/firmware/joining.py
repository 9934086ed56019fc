"""A tag with an ID, frame by frame, in the Python model and in the C core. The lines are those of the test vectors."""

import subprocess

import numpy as np

from bd_firmware_model.firmware.joining import Joiner
from bd_firmware_model.firmware.source import Outbox, SymbolSource
from bd_firmware_model.protocol.schedule import Schedule
from dsp.waveform.access import chips, downlink
from dsp.waveform.address import Address
from dsp.waveform.numerology import GAP_SYMBOLS
from dsp.waveform.tag.formats import codec_for
from dsp.waveform.tag.packet import to_bits
from sdr.firmware.settings import core_settings

NOTHING, LOST = "-", "lost"  # in place of a downlink's hex digits


class Model:
    def __init__(self, waveform, tag, messages):
        self.source = source = SymbolSource(
            codec_for(Address(1), tag.modulation, tag.fec), Outbox(messages), None, None
        )
        self.joiner, self._blocks = Joiner(waveform, tag.id, source), waveform.blocks_per_frame

    def take(self, heard):
        """(the commands that it took, its symbols), in the frame that is two after the one in which it heard this."""
        self.joiner.received.clear()
        if heard == LOST:
            self.joiner.rewind()
        elif heard != NOTHING and (decoded := downlink.decode(bytes.fromhex(heard))):
            self.joiner.hear(decoded)
        return list(self.joiner.received), self.joiner.take(self._blocks)

    def line(self, heard):
        commands, symbols = self.take(heard)
        words = [*(f"command:{text.hex()}" for text in commands), "".join(map(str, symbols))]
        return " ".join(words + ["{}@{}".format(*self.joiner.address)] * bool(symbols.any()))


def core_lines(host, waveform, tag, messages, all_heard):
    numbers = [*(value % 2**64 for value in core_settings(waveform, tag, 4, 512, 0).values()), 0, len(messages)]
    numbers += [number for message in messages for number in (len(message), *message)]
    for heard in all_heard:
        numbers += {NOTHING: [0], LOST: [2]}.get(heard) or [1, *bytes.fromhex(heard)]
    return subprocess.check_output(host, input=" ".join(map(str, numbers)), text=True).splitlines()


def run_on_the_bench(bench, said, frames, **keys):
    """(the outputs, each edge's error in seconds). `said` has a downlink for some frames. It sends from frame 2."""
    waveform, heard = bench.waveform, {frame: downlink.encode(each) for frame, each in said.items()}
    half_chip = waveform.fft_samples / chips.CHIPS_PER_BODY / 2
    centres = chips.bit_centres(waveform) - GAP_SYMBOLS * waveform.symbol_samples
    # The comparator is low only in the middle third of a 0, so a look that is off reads all ones.
    lows = {
        frame: np.add.outer(centres[~to_bits(air)], [-half_chip / 3, half_chip / 3]) for frame, air in heard.items()
    }
    outputs = bench.run(frames, lows=lows, **keys)
    model = Model(waveform, bench.tag, [bench.tag.message.encode()] if bench.tag.message else [])
    times_s, states = [], []
    for frame in range(2, frames):
        _, symbols = model.take(heard[frame - 2].hex() if frame - 2 in heard else NOTHING)
        schedule = Schedule(waveform, model.joiner.address, bench.rest)
        units, own = schedule.edges(symbols)
        times_s.append(bench.data_s(frame) + schedule.to_samples(units) * bench.sample_s)
        states.append(own)
    assert np.array_equal(outputs.states, np.concatenate([[bench.rest], *states]))
    return outputs, outputs.times_s[1:] - np.concatenate(times_s)
