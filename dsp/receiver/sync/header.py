"""Reads a preamble's header. `heard` is its training and header as received, [symbol, carrier]."""

from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Indices, Samples, allocating, kernel, subroutine
from dsp.compiled.trig import power
from dsp.receiver.sync.delays import path_basis
from dsp.receiver.sync.leak import leak_point, take_out_leak
from dsp.receiver.sync.link import DirectLink
from dsp.receiver.sync.sizes import Sizes
from dsp.waveform.frame import FRAME_NUMBERS, HeaderCodec, confirm_header, decode_header, spread_header
from dsp.waveform.numerology import Waveform

_LOUDEST_CARRIER = 3.0  # against the carriers' geometric mean power; a louder one is taken to hold a tone
_LEAST_AGREEMENT = 0.7  # of the soft bits with the expected header. Noise has 0, and a true one 0.95 at 0 dB SNR.


class HeaderTables(NamedTuple):
    smoother: Floats  # [carrier, carrier], projects a channel estimate onto the delays within the CP
    bit_at: Indices  # as in `HeaderCodec.tables`, like `signs`
    signs: Floats


def header_tables(waveform: Waveform) -> HeaderTables:
    basis = np.zeros((len(waveform.carriers), path_basis(waveform).shape[1]), np.float32)
    basis[waveform.active] = path_basis(waveform)
    return HeaderTables(basis @ basis.T, *HeaderCodec(waveform).tables)


@kernel
def read_header(link: DirectLink, sizes: Sizes, tables: HeaderTables, heard: Samples, locked: bool) -> bool:
    """If the header can be read, put it into `link`, and take the carrier leak out of `heard`.

    Once `locked`, the next frame's header is expected. Checking that costs far less than Viterbi decoding, and it
    saves the one header in thousands whose CRC fails at 0 dB.
    """
    last, symbols, coding = link.header, link.known[sizes.training_symbols :], (tables.bit_at, tables.signs)
    soft = _soft_symbols(heard, link.known, sizes.training_symbols, tables.smoother, leak_point(link.leak) != 0)
    header = (last.number + 1) % FRAME_NUMBERS, last.filler, last.settings, last.version
    if locked:
        spread_header(header, coding, symbols)
    if not (locked and confirm_header(soft, coding, symbols)):
        intact, decoded = decode_header(soft, coding)
        if intact:
            header = decoded
            spread_header(header, coding, symbols)
        elif not (locked and _agrees(soft, symbols)):
            return False
    last.number, last.filler, last.settings, last.version = header
    take_out_leak(link.leak, link.sync, heard, link.known, sizes)
    return True


@allocating
def _soft_symbols(heard: Samples, known: Samples, training: int, smoother: Floats, skip_dc: bool) -> Floats:
    """Re(y conj(h)) for each [symbol, carrier] of the header, with h estimated from the training."""
    symbols, carriers = heard.shape
    guard(known.shape == heard.shape and smoother.shape == (carriers, carriers))
    weights = _tone_weights(heard)
    if skip_dc:
        weights[carriers // 2] = 0
    rough, soft = np.zeros(carriers, np.complex64), np.empty((symbols - training, carriers), np.float32)
    for symbol in range(training):
        for k in range(carriers):
            rough[k] += heard[symbol, k] * known[symbol, k].conjugate() * np.sqrt(weights[k])
    for k in range(carriers):
        real, imag = np.float32(0), np.float32(0)
        for other in range(carriers):
            real += smoother[k, other] * rough[other].real
            imag += smoother[k, other] * rough[other].imag
        for symbol in range(training, symbols):
            soft[symbol - training, k] = (heard[symbol, k].real * real + heard[symbol, k].imag * imag) * weights[k]
    return soft


@allocating
def _tone_weights(heard: Samples) -> Floats:
    """[carrier]: 1, or less for a carrier that is so loud that it would swamp the rest."""
    symbols, carriers = heard.shape
    weights, mean_log = np.zeros(carriers, np.float32), np.float32(0)
    for symbol in range(symbols):
        for k in range(carriers):
            weights[k] += power(heard[symbol, k]) / np.float32(symbols)
    for k in range(carriers):
        mean_log += np.log(weights[k] + np.float32(1e-20)) / np.float32(carriers)
    ceiling = np.float32(_LOUDEST_CARRIER) * np.exp(mean_log)
    for k in range(carriers):
        weights[k] = ceiling / max(weights[k], ceiling)
    return weights


@subroutine
def _agrees(soft: Floats, symbols: Samples) -> bool:
    margin = 0.0
    for symbol in range(len(soft)):
        for k in range(soft.shape[1]):
            margin += soft[symbol, k] * symbols[symbol, k].real - _LEAST_AGREEMENT * abs(soft[symbol, k])
    return margin > 0
