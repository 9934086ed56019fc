"""The virtual air without its clock, so that a test owns the time."""

import threading
from contextlib import contextmanager
from functools import cache

import numpy as np

from sdr.radio.pluto.hardware import ADC, DAC, TRACKING
from sdr.radio.pluto.library import load_driver
from sdr.radio.pluto.streams import to_counts
from sdr.radio.virtual.air import Air, Bench
from sdr.radio.virtual.server import Server

RATE_HZ = 1_920_000
BUFFER = 8192


@contextmanager
def served(radio):
    """The radio's address, for libiio. Its settings work, but no samples move."""
    with Server(radio) as server:
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        try:
            yield server.uri
        finally:
            server.shutdown()


@cache
def pyadi_filters():
    radio = Air(Bench()).radios[0]
    with served(radio) as uri:
        load_driver().Pluto(uri).sample_rate = RATE_HZ
    return radio.chip.filters


class SteppedPair:
    def __init__(self, bench):
        self.air = Air(bench)
        self.radios = dict(zip("ab", self.air.radios, strict=True))
        self.a, self.b = (radio.chip for radio in self.air.radios)

    @classmethod
    def streaming(cls, bench, sending="ab", carrier_hz=2_450_000_000):
        """Set as in a run, with both radios listening."""
        pair = cls(bench)
        for name, radio in pair.radios.items():
            chip = radio.chip
            chip.filters, chip.filter_on, chip.rate_hz = pyadi_filters(), True, RATE_HZ
            chip.set_carrier("rx", carrier_hz)
            chip.set_carrier("tx", carrier_hz)
            chip.bursts_hz.clear()
            chip.gain_mode, chip.rx_gain_db, chip.transmitters[0].gain_db = "manual", 50, -30
            chip.tx_powerdown = int(name not in sending)
            chip.set_tracking(TRACKING[0], False)
            radio.set_depth(DAC, 64)
            radio.open(ADC, BUFFER, cyclic=False)
            if name in sending:
                radio.open(DAC, BUFFER, cyclic=False)
        return pair

    def queued(self, name):
        return sum(map(len, self.radios[name].transmitting._blocks))

    def send(self, name, samples):
        self.radios[name].transmitting.write(to_counts(samples)[0].reshape(-1, 2))

    def step(self, seconds=0.008):
        """Advance, and return what each listening radio has received."""
        self.air.advance(seconds)
        heard = {}
        for name, radio in self.radios.items():
            if buffer := radio.receiving:
                blocks = [buffer.read() for _ in range(len(buffer._blocks))]
                counts = np.concatenate([np.empty((0, 2), np.int16), *blocks])
                heard[name] = (counts.astype(np.float32) / 2048).view(np.complex64).ravel()
        return heard
