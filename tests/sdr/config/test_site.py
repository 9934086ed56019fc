import numpy as np
import pytest

import ofc_backscatter as ofc
from dsp.transmitter import TX_RMS, Transmitter
from sdr.base.errors import InputError
from sdr.config import build, load_config
from sdr.config.reference import commented_yaml
from sdr.pipeline.scene import Scene

SITE = {"rx_position": [4, 0], "eirp_dbm": -5, "rx_antenna_dbi": 3, "noise_figure_db": 7}


def friis(distance_m):
    return (299_792_458 / 2.45e9 / (4 * np.pi * distance_m)) ** 2


def test_the_geometry_sets_the_snr_the_echo_and_the_power_at_the_tag():
    config = load_config({"site": SITE, "tags": [{"code": 1, "position": [0, "30 cm", 0.4]}, {"code": 2}]})
    noise_mw = 1.380649e-23 * 290 * 32 * 15e3 * 1e3
    assert build.impairments(config).snr_db == pytest.approx(-5 + 3 - 7 + 10 * np.log10(friis(4) / noise_mw), abs=0.01)
    placed, unplaced = build.tag_specs(config)
    assert placed.alpha**2 == pytest.approx(friis(0.5) * friis(np.hypot(4, 0.5)) * 10**0.4 / friis(4))
    assert placed.wake_up.incident_dbm == pytest.approx(-5 + 2 + 10 * np.log10(friis(0.5)))
    assert (placed.level_db, unplaced.level_db) == (None, -25)


def test_a_crowd_on_a_site_is_one_with_the_same_link_budget():
    crowd, radios = {"positions": [[1, 1], [3, -2, 1]], "message": "{code}"}, {"rx_position": [4, 0], "eirp_dbm": 10}
    on_site = build.tag_specs(load_config({"site": radios, "crowds": [{"count": 2}, crowd]}))
    budgeted = build.tag_specs(load_config({"crowds": [{"count": 2}, crowd | {"link_budget": radios}]}))
    for one, other in zip(on_site, budgeted, strict=True):
        assert (one.address, one.message, one.level_db) == (other.address, other.message, other.level_db)
        assert (one.alpha, one.wake_up.incident_dbm) == pytest.approx((other.alpha, other.wake_up.incident_dbm))


def test_the_room_loads_back_from_what_is_printed_and_stored(config_file):
    room = load_config("room")
    assert load_config(config_file(commented_yaml(room))) == load_config(room.to_dict()) == room
    assert [spec.track is not None for spec in build.tag_specs(room)] == [False, False, True]


def test_set_reaches_into_positions():
    moved = load_config("room", ["tags.0.position.y=2", "tags[1].position[2]=1", "site.rx_position.x=9km"])
    assert ([tag.position for tag in moved.tags[:2]], moved.site.rx_position) == ([(0.5, 2), (5.2, -0.8, 1)], (9000, 0))
    crowd = load_config({"crowds": [{"positions": [[1, 1], [2, 2]]}]}, ["crowds.0.positions.*.y=3"]).crowds[0]
    assert crowd.positions == ((1, 3), (2, 3))


@pytest.mark.parametrize(
    ("name", "setting", "cause"),
    [
        ("loopback", "tags.0.position=[1,1]", "tags.0.position: needs a site"),
        ("room", "tags.0.position=[6,0.1]", "half a wavelength, 0.164 m, from the receiver"),
        ("room", "site.rx_position=[0,0]", "site.rx_position: must keep half a wavelength"),
        ("room", "tags.0.moves_to=[-0.5,-0.8]", "moves_to: .* the transmitter on its way"),
        ("room", "tags.2.level_db=-30", "moves_to: needs a position"),
        ("room", "tags.0.wake_up.incident_dbm=0", "set site.eirp_dbm"),
        ("room", "crowds=[{positions: [[1, 1], [0, 0]]}]", "crowds.0.positions.1: must keep"),
        ("room", "crowds=[{positions: [[1, 1]], link_budget: {}}]", "crowds.0.link_budget: says again"),
        ("room", "channel.delay_spread_ns=20us", "delay_spread_ns: puts a path at"),
        (
            "room",
            "channel.from_tag={path_gains_db: [0], path_delays_us: [99]}",
            "from_tag.path_delays_us: must be within",
        ),
        ("paper", "channel.k_factor_db=3", "k_factor_db: is for fading: rician"),
    ],
)
def test_what_cannot_be_is_refused_by_its_key(name, setting, cause):
    with pytest.raises(InputError, match=cause):
        load_config(name, [setting])


@pytest.mark.parametrize(
    ("keys", "fading"),
    [
        ({}, "none"),
        ({"profile": "TDL-A"}, "rayleigh"),
        ({"profile": "tdl-d"}, "rician"),
        ({"k_factor_db": 0}, "rician"),
    ],
)
def test_fading_that_is_left_out_follows_from_the_other_keys(keys, fading):
    assert load_config({"channel": keys}).channel.fading == fading


def test_the_leak_fills_the_gap_and_moves_with_the_carrier():
    config = {"tags": [], "channel": {"leak_dbc": -14, "snr_db": None, "ppm": 10, "path_gains_db": [0]}}
    gap = ofc.emulate(ofc.transmit(config, seconds=0.001), config)[0][20:260]
    assert np.abs(gap) == pytest.approx(TX_RMS * 10 ** (-14 / 20), rel=1e-3)
    assert np.angle(gap[1:] / gap[:-1]).mean() / (2 * np.pi) * 1.92e6 == pytest.approx(-24_500, rel=1e-3)


def test_with_radios_only_the_tags_get_the_emulated_leak():
    tag = {"code": 1, "alpha": 1, "circuit": {"rest_ohm": 75}}  # it reflects a fifth while it rests
    scene = Scene(
        load_config({"mode": "pluto-mixed", "tags": [tag], "channel": {"leak_dbc": -20, "path_gains_db": [0]}})
    )
    gap = scene.on_air(Transmitter(scene.waveform).read(200))
    assert np.abs(gap) == pytest.approx(0.2 * 0.1 * TX_RMS, rel=1e-3)
