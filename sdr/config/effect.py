"""The one rule for `--set` and `--vary`: a change to a key that nothing will read is refused.

A file may hold such keys, since a printed or stored config has every key.
"""

from collections.abc import Iterator, Sequence
from enum import Enum, auto

from sdr.base.errors import InputError
from sdr.config.model import Config
from sdr.config.sections.crowds import Crowd
from sdr.config.sections.paths import PathsSection
from sdr.config.sections.tags import Tag
from sdr.config.syntax.overrides import plain_key
from sdr.config.syntax.words import dotted


class Use(Enum):
    """What a config is loaded for. The more that is known of it, the fewer keys can act."""

    ANY = auto()  # `ofc plan`, `ofc firmware` and `emulate` read keys that a link would not
    LINK = auto()  # a link, or one of its processes, which may be given the others' keys too
    FLOWGRAPH = auto()  # a link through GNU Radio
    SWEEP = auto()
    RECORDED_SWEEP = auto()


# Keys that only shape something which another key of their section switches on.
_SWITCHED_ON_BY = {
    "delay_spread_ns": "profile",
    "phase_noise_bandwidth_hz": "phase_noise_deg",
    "amplitude_noise_db": "phase_noise_deg",
    "amplifier_smoothness": "amplifier_backoff_db",
    "tone_hz": "tone_dbc",
    "burst_length_s": "burst_dbc",
    "burst_period_s": "burst_dbc",
    "drop_samples": "drop_period_s",
}
_TAG_LINKS = ("to_tag", "from_tag")
_BEFORE_THE_AIR = {*PathsSection.model_fields, *_TAG_LINKS, "leak_dbc", "amplifier_backoff_db", "amplifier_smoothness"}
_READ_BY_RECEIVER = ("code", "count", "subcarrier_shift", "modulation", "fec", "pattern")
_FRAME_FINDING = ("clock_ppm", "clock", "wake_up")


def refuse_idle(overrides: Sequence[str], configs: Sequence[Config], use: Use, flag: str = "--set") -> None:
    """Refuse the first of these `KEY=VALUE` that acts in none of the configs that they led to."""
    keys = [plain_key(override.partition("=")[0]).split(".") for override in overrides]
    groups = {tuple(key): place for place, key in enumerate(keys)}
    for place, key in enumerate(keys):
        if replaced := [key[:depth] for depth in range(1, len(key)) if groups.get(tuple(key[:depth]), 0) > place]:
            raise InputError(f"{flag} {dotted(key)} changes nothing: all of {dotted(replaced[0])} is given after it.")
        reasons = (reason for config in configs for reason in _reasons(config, key, use))
        if (first := next(reasons)) and all(reasons):
            raise InputError(f"{flag} {dotted(key)} changes nothing: {first}.")


def _reasons(config: Config, key: list[str], use: Use) -> Iterator[str | None]:
    """For each place that the key names, why it is idle there, or None if it acts."""
    section, *rest = key
    if section not in ("tags", "crowds") or not rest:
        yield _why_idle(config, section, rest, use)
        return
    listed, other = getattr(config, section), "tags" if section == "crowds" else "crowds"
    if not listed:
        yield f"the config has no `{section}`" + f", only `{other}`. Use {other}.*" * bool(getattr(config, other))
    for tag in listed if rest[0] == "*" else [listed[int(rest[0])]]:
        yield _why_idle_in_tag(tag, rest[1:], use) if rest[1:] else None


