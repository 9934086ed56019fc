import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bd_firmware_model.hardware.switch import OPEN, Circuit, load_for, make_switch, reflection
from dsp.waveform.numerology import Waveform

antennas = st.builds(complex, st.floats(1, 500), st.floats(-500, 500))


@given(antennas, st.builds(complex, st.floats(0, 1e4), st.floats(-1e4, 1e4)))
def test_a_passive_load_reflects_no_more_than_it_gets_and_can_be_found_again(antenna, load):
    gamma = reflection(load, antenna)
    assert abs(gamma) <= 1 + 1e-12
    assert load_for(gamma, antenna) == pytest.approx(load, abs=1e-3)
    assert reflection(antenna.conjugate(), antenna) == 0


@given(antennas)
def test_the_presets_reflect_alike_on_any_antenna(antenna):
    assert make_switch(Waveform(), "ssb4", Circuit(antenna)).states == pytest.approx([1, 1j, -1, -1j, 0])
    assert make_switch(Waveform(), "onoff", Circuit(antenna)).states == pytest.approx([1, 0, 0])


def test_harmonics_are_those_of_a_staircase():
    ssb4, onoff = (make_switch(Waveform(), kind) for kind in ("ssb4", "onoff"))
    wanted = 2 * np.sqrt(2) / np.pi
    assert np.abs([ssb4.harmonic(h) for h in (1, -1, 0, 3, -3, 5)]) == pytest.approx(
        [wanted, 0, 0, 0, wanted / 3, wanted / 5]
    )
    assert np.abs([onoff.harmonic(h) for h in (1, -1, 0)]) == pytest.approx([1 / np.pi, 1 / np.pi, 0.5])


def test_an_echo_passes_the_switch_twice():
    assert abs(make_switch(Waveform(), "ssb4", Circuit(loss_db=1.5)).states[0]) == pytest.approx(10 ** (-3 / 20))


@pytest.mark.parametrize(
    ("circuit", "words"),
    [
        ({"antenna_ohm": 50j}, "resistance above 0"),
        ({"loads_ohm": (-5, 0)}, "passive"),
        ({"loads_ohm": (0, 50, OPEN)}, "even number"),
        ({"loads_ohm": (OPEN, -50j, 0, 50j)}, "nothing upwards"),
    ],
)
def test_an_impossible_circuit_is_refused(circuit, words):
    with pytest.raises(ValueError, match=words):
        Circuit(**circuit)
