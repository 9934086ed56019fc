"""Emulated tags of any kind, through the receiver and the reader."""

from dataclasses import dataclass

import numpy as np

from bd_firmware_model.emulator.bank import TagBank
from bd_firmware_model.emulator.tag import TagSpec
from bd_firmware_model.protocol.formats import codec_for
from bd_firmware_model.protocol.reader import MessageReader
from dsp.channel.impairments import RadioPair
from dsp.channel.paths import Multipath, draw_paths
from dsp.receiver.receiver import Receiver
from dsp.receiver.tags.coherent.errors import SymbolErrors
from dsp.receiver.tags.matched import MatchedDetector
from dsp.transmitter import Transmitter
from dsp.waveform.address import Address
from tests.dsp.link import BENCH, DEFAULT, MULTIPATH


def tag(code, shift=1, level_db=-40, modulation="qpsk", **keys):
    address = Address(code, shift)
    keys = {"timing": "ideal", "message": address.name.encode()} | keys
    return TagSpec(address, level_db, modulation=modulation, **keys)


@dataclass
class Result:
    """Arrays are [tag] or [block, tag], for the tags that were emulated and then the silent addresses."""

    statuses: list
    messages: list
    delivered: np.ndarray
    due: np.ndarray  # whole packets in the frames that were received
    sent: np.ndarray
    symbols: np.ndarray
    errors: np.ndarray
    frames: list


def link(frames, specs, silent=(), waveform=DEFAULT, faults=BENCH, paths=MULTIPATH, seed=1, change=None, detector=None):
    rng = np.random.default_rng(seed)
    transmitter, bank = Transmitter(waveform), TagBank(waveform, specs, paths, rng)
    radios, direct = RadioPair(waveform, faults, rng), Multipath(draw_paths(waveform, paths, rng))
    chunks = [transmitter.read(waveform.frame_samples) for _ in range(frames)]
    samples = np.concatenate([radios.process(direct.process(chunk) + bank.process(chunk)) for chunk in chunks])
    truth = np.zeros((frames + 2, waveform.blocks_per_frame, len(specs) + len(silent)), np.uint8)
    for frame in bank.take_truth():
        truth[frame.frame_number, :, : len(specs)] = frame.symbols

    listened = [*specs, *silent]
    codecs = [codec_for(spec.address, spec.modulation, spec.fec) for spec in listened]
    addresses, modulations = [spec.address for spec in listened], [spec.modulation for spec in listened]
    receiver = Receiver(waveform, addresses, detector or MatchedDetector(1e-3), modulations=modulations)
    runs = receiver.read(change(samples) if change else samples)
    received = [frame for run in runs for frame in run.frames()]
    statuses = receiver.tag_status()
    reader = MessageReader(waveform, codecs)
    messages = [message for run in runs for message in reader.push(run)]
    texts = {spec.address: spec.message for spec in specs}
    assert all(message.data == texts.get(message.address) for message in messages)

    sent = np.concatenate([truth[frame.number][frame.blocks] for frame in received])
    symbols = np.concatenate([frame.tags.symbols for frame in received])
    lengths = [codec.packet_symbols(len(spec.message or b"")) for codec, spec in zip(codecs, listened, strict=True)]
    due = (received[-1].number + 1) * waveform.blocks_per_frame // np.array(lengths)
    errors = SymbolErrors(modulations).count(symbols, sent)
    return Result(statuses, messages, np.array(reader.delivered), due, sent, symbols, errors, received)
