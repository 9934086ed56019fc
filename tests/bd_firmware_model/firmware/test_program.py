import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bd_firmware_model.firmware.program import FINE_BITS, State
from bd_firmware_model.firmware.source import SymbolSource
from bd_firmware_model.protocol.schedule import Schedule
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.on_off import OnOffCodec
from tests.bd_firmware_model.one_tag import OneFirmware

DEFAULT = Waveform()
PERIOD_TICKS = 269 * 576


def new_firmware():
    return OneFirmware(
        DEFAULT,
        Schedule(DEFAULT, Address(1), 4),
        SymbolSource(OnOffCodec(Address(1)), b"a", None, np.random.default_rng(0)),
        512,
        0,
    )


def test_the_states_follow_the_marks():
    firmware, period = new_firmware(), PERIOD_TICKS * 101 // 100
    assert firmware.state is State.SEARCH
    assert (firmware.on_mark(1000), firmware.state) == (None, State.TRIM)
    assert (firmware.on_mark(1000 + period), firmware.state) == (None, State.TRIM)
    assert firmware.listen_from < 1000 + 2 * period < firmware.deadline < firmware.listen_from + 3 * 576
    burst = firmware.on_mark(1000 + 2 * period)
    assert firmware.trim_ppm == pytest.approx(10000, abs=7)
    assert burst.ticks[0] == pytest.approx(1000.5 + 2 * period + 11 * 576 * 1.01, abs=0.6)
    assert (firmware.on_deadline() is not None, firmware.state) == (True, State.SEND)
    assert (firmware.on_deadline(), firmware.state) == (None, State.SEARCH)
    searched_to = firmware.deadline
    assert (firmware.on_deadline(), firmware.state) == (None, State.SLEEP)
    assert firmware.deadline == searched_to + 8 * PERIOD_TICKS
    assert (firmware.on_deadline(), firmware.state) == (None, State.SEARCH)


def test_the_trim_is_the_least_squares_line():
    firmware, rng = new_firmware(), np.random.default_rng(1)
    marks = 500 + 154000 * np.arange(12) + rng.integers(-20, 20, 12)
    for mark in marks.tolist():
        firmware.on_mark(mark)
    assert firmware.trim_ppm == pytest.approx(1e6 * (np.polyfit(np.arange(12), marks, 1)[0] / PERIOD_TICKS - 1))


@given(st.floats(0.95, 1.05), st.floats(0, 1, exclude_max=True))
def test_the_rounding_errors_of_a_symbol_cancel(rate, fraction):
    schedule = Schedule(DEFAULT, Address(5), 4)
    units, _ = schedule.edges(np.ones(16, np.uint8))
    unit_fine, fraction_fine = int(2 * rate * 2**FINE_BITS), int(fraction * 2**FINE_BITS)
    ticks, _ = schedule.edges(np.ones(16, np.uint8), unit_fine, fraction_fine)
    errors = ticks - (fraction_fine + units * unit_fine) / 2**FINE_BITS
    assert np.abs(errors).max() <= 1
    assert np.abs(errors[units % schedule.symbol_units > 0].reshape(256, 4).mean(1)).max() <= 1 / 8 + 1e-9
