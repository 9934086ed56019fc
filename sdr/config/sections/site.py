"""Where the radios and the tags are."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from bd_firmware_model.emulator.link_budget import (
    NEAREST_WAVELENGTHS,
    PATH_LOSSES,
    PathMotion,
    Place,
    RadioSite,
    Track,
    distance_m,
    wavelength_m,
)
from sdr.config.syntax.fields import Dbm, Decibels, KeyProblem, Metres, Seconds, Section, one_of, quantity

Position = Annotated[tuple[Annotated[Metres, Field(ge=-1e6, le=1e6)], ...], Field(min_length=2, max_length=3)]
MetresPerSecond = Annotated[float, quantity({"m/s": 0})]
Dbi = Annotated[float, quantity({"dBi": 0, "dB": 0})]


def xyz(position: tuple[float, ...]) -> Place:
    """A position without z is at 0."""
    return position[0], position[1], position[2] if len(position) > 2 else 0.0


class LinkBudget(Section):
    """The keys of a site that set a placed tag's levels. Alone, they mean free space and leave the SNR as it is."""

    tx_position: Position = Field(default=(0.0, 0.0), description="Of the transmitter: [x, y] or [x, y, z], in metres.")
    rx_position: Position = Field(default=(1.0, 0.0), description="Of the receiver.")
    eirp_dbm: Dbm = Field(
        default=20.0,
        ge=-100,
        le=60,
        description="The transmitter's mean power with its antenna's gain. A bare Pluto has -15 at most.",
    )
    tag_antenna_dbi: Dbi = Field(default=2.0, ge=-30, le=7, description="The gain of each tag's antenna.")

    def at(self, carrier_hz: float) -> RadioSite:
        radios: dict[str, Any] = {"tx_position": xyz(self.tx_position), "rx_position": xyz(self.rx_position)}
        return RadioSite(carrier_hz=carrier_hz, **(dict(self) | radios))


class SiteSection(LinkBudget):
    rx_antenna_dbi: Dbi = Field(default=0.0, ge=-100, le=40, description="The gain of the receiver's antenna.")
    noise_figure_db: Decibels = Field(default=6.0, ge=0, le=100, description="Of the receiver.")
    path_loss: Annotated[str, one_of(*PATH_LOSSES)] = Field(
        default="free-space",
        description="free-space, or 3GPP's office: indoor (with a line of sight) or indoor-nlos (without).",
    )


class PathMotionSection(Section):
    sway_mm: Annotated[float, quantity({"mm": 0, "cm": 1, "m": 3})] = Field(
        default=0.0, ge=0, le=1000, description="The amplitude of a sine in the path's length, such as a breath."
    )
    period_s: Seconds = Field(default=4.0, ge=0.1, le=1e6, description="Of that sine.")
    speed_m_s: MetresPerSecond = Field(
        default=0.0, ge=-100, le=100, description="How fast the path grows besides, as on a belt."
    )


class Placing(Section):
    """The keys of a tag that say where it is."""

    position: Position | None = Field(
        default=None, description="On the site, in metres. It sets the tag's level and the power that wakes it."
    )
    moves_to: Position | None = Field(default=None, description="The tag goes there and back, again and again.")
    speed_m_s: MetresPerSecond = Field(default=1.2, gt=0, le=50, description="With moves_to. The default is a walk.")
    path_motion: PathMotionSection | None = Field(
        default=None,
        description="A change of the echo's path, there and back, that turns only its phase. Needs no site.",
    )

    @model_validator(mode="after")
    def _moves_from_somewhere(self) -> Self:
        if self.moves_to and not self.position:
            raise KeyProblem("moves_to", "needs a position to start from; add one")
        return self

    def motion(self, carrier_hz: float) -> PathMotion | None:
        if (keys := self.path_motion) is None:
            return None
        return PathMotion(wavelength_m(carrier_hz), 1e-3 * keys.sway_mm, keys.period_s, keys.speed_m_s)

    def track(self, site: RadioSite) -> Track | None:
        if not self.position or not self.moves_to or distance_m(xyz(self.position), xyz(self.moves_to)) < 1e-6:
            return None
        return Track(site, xyz(self.position), xyz(self.moves_to), self.speed_m_s)


def check_far_field(site: RadioSite, apart_m: float, key: str, other: str) -> None:
    if apart_m < (nearest_m := NEAREST_WAVELENGTHS * wavelength_m(site.carrier_hz)):
        raise KeyProblem(key, f"must keep half a wavelength, {nearest_m:.3g} m, from {other}")
