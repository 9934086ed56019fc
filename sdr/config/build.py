"""From a config to the objects of the signal processing. Heavy modules load only when a function needs them."""

from dataclasses import replace
from typing import TYPE_CHECKING

from bd_firmware_model.emulator.tag import TagSpec
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.codec import Codec
from dsp.waveform.tag.formats import codec_for
from sdr.config.model import Config
from sdr.config.sections.detectors import BUILT_IN, find_factory
from sdr.config.sections.paths import PathsSection
from sdr.config.sections.site import LinkBudget

if TYPE_CHECKING:
    from dsp.channel.impairments import Impairments
    from dsp.channel.paths import Propagation
    from dsp.receiver.tags.detect.on_off import Detector

_PROPAGATION_KEYS = {*PathsSection.model_fields, "to_tag", "from_tag"}


def waveform(config: Config) -> Waveform:
    section = config.waveform
    same_names = section.model_dump(exclude={"cp_length", "subcarrier_spacing", "codes", "downlink"})
    return Waveform(
        cp_length=section.cp,
        subcarrier_spacing_hz=section.subcarrier_spacing,
        code_set=section.codes,
        downlink=config.has_downlink,
        listed_codes=() if section.codes == "walsh" else tuple(sorted(set(config.codes))),
        **same_names,
    )


def tag_specs(config: Config) -> list[TagSpec]:
    """The tags that are emulated, in the order of `config.emulated_tags`."""
    site = (config.site or LinkBudget()).at(config.carrier)
    return [
        replace(tag.spec(), site=site, track=tag.track(site), motion=tag.motion(config.carrier))
        for tag in config.emulated_tags
    ]


def codecs(config: Config) -> list[Codec]:
    """One for each of `config.all_tags`."""
    return [codec_for(tag.address, tag.modulation, tag.fec) for tag in config.all_tags]


def propagation(config: Config) -> "Propagation":
    from dsp.channel.paths import Propagation

    channel = config.channel
    from_tag = channel.from_tag or (channel if channel.profile else None)
    there, back = (Propagation(**paths.drawn_from()) if paths else None for paths in (channel.to_tag, from_tag))
    return Propagation(**channel.drawn_from(), to_tag=there, from_tag=back)


def impairments(config: Config) -> "Impairments":
    from dsp.channel.impairments import Impairments

    config.check_emulation()
    same_names = config.channel.model_dump(exclude={"snr_db", *_PROPAGATION_KEYS})
    return Impairments(snr_db=config.snr_db, carrier_hz=config.carrier, **same_names)


def detector(config: Config) -> "Detector":
    """A new detector. A `kind` of the form `module:Name` is imported here, and nowhere else."""
    kind, pfa = config.detector.kind, config.detector.pfa
    if kind in BUILT_IN:
        return find_factory(kind)(pfa)
    from sdr.config.user_detector import UserDetector

    return UserDetector(kind, find_factory(kind), pfa, config.detector.options)
