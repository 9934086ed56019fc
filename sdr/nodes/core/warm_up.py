"""Loads the receiver's kernels before a live stream starts. One that was compiled in mid-stream would stall it."""

import os

import numpy as np

from dsp.channel.impairments import complex_noise
from dsp.receiver.receiver import Receiver
from dsp.receiver.rehearsal import Rehearsal, rehearse_search
from dsp.transmitter import TX_RMS, Transmitter
from sdr.config import Config
from sdr.outputs.bits import BitsWriter
from sdr.pipeline.scoring.symbol_errors import SymbolErrors
from sdr.pipeline.session import Session

_STEADY_FRAMES, _ECHO_FRAMES, _FADING_FRAMES = 12, 4, 6
_NOISY_FRAMES, _PHASE_NOISE_RAD = 4, 0.05  # well above the thermal noise, so that it is cancelled


def warm_up(config: Config, with_bits: bool) -> None:
    """Take a session through noise, phase noise, a settled link, a strong on/off echo, and fading."""
    session = Session(config, [BitsWriter(os.devnull)] if with_bits else [], full_scale=1.0)
    waveform, rng = session.waveform, np.random.default_rng(0)
    size = waveform.frame_samples
    session.process(complex_noise(rng, size, TX_RMS / 100))
    session.receiver.diagnosis()
    Rehearsal(waveform).rehearse_acquisition()  # meanwhile tx compiles the transmitter, for both
    Receiver(waveform, find_tags=False).process(Transmitter(waveform).read(2 * size))
    if config.detector.find_tags or config.has_downlink:
        rehearse_search(backwards=True)  # `compile_ahead` goes forwards

    transmitter, times = Transmitter(waveform), np.arange(size)
    symbol, place = np.divmod(times, waveform.symbol_samples)
    chips = np.bitwise_count(
        (symbol - waveform.preamble_symbols) % waveform.code_length & max(session.codes, default=0)
    )
    switch = (2 * (place - waveform.cp_samples) // waveform.fft_samples + chips) % 2
    echo = np.where(symbol < waveform.preamble_symbols, 1, 0.9 + 0.2 * switch).astype(np.float32)
    fading = (1 + 0.4 * np.sin(2 * np.pi * times / size)).astype(np.float32)
    phase_noise = np.exp(1j * _PHASE_NOISE_RAD * rng.standard_normal(size // 16 + 1).repeat(16)[:size]).astype("c8")
    gains = [phase_noise] * _NOISY_FRAMES + [np.float32(1)] * _STEADY_FRAMES + [echo] * _ECHO_FRAMES
    for gain in gains + [fading] * _FADING_FRAMES + [fading * echo] * _ECHO_FRAMES:
        session.process(gain * transmitter.read(size) + complex_noise(rng, size, TX_RMS / 100))
    session.flush()
    if any(tag.keying.phase_keyed for tag in config.every_tag):  # that session had no truth to score
        SymbolErrors([]).count(*np.empty((2, 0, 0), np.uint8))
    session.close(session.summary())
