"""Puts tags on the site: a position becomes the size of a tag's echo and the power that wakes it."""

from functools import lru_cache

from bd_firmware_model.emulator.link_budget import Site, distance_m
from sdr.config.sections.crowds import Crowd
from sdr.config.sections.signal import WaveformSection
from sdr.config.sections.site import SiteSection, check_far_field, xyz
from sdr.config.sections.tag_parts import WakeUpSection
from sdr.config.sections.tags import Tag, TagKeys
from sdr.config.syntax.fields import KeyProblem


def placed_tags(
    keys: TagKeys, section: SiteSection | None, waveform: WaveformSection, carrier_hz: float
) -> tuple[Tag, ...]:
    """Every tag, one by one. `Config` calls it while it is validated, so it may raise `KeyProblem`."""
    if section is None:
        if placed := [index for index, tag in enumerate(keys.tags) if tag.position]:
            raise KeyProblem(f"tags.{placed[0]}.position", "needs a site; add one, as in site: {rx_position: [4, 0]}")
        return keys.expand_tags(waveform, carrier_hz)
    return _on_site(keys.tags, keys.crowds, section.at(carrier_hz), waveform)


@lru_cache(maxsize=16)
def _on_site(
    tags: tuple[Tag, ...], crowds: tuple[Crowd, ...], site: Site, waveform: WaveformSection
) -> tuple[Tag, ...]:
    check_far_field(site, float(distance_m(site.tx_position, site.rx_position)), "site.rx_position", "tx_position")
    places = [(tag.position, f"tags.{index}.position") for index, tag in enumerate(tags)]
    for index, crowd in enumerate(crowds):
        if crowd.link_budget:
            raise KeyProblem(f"crowds.{index}.link_budget", "says again what the site says; remove it")
        positions = crowd.positions or [None] * crowd.size
        places += [(position, f"crowds.{index}.positions.{member}") for member, position in enumerate(positions)]
    counted = tuple(crowd.model_copy(update={"count": crowd.size, "positions": None}) for crowd in crowds)
    expanded = TagKeys.model_construct(tags=tags, crowds=counted).expand_tags(waveform, site.carrier_hz)
    return tuple(
        _put(tag, position, site, key) if position else tag
        for tag, (position, key) in zip(expanded, places, strict=True)
    )


def _put(tag: Tag, position: tuple[float, ...], site: Site, key: str) -> Tag:
    place, track, wake_up = xyz(position), tag.track(site), tag.wake_up or WakeUpSection()
    for radio, name in ((site.tx_position, "the transmitter"), (site.rx_position, "the receiver")):
        check_far_field(site, float(distance_m(radio, place)), key, name)
        if track:
            check_far_field(site, track.nearest_m(radio), key.replace("position", "moves_to"), f"{name} on its way")
    if wake_up.incident_dbm != WakeUpSection().incident_dbm:
        raise KeyProblem(key, "sets wake_up.incident_dbm; remove that, and set site.eirp_dbm instead")
    woken = wake_up.model_copy(update={"incident_dbm": float(site.incident_dbm(place))})
    alpha = 10 ** (float(site.echo_db(place)) / 20)
    return tag.model_copy(update={"position": position, "level_db": None, "alpha": alpha, "wake_up": woken})