def _why_idle(config: Config, section: str, rest: list[str], use: Use) -> str | None:
    name, topology = rest[0] if rest else None, config.topology
    if use is Use.RECORDED_SWEEP and section not in ("detector", "waveform", "tags", "crowds"):
        return "a recording's samples are fixed. Vary the detector, the waveform, or the tags' addresses or modulations"
    if use is Use.SWEEP and section in ("links", "gnuradio"):
        return "a sweep makes its own links"
    if use is not Use.ANY and (section, name) == ("detector", "kind"):
        on_off = any(not tag.keying.phase_keyed for tag in (*config.tags, *config.crowds))
        return None if on_off else "a detector decides only on/off tags, and the config has none"
    if section == "access" and not config.has_downlink:
        return "no tag has an id"
    if section == "radios":
        return _why_idle_in_radios(config, rest, use)
    on_air = use is Use.FLOWGRAPH or (use is not Use.ANY and topology.uses_radios)
    if on_air and (
        (section == "channel" and name not in (None, *_BEFORE_THE_AIR))
        or (section == "site" and name in ("noise_figure_db", "rx_antenna_dbi"))
    ):
        return f"the noise and the faults are the {'flowgraph' if use is Use.FLOWGRAPH else 'radio'}'s own"
    if section == "site" and name == "tag_antenna_dbi" and not any(tag.position for tag in config.every_tag):
        return None if use is Use.ANY else "no tag has a position"
    if section != "channel" or name is None:
        return None
    if name == "snr_db" and config.site:
        return "the site sets the SNR. Change site.noise_figure_db or site.eirp_dbm"
    if use is not Use.ANY and not topology.emulates_tags and (name in _TAG_LINKS or (on_air and topology.echoes_apart)):
        return "no tag is emulated"
    if name in _TAG_LINKS and rest[1:]:
        return _why_idle_in_paths(getattr(config.channel, name), f"channel.{name}", rest[1])
    return _why_idle_in_paths(config.channel, "channel", name)


def _why_idle_in_paths(paths: PathsSection, prefix: str, name: str) -> str | None:
    if name == "path_gains_db" and paths.profile:
        return f"{prefix}.profile sets the paths. Set it to null"
    if switch := _SWITCHED_ON_BY.get(name):
        value = getattr(paths, switch)
        if value is None or (switch == "phase_noise_deg" and not value):
            return f"{prefix}.{switch} is off. Set that too"
    return None


def _why_idle_in_radios(config: Config, rest: list[str], use: Use) -> str | None:
    topology = config.topology
    if not topology.uses_radios:
        return f"mode {config.mode} uses no radio. Start from pluto-mixed or pluto-tag"
    if use is not Use.ANY and len(rest) == 2:  # `ofc doctor` tries both directions of each radio
        radio, name = rest
        if name == "tx_gain_db" and radio not in topology.sends_on.values():
            return f"radio {radio.upper()} sends nothing in this link"
        if name == "rx_gain_db" and radio not in topology.listens_on.values():
            return f"radio {radio.upper()} receives nothing in this link"
    return None


def _why_idle_in_tag(tag: Tag | Crowd, key: list[str], use: Use) -> str | None:
    name, circuit = key[0], tag.circuit
    if use is Use.RECORDED_SWEEP:
        return None if name in _READ_BY_RECEIVER else "of a recorded tag, only its address and modulation can vary"
    if name == "speed_m_s" and isinstance(tag, Tag) and not tag.moves_to:
        return "the tag stands still. Give it moves_to"
    if name == "switch" and circuit and circuit.loads_ohm:
        return "circuit.loads_ohm takes the place of the preset"
    if use is Use.ANY:
        return None
    if tag.physical and name not in (*_READ_BY_RECEIVER, "id", "physical", "positions", "area"):
        return "a physical tag is not emulated"
    if tag.timing == "ideal" and name in _FRAME_FINDING:
        return "with timing ideal, the tag is told the time"
    if name == "board" and not tag.firmware:
        return "the tag runs no firmware image"
    if key == ["circuit", "antenna_ohm"] and circuit and not (circuit.loads_ohm or circuit.rest_ohm):
        return "the preset's loads are made to fit any antenna. Give circuit.loads_ohm"
    by_level = tag.alpha is None and not tag.position if isinstance(tag, Tag) else not (tag.positions or tag.area)
    if key == ["circuit", "loss_db"] and by_level:
        return "level_db is the level after all losses. Give the tag a position"
    return None
