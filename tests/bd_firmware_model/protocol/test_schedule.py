import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import hadamard

from bd_firmware_model.protocol.schedule import Schedule
from dsp.waveform.address import Address
from tests.bd_firmware_model.air import waveforms

SHIFTS = st.sampled_from([1, -1, 3, -3, 5, -7])


@given(
    waveforms,
    st.sampled_from([2, 4, 6]),
    st.integers(0, 3),
    SHIFTS,
    st.lists(st.integers(0, 4), min_size=1, max_size=4),
)
def test_the_schedule_equals_its_definition(waveform, steps, code, shift, symbols):
    schedule = Schedule(waveform, Address(code, shift), steps)
    units, states = schedule.edges(np.uint8(symbols))
    every = np.arange((len(symbols) + 1) * waveform.code_length * schedule.symbol_units)
    symbol, into_symbol = np.divmod(every, schedule.symbol_units)
    middles = (every if waveform.shift == "free" else into_symbol) + 0.5
    phase = np.sign(shift) * middles - shift * waveform.cp_length * steps
    sent = np.array([*symbols, 0])[symbol // waveform.code_length]
    phase += (sent - 1) * waveform.fft_size * steps // 4
    inverted = hadamard(waveform.code_length)[code, symbol % waveform.code_length] < 0
    wanted = (phase // waveform.fft_size + inverted * steps // 2) % steps
    wanted[sent == 0] = steps
    changes = np.flatnonzero(np.diff(wanted, prepend=steps))
    assert (units.tolist(), states.tolist()) == (changes.tolist(), wanted[changes].tolist())


@given(waveforms, SHIFTS, st.integers(2**31, 2**35), st.integers(0, 2**32 - 1))
def test_each_edge_takes_up_the_rounding_error_of_the_one_before(waveform, shift, unit_fine, fraction_fine):
    schedule, symbols = Schedule(waveform, Address(1, shift), 4), np.uint8([2, 0, 1, 4])[: waveform.blocks_per_frame]
    wanted, rest_fine, chip = [], 2**31, 0
    for unit in schedule.edges(symbols)[0].tolist():
        opens = unit % schedule.symbol_units == 0
        rest_fine = rest_fine if unit // schedule.symbol_units == chip and not opens else 2**31
        tick, rest_fine = divmod(fraction_fine + unit * unit_fine + rest_fine, 2**32)
        wanted.append(tick)
        chip = -1 if opens else unit // schedule.symbol_units
    assert schedule.edges(symbols, unit_fine, fraction_fine)[0].tolist() == wanted
