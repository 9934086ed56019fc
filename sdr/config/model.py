"""The whole config, and the checks that span its sections."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from dsp.waveform.address import Address
from dsp.waveform.codes import codes_for
from sdr.base.errors import InputError
from sdr.config.placement import placed_tags
from sdr.config.sections.links import GnuRadio, Links
from sdr.config.sections.radios import Radios
from sdr.config.sections.signal import AccessSection, ChannelSection, DetectorSection, WaveformSection
from sdr.config.sections.site import SiteSection
from sdr.config.sections.tags import Tag, TagKeys
from sdr.config.syntax.fields import Hertz, Integer, KeyProblem, Section, one_of, parse_integer
from sdr.config.topology import Topology

CONFIG_VERSION = 1
MODES = ("loopback", "pluto-mixed", "pluto-tag")


class _SignalKeys(Section):
    version: Integer = Field(default=CONFIG_VERSION, ge=1, description="Of the config format.")
    seed: Integer = Field(
        default=1, ge=0, le=2**64, description="Of the emulated channel, the noise and the tags' random bits."
    )
    mode: Annotated[str, one_of(*MODES)] = Field(
        default="loopback", description="loopback (no hardware), pluto-mixed or pluto-tag."
    )
    carrier: Hertz = Field(
        default=2.45e9, ge=1e6, le=100e9, description="In Hz, of the radios and of the emulated channel."
    )
    waveform: WaveformSection = Field(
        default=WaveformSection(), description="The signal on the air. tx and rx must agree."
    )


class Config(TagKeys, _SignalKeys):
    """One experiment: validated, and frozen. Its attributes are the keys of a config file."""

    site: SiteSection | None = Field(
        default=None, description="Where the radios are. With it, the geometry sets the SNR and placed tags' levels."
    )
    channel: ChannelSection = Field(default=ChannelSection(), description="The emulated paths and radio faults.")
    detector: DetectorSection = Field(default=DetectorSection(), description="How rx decides the tags' bits.")
    access: AccessSection = Field(default=AccessSection(), description="How the reader lets tags with an id join.")
    links: Links = Field(
        default=Links(), description="Addresses for `ofc tx`, `ofc bd` and `ofc rx` when they run alone."
    )
    gnuradio: GnuRadio = Field(default=GnuRadio(), description="The ZeroMQ blocks of a GNU Radio flowgraph.")
    radios: Radios = Field(default=Radios(), description="The radios of the modes pluto-mixed and pluto-tag.")

    @model_validator(mode="wrap")
    @classmethod
    def _version_first(cls, given: Any, validate: Any) -> Self:
        """A newer config may well have keys that are unknown here, so its version is what to complain of."""
        try:
            version = parse_integer(given.get("version")) if isinstance(given, Mapping) else CONFIG_VERSION
        except ValueError:
            version = CONFIG_VERSION
        if version > CONFIG_VERSION:
            raise KeyProblem("version", f"is newer than this release reads ({CONFIG_VERSION}); upgrade ofc-backscatter")
        config: Self = validate(given)
        if isinstance(given, Mapping) and "tags" not in given:
            config.model_fields_set.discard("tags")
        return config

    @model_validator(mode="after")
    def _possible(self) -> Self:
        self.channel.check_against(self.waveform)
        if self.waveform.downlink:
            self.waveform.check_downlink("waveform.downlink")
        listed = tuple(sorted(set(self.codes)))
        try:
            codes_for(self.waveform.codes, self.waveform.code_length, listed)
        except ValueError as error:
            raise KeyProblem("waveform.codes", str(error)) from None
        if self.topology.uses_radios:
            self.radios.check_addresses()
        return self

    @property
    def every_tag(self) -> tuple[Tag, ...]:
        """One by one, with those that join last. A position has set a tag's `alpha` and its incident power."""
        return placed_tags(self, self.site, self.waveform, self.carrier, self.seed)

    @property
    def all_tags(self) -> tuple[Tag, ...]:
        """The listed tags: all that have a fixed address, emulated or physical."""
        return tuple(tag for tag in self.every_tag if tag.code is not None)

    @property
    def joining_tags(self) -> tuple[Tag, ...]:
        """Those with an ID and no address. They are for the emulator and the scorer: the receiver has to hear them."""
        return tuple(tag for tag in self.every_tag if tag.code is None)

    @property
    def emulated_tags(self) -> tuple[Tag, ...]:
        return tuple(tag for tag in self.every_tag if not tag.physical)

    @property
    def has_downlink(self) -> bool:
        """Whether the reader speaks to the tags, which it does if any has to join."""
        return self.waveform.downlink or any(tag.id for tag in self.tags) or any(crowd.id for crowd in self.crowds)

    @property
    def topology(self) -> Topology:
        """Which process sends and listens on which radio."""
        return Topology.of(self.mode, emulates_tags=not all(tag.physical for tag in (*self.tags, *self.crowds)))

    @property
    def snr_db(self) -> float | None:
        """Of the emulated direct link, per data subcarrier: the site's, or else the channel's."""
        if self.site is None:
            return self.channel.snr_db
        data_subcarriers = self.waveform.fft_size // 2 - self.waveform.empty_dc
        return self.site.at(self.carrier).snr_db(data_subcarriers * self.waveform.subcarrier_spacing)

    @property
    def addresses(self) -> tuple[Address, ...]:
        """What the receiver listens to, in the order of `all_tags`."""
        return tuple(tag.address for tag in self.all_tags)

    @property
    def codes(self) -> tuple[int, ...]:
        """The code of each address."""
        return tuple(address.code for address in self.addresses)

    def to_dict(self) -> dict[str, Any]:
        """Every key as JSON-ready data, which loads back to an equal config."""
        return self.model_dump(mode="json")

    def as_source(self) -> dict[str, Any]:
        """`to_dict` without `tags` if they were left out, so that they still follow a change of `crowds`."""
        return self.model_dump(mode="json", exclude={"tags"} - self.model_fields_set)

    def check_emulation(self) -> None:
        """Refuse what a receiver could take, but the channel emulator cannot make."""
        channel = self.channel
        clock_moves = (channel.ppm or channel.drift_hz_s) if channel.clock_ppm is None else channel.clock_ppm
        if self.waveform.oversampling == 1 and clock_moves:
            raise InputError(
                "waveform.oversampling: 1 leaves no room to resample, so a crystal error cannot be emulated. "
                "Use 2, or set channel.clock_ppm to 0."
            )
