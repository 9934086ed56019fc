"""Puts tags on the site: a position becomes the size of a tag's echo and the power that wakes it."""

from functools import lru_cache

import numpy as np

from bd_firmware_model.emulator.link_budget import NEAREST_WAVELENGTHS, RadioSite, distance_m, wavelength_m
from sdr.config.sections.crowds import Crowd
from sdr.config.sections.signal import WaveformSection
from sdr.config.sections.site import LinkBudget, SiteSection, check_far_field, xyz
from sdr.config.sections.tag_parts import WakeUpSection
from sdr.config.sections.tags import Tag, TagKeys, crowd_rng
from sdr.config.syntax.fields import KeyProblem

_MOST_DRAWS = 1000  # for one place, before the area counts as lying on a radio


def placed_tags(
    keys: TagKeys, section: SiteSection | None, waveform: WaveformSection, carrier_hz: float, seed: int
) -> tuple[Tag, ...]:
    """Every tag, with those that join last. `Config` calls it while it is validated, so it may raise `KeyProblem`."""
    drawn = any(crowd.id or crowd.area for crowd in keys.crowds)
    return _placed(keys.tags, keys.crowds, section, waveform, carrier_hz, seed if drawn else 0)


@lru_cache(maxsize=16)
def _placed(
    tags: tuple[Tag, ...],
    crowds: tuple[Crowd, ...],
    section: SiteSection | None,
    waveform: WaveformSection,
    carrier_hz: float,
    seed: int,
) -> tuple[Tag, ...]:
    site = _checked_site(section, carrier_hz, "site") if section else None
    placed = list(TagKeys.model_construct(tags=tags, crowds=crowds).expand_tags(waveform, seed))
    for index, tag in enumerate(tags):
        if tag.position:
            if not site:
                raise KeyProblem(f"tags.{index}.position", "needs a site; add one, as in site: {rx_position: [4, 0]}")
            placed[index] = _put(tag, tag.position, site, f"tags.{index}.position")
    first = len(tags)
    for index, crowd in enumerate(crowds):
        key = f"crowds.{index}"
        if site and crowd.link_budget:
            raise KeyProblem(f"{key}.link_budget", "says again what the site says; remove it")
        if crowd.positions or crowd.area:
            own_site = site or _checked_site(crowd.link_budget or LinkBudget(), carrier_hz, f"{key}.link_budget")
            positions = crowd.positions or _drawn(crowd, own_site, crowd_rng(seed, index, "area"), f"{key}.area")
            for member, position in enumerate(positions):
                blamed = f"{key}.area" if crowd.area else f"{key}.positions.{member}"
                tag = _put(placed[first + member], position, own_site, blamed)
                placed[first + member] = tag.model_copy(update={"position": position}) if site else tag
        first += crowd.size
    return tuple(sorted(placed, key=lambda tag: tag.joins))


def _drawn(crowd: Crowd, site: RadioSite, rng: np.random.Generator, key: str) -> tuple[tuple[float, ...], ...]:
    """Evenly over the crowd's area, but for the radios' near fields."""
    corner, opposite = (np.array(xyz(each)) for each in crowd.area or ())
    nearest_m = NEAREST_WAVELENGTHS * wavelength_m(site.carrier_hz)

    def draw() -> tuple[float, ...]:
        for _ in range(_MOST_DRAWS):
            place = (corner + (opposite - corner) * rng.random(3)).round(6)
            if min(distance_m(radio, place) for radio in (site.tx_position, site.rx_position)) >= nearest_m:
                return tuple(place.tolist())
        raise KeyProblem(key, f"must reach further than half a wavelength, {nearest_m:.3g} m, from the radios")

    return tuple(draw() for _ in range(crowd.size))


def _checked_site(keys: LinkBudget, carrier_hz: float, key: str) -> RadioSite:
    site = keys.at(carrier_hz)
    check_far_field(site, float(distance_m(site.tx_position, site.rx_position)), f"{key}.rx_position", "tx_position")
    return site


def _put(tag: Tag, position: tuple[float, ...], site: RadioSite, key: str) -> Tag:
    place, track, wake_up = xyz(position), tag.track(site), tag.wake_up or WakeUpSection()
    for radio, name in ((site.tx_position, "the transmitter"), (site.rx_position, "the receiver")):
        check_far_field(site, float(distance_m(radio, place)), key, name)
        if track:
            check_far_field(site, track.nearest_m(radio), key.replace("position", "moves_to"), f"{name} on its way")
    if wake_up.incident_dbm != WakeUpSection().incident_dbm:
        raise KeyProblem(key, "sets wake_up.incident_dbm; remove that, and set site.eirp_dbm instead")
    woken = wake_up.model_copy(update={"incident_dbm": float(site.incident_dbm(place))})
    alpha = 10 ** (float(site.echo_db(place)) / 20)
    return tag.model_copy(update={"level_db": None, "alpha": alpha, "wake_up": woken})
