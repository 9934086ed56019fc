"""What other programs leave on a Pluto, each done through pyadi-iio alone."""

import numpy as np

from sdr.radio.pluto.hardware import TRACKING


def _set(name, value):
    return lambda sdr, _: setattr(sdr, name, value)


def _set_mode(name, value):
    return lambda sdr, _: sdr._set_iio_dev_attr_str(name, value)


def _power_down_the_receiver(sdr, _):
    sdr._set_iio_attr("altvoltage0", "powerdown", True, 1)


def _load_a_narrow_filter(sdr, folder):
    taps = np.sinc((np.arange(128) - 63.5) / 24) * np.hamming(128)
    lines = [f"{tap},{tap}" for tap in np.rint(2**16 * taps / taps.sum()).astype(int)]
    (folder / "narrow.ftr").write_text("\n".join(["TX 3 GAIN 0 INT 4", "RX 3 GAIN -6 DEC 4", *lines]))
    sdr.filter = folder / "narrow.ftr"
    sdr._set_iio_attr("voltage0", "sampling_frequency", False, 1_920_000)


def _stop_tracking(sdr, _):
    for name in TRACKING:
        sdr._set_iio_attr("voltage0", name, False, 0)


# By name: how it is left, the setting that a start then names, and whether the link fails on it.
LEFTOVERS = {
    "filter": (_load_a_narrow_filter, "", True),
    "receiver off": (_power_down_the_receiver, "powerdown of ad9361-phy out altvoltage0 was 1", True),
    "decimating": (_set("rx_dec8_filter_en", True), "cf-ad9361-lpc in voltage0 was 240000", True),
    "interpolating": (_set("tx_int8_filter_en", True), "cf-ad9361-dds-core-lpc out voltage0 was 240000", True),
    "untracked": (_stop_tracking, "quadrature_tracking_en", False),
    "manual calibration": (_set_mode("calib_mode", "manual"), "calib_mode of ad9361-phy was manual", False),
    "loopback to rx": (_set("loopback", 1), "loopback of ad9361-phy debug was 1", True),
    "loopback to tx": (_set("loopback", 2), "loopback of ad9361-phy debug was 2", True),
    "alert": (_set_mode("ensm_mode", "alert"), "ensm_mode of ad9361-phy was alert", True),
    "asleep": (_set_mode("ensm_mode", "sleep"), "ensm_mode of ad9361-phy was sleep", False),
}
