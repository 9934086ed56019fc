"""Run `ofc bench` and liquid-dsp's OFDM link by turns, and print our speed as a multiple of its.

    .venv/bin/python scripts/race_liquid.py        (needs libliquid; on Debian, the package libliquid1)

liquid-dsp gets its cheapest case at our FFT size, prefix and modulation: no oversampling, no error correction, no
payload CRC, no tags, no clock error. Only its own calls are timed, one for each frame.
"""

import ctypes
import ctypes.util
import os
import sys

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from dsp.channel.impairments import complex_noise
from sdr.config import load_config
from sdr.experiments.benchmark import Meter, result_lines, run_benchmark

FFT_SIZE, CP_LENGTH, FRAMES, ROUNDS = 64, 8, 100, 8
PAYLOAD_BYTES = 2816  # fills 256 of its symbols, as in our frame
SYMBOL_SAMPLES = FFT_SIZE + CP_LENGTH

# The callback's last two arguments, statistics and a context, are not needed.
OnFrame = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p, ctypes.c_uint, ctypes.c_int)


class LiquidLink:
    def __init__(self, library_name: str) -> None:
        self.meter = Meter()
        self._received: list[bytes] = []
        self._on_frame = OnFrame(self._keep)
        self._liquid = liquid = ctypes.CDLL(library_name)
        liquid.ofdmflexframegen_create.restype = liquid.ofdmflexframesync_create.restype = ctypes.c_void_p
        liquid.liquid_libversion.restype = ctypes.c_char_p
        self.version = liquid.liquid_libversion().decode()
        no_fec = liquid.liquid_getopt_str2fec(b"none")
        properties = (ctypes.c_uint * 4)(
            liquid.liquid_getopt_str2crc(b"none"), no_fec, no_fec, liquid.liquid_getopt_str2mod(b"qpsk")
        )
        shape = FFT_SIZE, CP_LENGTH, 0, None
        self._sender = ctypes.c_void_p(liquid.ofdmflexframegen_create(*shape, properties))
        self._receiver = ctypes.c_void_p(liquid.ofdmflexframesync_create(*shape, self._on_frame, None))

    def _keep(self, _header: int, header_valid: int, payload: int, length: int, _valid: int) -> int:
        self._received.append(ctypes.string_at(payload, length) if header_valid else b"")
        return 0

    def run_round(self) -> None:
        liquid, rng = self._liquid, np.random.default_rng(1)
        payloads = [rng.bytes(PAYLOAD_BYTES) for _ in range(FRAMES)]
        self._received.clear()
        for payload in payloads:
            with self.meter.timing("transmitter", 0):
                liquid.ofdmflexframegen_assemble(self._sender, bytes(8), payload, len(payload))
            symbols = liquid.ofdmflexframegen_getframelen(self._sender) + 1  # and its tail
            samples = np.empty(symbols * SYMBOL_SAMPLES, np.complex64)
            address = ctypes.c_void_p(samples.ctypes.data)
            with self.meter.timing("transmitter", symbols):
                liquid.ofdmflexframegen_write(self._sender, address, len(samples))
            samples *= np.exp(0.005j * np.arange(len(samples)))
            samples += complex_noise(rng, len(samples), 10 ** (-30 / 20))
            with self.meter.timing("receiver", symbols):
                liquid.ofdmflexframesync_execute(self._receiver, address, len(samples))
        if len(set(payloads) & set(self._received)) < 0.99 * FRAMES:
            sys.exit("liquid-dsp lost frames, so its time says nothing.")
        self.meter.end_round()


def main() -> None:
    library_name = ctypes.util.find_library("liquid")
    if library_name is None:
        sys.exit("liquid-dsp is not installed. On Debian: apt install libliquid1")
    peer = LiquidLink(library_name)
    result = run_benchmark(load_config("loopback"), ROUNDS, peer.run_round)
    print(*result_lines(result), sep="\n")
    for name, row in result["chains"].items():
        if theirs := peer.meter.best.get(name.partition(",")[0]):
            ratio = row["symbols_per_cpu_s"] / theirs
            print(f"{name}: {ratio:.2f} times liquid-dsp {peer.version} ({theirs / 1e3:.0f} ksymbols/CPU-s)")


if __name__ == "__main__":
    main()
