"""The virtual air without its servers, so that a test owns the time."""

import numpy as np

from sdr.radio.pluto.hardware import ADC, DAC
from sdr.radio.pluto.streams import to_counts
from sdr.radio.virtual.air import Air

RATE_HZ = 1_920_000
BUFFER = 8192


class SteppedPair:
    def __init__(self, bench, sending="ab", carrier_hz=2_450_000_000):
        self.air = Air(bench)
        self.radios = dict(zip("ab", self.air.radios, strict=True))
        for name, radio in self.radios.items():
            radio.rate_hz, radio.rx_lo_hz, radio.tx_lo_hz = RATE_HZ, carrier_hz, carrier_hz
            radio.gain_mode, radio.rx_gain_db, radio.tx_gain_db = "manual", 50, -30
            radio.tx_powerdown = int(name not in sending)
            radio.set_depth(DAC, 64)
            radio.open(ADC, BUFFER, cyclic=False)
            if name in sending:
                radio.open(DAC, BUFFER, cyclic=False)

    def queued(self, name):
        return sum(map(len, self.radios[name].transmitting._blocks))

    def send(self, name, samples):
        self.radios[name].transmitting.write(to_counts(samples)[0].reshape(-1, 2))

    def step(self):
        """Advance by 8 ms, and return what each radio has received."""
        self.air.advance(0.008)
        heard = {}
        for name, radio in self.radios.items():
            blocks = [radio.receiving.read() for _ in range(len(radio.receiving._blocks))]
            counts = np.concatenate([np.empty((0, 2), np.int16), *blocks])
            heard[name] = (counts.astype(np.float32) / 2048).view(np.complex64).ravel()
        return heard
