import numpy as np
import pytest

from dsp.transmitter import TX_RMS, Transmitter
from dsp.waveform.access import chips, downlink, reply
from dsp.waveform.access.downlink import Command, Downlink, Grant, Page
from dsp.waveform.access.ids import handle_of, parse_id
from dsp.waveform.access.reply import Reply
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.packet import whiten

PAGE = Page(0x1234, 16, (-1, 3), 15)
SAID = Downlink(PAGE, 2, (handle_of(0x1234, "c0ffee01"),), (Grant(7, Address(12, -3), 128),), (Command(9, 1, b"on"),))
DOWNLINK_1 = (
    "1912d27863943cab63f3945dd5863d8ce8a994c42d852358915dfadfec7abe36a8729730798a31e1a6727765aa5649e84273d9945092"
)
REPLY_1 = "5aa419b2c34f1117c4d382f147667659efafdfe0"


def test_version_1_is_pinned():
    assert downlink.encode(SAID).hex() == DOWNLINK_1
    assert downlink.decode(bytes.fromhex(DOWNLINK_1)) == SAID
    assert reply.encode(Address(5, -3), 0x5A, Reply("c0ffee01", 1, 6)).hex() == REPLY_1
    assert reply.decode(Address(5, -3), bytes.fromhex(REPLY_1)) == Reply("c0ffee01", 1, 6)


def test_any_wrong_bit_or_another_address_is_refused():
    for air, decode in ((DOWNLINK_1, downlink.decode), (REPLY_1, lambda air: reply.decode(Address(5, -3), air))):
        assert not any(decode((int(air, 16) ^ 1 << bit).to_bytes(len(air) // 2)) for bit in range(4 * len(air)))
    assert reply.decode(Address(5, 9), bytes.fromhex(REPLY_1)) is None


@pytest.mark.parametrize("tag_id", ["0", "00", "00a", "f" * 23, "0" * 24, "f" * 24])
def test_an_id_comes_back_as_long_as_it_was(tag_id):
    assert reply.decode(Address(1), reply.encode(Address(1), 3, Reply(tag_id))).id == tag_id
    assert handle_of(1, tag_id) != handle_of(1, tag_id[1:] or "1")


@pytest.mark.parametrize("text", ["", "0x", "g1", "1" * 25, "١٢"])
def test_what_is_no_id(text):
    with pytest.raises(ValueError, match="1 to 24 hex digits"):
        parse_id(text)


def test_a_full_frame_fits_and_no_more():
    full = Downlink(PAGE, 0, (1,), (), (Command(2, 15, b"x" * 32),))
    assert (full.room_bytes, downlink.decode(downlink.encode(full))) == (0, full)
    with pytest.raises(ValueError, match="room"):
        downlink.encode(full._replace(acks=(1, 2)))


@pytest.mark.parametrize("settings", [{}, {"fft_size": 32, "empty_dc": True}, {"fft_size": 256, "cp_length": 64}])
def test_chips_are_clear_leave_the_nulls_empty_and_imitate_no_mark(settings):
    waveform = Waveform(downlink=True, **settings)
    said = Downlink(PAGE, 0, commands=(Command(0, 1, whiten(bytes(46), downlink.WHITENING_SEED)[14:]),))
    bits = np.unpackbits(np.frombuffer(downlink.encode(said), np.uint8)) == 1
    assert not bits[14 * 8 : 46 * 8].any()
    for frame in Transmitter(waveform, b"", lambda _: said).read(4 * waveform.frame_samples).reshape(4, -1):
        power = np.abs(frame / TX_RMS) ** 2
        for later in (0, waveform.fft_samples // 2):
            heard = power[chips.bit_centres(waveform).astype(int) + later]
            assert heard[bits].min() > 1.5 > 0.1 > heard[~bits].max()
        symbols = frame.reshape(waveform.frame_symbols, -1)[-waveform.downlink_symbols :]
        assert np.abs(np.fft.fft(symbols[:, waveform.cp_samples :])[:, 1::2]).max() < 1e-4
        high = np.flatnonzero(power[-symbols.size :] > 0.5)
        assert np.diff(high).max() < 0.6 * waveform.symbol_samples
