"""Tags with an ID, against the real transmitter and a scripted reader."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bd_firmware_model.emulator.bank import TagBank
from bd_firmware_model.emulator.tag import TagSpec
from bd_firmware_model.hardware.parts import TagClock, WakeUp
from bd_firmware_model.hardware.switch import Circuit
from dsp.channel.paths import Propagation
from dsp.transmitter import Transmitter
from dsp.waveform.access import reply
from dsp.waveform.access.downlink import SHIFTS, Command, Downlink, Grant, Page, usable_shifts
from dsp.waveform.access.ids import handle_of
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.formats import codec_for
from tests.bd_firmware_model.air import MULTIPATH, ONE_PATH, despread_echoes

WAVEFORM = Waveform(downlink=True)
ID, RUN = "c0ffee01", 7
HANDLE = handle_of(RUN, ID)
PAGE = Page(RUN, 0, SHIFTS, 15)


def joiner(**keys):
    return TagSpec(None, **{"id": ID, "modulation": "qpsk"} | keys)


def run(specs, frames, orders, page=PAGE, propagation=MULTIPATH, chunk=None, alter=None):
    """(reports, symbols [frame, block, tag], echoes). `orders` has further fields of the downlink, by frame."""
    transmitter = Transmitter(WAVEFORM, b"", lambda n: Downlink(page, n % 5)._replace(**orders.get(n, {})))
    incident = transmitter.read(frames * WAVEFORM.frame_samples).copy()
    if alter:
        alter(incident.reshape(frames, -1))
    bank, chunk = TagBank(WAVEFORM, specs, propagation, np.random.default_rng(1)), chunk or len(incident)
    echoes = np.concatenate([bank.process(incident[at : at + chunk]) for at in range(0, len(incident), chunk)])
    return bank.reports(), np.array([truth.symbols for truth in bank.take_truth()]), echoes


def command(text, sequence=1):
    return {"commands": (Command(HANDLE, sequence, text),)}


def test_a_tag_replies_in_each_slot_until_it_is_acknowledged_and_again_for_a_new_run():
    orders = {12: {"acks": (HANDLE,)}} | {frame: {"page": PAGE._replace(run=8)} for frame in range(21, 30)}
    (report, other), symbols, _ = run([joiner(), joiner(id="c0ffee02")], 30, orders)
    assert np.flatnonzero(symbols[:, :, 0].all(axis=1)).tolist() == [*range(5, 15), *range(25, 30)]
    assert (report["replies_sent"], other["replies_sent"]) == (3, 5)


@pytest.mark.parametrize("shift", [1, -11])
def test_the_reply_and_then_the_messages_are_on_the_air_at_their_addresses(shift):
    drawn, granted = Address(1, shift), Address(9, 3)
    orders = {8: {"grants": (Grant(HANDLE, granted, 12),)}}
    spec = joiner(message=b"21.5 C", level_db=0, clock_ppm=10_000)
    _, symbols, echoes = run([spec], 25, orders, Page(RUN, 0, (shift,), 1), ONE_PATH)

    def heard(frames, address):
        data = echoes.reshape(25, -1)[:, : 269 * 144].ravel()
        cells = np.concatenate(
            [despread_echoes(Waveform(), data, frame, address.shift)[:, address.code] for frame in frames]
        )
        assert np.abs(cells).mean() > 0.9
        return (1 + np.round(np.angle(cells @ cells[0].conj()) / (np.pi / 2)).astype(int) % 4).tolist()

    def turned(sent):
        return (1 + (sent.astype(int) - sent[0]) % 4).tolist()

    sent = symbols[5:10].ravel()
    asked = reply.Reply(ID, 0, 6)
    assert any(np.array_equal(sent, reply.symbols(drawn, nonce, asked)) for nonce in range(256))
    assert heard(range(5, 10), drawn) == turned(sent)
    packets = np.concatenate([codec_for(granted, "qpsk").encode(sequence, b"21.5 C") for sequence in (0, 1)])
    assert heard(range(10, 20), granted) == turned(packets[:160])
    assert symbols[10:22].ravel().tolist() == [*packets, *[0] * 24]  # a third would not end within the grant


def test_a_command_is_taken_once_and_answered_each_time():
    orders = {
        3: {"acks": (HANDLE,)},
        6: command(b"on"),
        11: {"acks": (HANDLE,)},
        16: command(b"on"),
        17: command(b"\xff", 2),
    }
    (report, other), symbols, _ = run([joiner(), joiner(id="0" + ID)], 25, orders)
    assert (report["received"], other["received"]) == (["on", "\N{REPLACEMENT CHARACTER}"], [])
    assert np.flatnonzero(symbols[:, 0, 0]).tolist() == [*range(10, 15), *range(20, 25)]


def test_only_a_tag_whose_own_detector_and_clock_can_read_the_chips_gets_a_command():
    hears = [{}, {"clock_ppm": 100_000}, {"clock_ppm": -100_000}, {"wake_up": WakeUp(-29, sensitivity_dbm=-34)}]
    deaf = [{"wake_up": WakeUp(-45)}, {"wake_up": WakeUp(filter_us=8)}, {"clock": TagClock(jitter_ns=5000)}]
    reports, _, _ = run([joiner(**keys) for keys in hears + deaf], 12, {frame: command(b"on") for frame in range(12)})
    assert [report["received"] for report in reports] == [["on"]] * len(hears) + [[]] * len(deaf)
    assert [report["never_woke"] for report in reports[4:6]] == [True, False]


@settings(max_examples=25)
@given(
    st.builds(
        Waveform,
        fft_size=st.sampled_from([32, 48, 64, 128]),
        cp_length=st.integers(1, 8),
        oversampling=st.integers(1, 3),
        code_length=st.sampled_from([4, 16, 64]),
        shift=st.sampled_from(["restart", "free"]),
        empty_dc=st.booleans(),
        downlink=st.just(True),
    ),
    st.floats(-100_000, 100_000),
    st.sampled_from([{}, {"switch": "ideal"}, {"circuit": Circuit(transition_us=1)}, {"on_s": (0.01, 0.3)}]),
    st.sampled_from([0.0, 5.0]),
)
def test_a_command_arrives_and_is_answered_on_any_waveform(waveform, clock_ppm, keys, doppler_hz):
    orders = Downlink(Page(RUN, 0, usable_shifts(waveform), waveform.code_length - 1), 0, **command(b"on"))
    spec = joiner(clock_ppm=clock_ppm, **keys)
    bank = TagBank(waveform, [spec], Propagation((0.0,), doppler_hz=doppler_hz), np.random.default_rng(1))
    place = -2 % reply.slot_frames(waveform)  # so that a slot begins as soon as the command holds
    transmitter = Transmitter(waveform, b"", lambda _: orders._replace(slot_frame=place))
    assert bank.process(transmitter.read(7 * waveform.frame_samples)).any()
    assert bank.reports()[0]["received"] == ["on"]


def test_a_downlink_with_one_wrong_chip_is_dropped():
    def spoil(frames):
        frames[4, 300 * 144 : 301 * 144] = 0

    assert run([joiner()], 8, {4: command(b"lost"), 5: command(b"kept", 2)}, alter=spoil)[0][0]["received"] == ["kept"]


def test_the_chunks_do_not_matter():
    whole, cut = (run([joiner(), TagSpec(Address(3))], 8, {3: command(b"on")}, chunk=size) for size in (None, 7001))
    assert whole[0] == cut[0]
    assert np.array_equal(whole[2], cut[2])


def test_the_energy_counts_the_listening():
    (joining, fixed), _, _ = run([joiner(), TagSpec(Address(3))], 13, {})
    assert joining["energy"]["listening_s"] - fixed["energy"]["listening_s"] == pytest.approx(
        10 * 144 * 75e-6, rel=0.01
    )
