import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr.views.numbers import number, percent, rate

ROOT = Path(__file__).parents[3]
MAY_SHOW_MINUS_ZERO = re.compile(r"\{[^{}]+:[-+<>^ \d,]*\.[0-3]f\} ?(dB|ppm)")


@given(st.floats(-2, 2) | st.sampled_from([-0.0, -0.04, -1e-300]), st.booleans())
def test_a_figure_keeps_its_value_and_a_zero_has_no_minus(value, signed):
    figure, unit = number(value, "dB", signed=signed).split()
    assert figure != "-0.0" and unit == "dB" and float(figure) == pytest.approx(value, abs=0.0501)


def test_no_message_in_the_source_can_show_a_level_of_minus_zero():
    assert MAY_SHOW_MINUS_ZERO.search("{snr_db:+.1f} dB") and not MAY_SHOW_MINUS_ZERO.search("{snr_db:+z.1f} dB")
    found = [
        f"{path.relative_to(ROOT)}: {field[0]} needs the flag z, as in z.1f"
        for package in ("ofc_backscatter", "sdr", "bd_firmware_model", "dsp")
        for path in (ROOT / package).rglob("*.py")
        for field in MAY_SHOW_MINUS_ZERO.finditer(path.read_text("utf-8"))
    ]
    assert not found, "\n".join(found)


def test_rounding_hides_no_error_and_no_loss():
    assert [rate(share) for share in (None, 0, 3.14e-7, 0.0314, 1)] == ["-", "0", "3.1e-7", "0.031", "1"]
    assert [percent(share) for share in (None, 0, 0.001, 0.5, 0.999, 1)] == ["-", "0%", "1%", "50%", "99%", "100%"]
