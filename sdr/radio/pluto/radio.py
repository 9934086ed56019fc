"""The Pluto as a `Radio`."""

from sdr.radio.pluto import hardware
from sdr.radio.pluto.driver import Control
from sdr.radio.pluto.streams import PlutoRxStream, PlutoTxStream


class Pluto(Control):
    rx_full_scale = 1 - 1 / hardware.RX_FULL_SCALE
    tx_gain_range_db = hardware.TX_GAIN_DB

    def rx_stream(self, buffer_samples: int, buffers: int) -> PlutoRxStream:
        return PlutoRxStream(self, buffer_samples, buffers)

    def tx_stream(self, buffer_samples: int, buffers: int, gain_db: float, ahead: int = 2) -> PlutoTxStream:
        return PlutoTxStream(self, buffer_samples, buffers, gain_db, ahead)
