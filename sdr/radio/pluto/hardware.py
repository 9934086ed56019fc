"""What a Pluto is: the names, ranges and scales that the driver and the virtual radios both go by."""

from sdr.base import radio_settings

PHY, ADC, DAC = "ad9361-phy", "cf-ad9361-lpc", "cf-ad9361-dds-core-lpc"

RATE_HZ = (521_000, 61_440_000)
CARRIER_HZ = (325_000_000, 3_800_000_000)
EXTENDED_CARRIER_HZ = (70_000_000, 6_000_000_000)  # of a Pluto that was told that its chip is an AD9364
BANDWIDTH_HZ = (200_000, 20_000_000)
TX_GAIN_DB, RX_GAIN_DB = radio_settings.TX_GAIN_DB, radio_settings.RX_GAIN_DB
LINK_MIB_S = {"ip": 20.0, "usb": 26.0}
FPGA_DIVISOR = 8
TRACKING = ("bb_dc_offset_tracking_en", "rf_dc_offset_tracking_en", "quadrature_tracking_en")

SAMPLE_BYTES = 4
TX_FULL_SCALE = 2**15  # only the top 12 bits reach the converter
RX_FULL_SCALE = 2**11

STATUS_REGISTER = 0x80000088
UNDERFLOW, OVERFLOW = 1, 4
