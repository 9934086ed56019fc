"""From a config to each tag's level, wake margin and delivery, and what limits it."""

import math
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import scipy.special

from bd_firmware_model.emulator.link_budget import INDOOR_RANGE_M, wavelength_m
from bd_firmware_model.emulator.tag import DEFAULT_LEVEL_DB, TagSpec
from bd_firmware_model.hardware.switch import make_switch
from dsp.compiled.kernel import Doubles
from dsp.theory.keying import es_n0_db
from sdr.config import Config, build
from sdr.config.sections.detectors import BUILT_IN
from sdr.config.sections.site import LinkBudget
from sdr.config.sections.tags import Tag
from sdr.experiments.plan import bands, delivery, floor
from sdr.experiments.plan.delivery import Curve, Traffic

GOOD_SHARE = 0.9  # margins count from here
USUAL_MESSAGE_BYTES = 8  # for a tag that has none
_AMPLE_DB = 6.0  # with so much to spare, a margin limits nothing
_STEADY_WAKE_DB = 10.0  # from this wake margin on, only fades make a tag miss its marks
_SAMPLED_READINGS = 1000  # of a log, for their mean length
_TRACK_POINTS = 25
_CASES = 32  # of what a plan cannot know: the links' shapes, and its own errors
# The rms scatter of runs about the plan. It widens each edge, so that a tag planned at 90% has something in hand.
_MODEL_ERROR_DB, _NEAR_FAR_ERROR_DB = {"energy": 0.7, "matched": 1.3, "coherent": 0.7}, 2.0
_FRAMES = Curve(np.array([-6.0, -2.0]), np.array([0.0, 1.0]))  # the share that is found, against the direct link's SNR


@dataclass(frozen=True)
class Outlook:
    """Of one tag, at each of some places."""

    level_db: Doubles
    es_n0_db: Doubles
    link_margin_db: Doubles  # over the Es/N0 that `GOOD_SHARE` needs
    wake_margin_db: Doubles  # over the envelope detector's sensitivity
    wake_spare_db: Doubles  # over the margin that `GOOD_SHARE` needs
    clear_share: Doubles  # the chance that the carrier's leak leaves it the gap before the mark
    delivery_ratio: Doubles


class Planner:
    def __init__(self, config: Config) -> None:
        self.config, self.tags = config, config.all_tags
        self.site = config.site.at(config.carrier) if config.site else None
        self._waveform, self._propagation = build.waveform(config), build.propagation(config)
        self._impairments = build.impairments(config)
        self._limits = bands.limits(self._waveform, config.carrier, config.channel.leak_dbc)
        self._floor = floor.Floor(
            self._waveform, self._impairments, self._propagation, config.detector.cancel_direct_link, _CASES
        )
        self._direct_snr_db = -_decibels(sum(self._floor.before.values()))
        self._decision_loss_db = floor.decision_loss_db(self._waveform, self._direct_snr_db)
        self._specs = [tag.spec() for tag in self.tags]
        self._traffic = [self._traffic_of(tag, spec) for tag, spec in zip(self.tags, self._specs, strict=True)]
        switches = [
            make_switch(self._waveform, spec.switch, spec.circuit, spec.first_address.shift) for spec in self._specs
        ]
        self._sideband_db = [_decibels(abs(switch.harmonic(1)) ** 2) for switch in switches]
        spills = [floor.harmonics(switch, config.detector.cancel_harmonics) for switch in switches]
        self._powers = np.array([self._echo_power(index) for index in range(len(self.tags))])
        self._spilled = self._powers * spills
        self._duties = np.array([spec.modulation.duty for spec in self._specs])
        rng = np.random.default_rng(0)
        self._errors = rng.permuted(np.tile(scipy.special.ndtri((np.arange(_CASES) + 0.5) / _CASES), (2, 1)), axis=1)

    def report(self) -> dict[str, Any]:
        """Ready for JSON."""
        causes = self._floor.causes(floor.Neighbours(float(self._powers @ self._duties), 0.0))
        return {
            "snr_db": self.config.snr_db,
            "received_dbm": self.site and self.site.received_dbm,
            "floor_db": {cause: _decibels(power) for cause, power in causes.items() if power},
            "tags": [self._tag_report(index) for index in range(len(self.tags))],
            "carrier_hz": self.config.carrier,
            "eirp_dbm": self._eirp_dbm,
            "bands": [self._band_report(region) for region in bands.REGIONS],
            "warnings": self._warnings(),
            "error": None,
        }

    def outlook(self, index: int, places: Doubles | None) -> Outlook:
        """Of a tag at `places` [place, xyz] on the site, or with the level and power that its config gives."""
        spec, traffic = self._specs[index], self._traffic[index]
        level_db, margin_db = self._budget(index, places)
        noise_db = self._noise_db(index)
        snr_db = es_n0_db(level_db, -np.median(noise_db), self._waveform)
        heard = delivery.against_es_n0(traffic, self._detector(index))
        shares = heard.at(snr_db + (np.median(noise_db) - noise_db)[:, None]).mean(0)
        shares *= _FRAMES.at(np.array(self._direct_snr_db))
        spare_db, clear = np.full_like(margin_db, np.inf), self._clear_share(index, margin_db)
        if spec.timing != "ideal":
            awake = delivery.against_wake_margin(traffic)
            shares, spare_db = shares * awake.at(margin_db) * clear, margin_db - awake.needed_db(GOOD_SHARE)
        return Outlook(level_db, snr_db, snr_db - heard.needed_db(GOOD_SHARE), margin_db, spare_db, clear, shares)

    @property
    def _eirp_dbm(self) -> float | None:
        """The site's, or the highest that a crowd's link budget assumes."""
        budgets = [crowd.link_budget or LinkBudget() for crowd in self.config.crowds if crowd.positions or crowd.area]
        return self.site.eirp_dbm if self.site else max((budget.eirp_dbm for budget in budgets), default=None)

    def _band_report(self, region: str) -> dict[str, Any]:
        """A site that is over the region's limit is planned again at that limit."""
        limit, site, ratios = self._limits.get(region), self.config.site, None
        if limit and site and site.eirp_dbm > limit.max_eirp_dbm:
            lowered = site.model_copy(update={"eirp_dbm": limit.max_eirp_dbm})
            lawful = Planner(self.config.model_copy(update={"site": lowered}))
            ratios = [lawful._tag_report(index)["delivery_ratio"] for index in range(len(self.tags))]
        return {
            "region": region,
            "max_eirp_dbm": limit and limit.max_eirp_dbm,
            "rule": limit and limit.rule,
            "delivery_ratios": ratios,
        }

    def _tag_report(self, index: int) -> dict[str, Any]:
        """A moving tag has its mean level and delivery, and its least margins."""
        tag, outlook = self.tags[index], self.outlook(index, self._track(self.tags[index]))
        return {
            "code": tag.code,
            "subcarrier_shift": tag.subcarrier_shift,
            "modulation": tag.modulation,
            "fec": tag.fec,
            "position": tag.position,
            "message_bytes": self._traffic[index].message_bytes,
            "level_db": _mean_db(outlook.level_db),
            "es_n0_db": _mean_db(outlook.es_n0_db),
            "link_margin_db": float(outlook.link_margin_db.min()),
            "wake_margin_db": float(outlook.wake_margin_db.min()),
            "delivery_ratio": round(float(outlook.delivery_ratio.mean()), 2),
            "limited_by": self._limit(index, outlook),
        }

    def _limit(self, index: int, outlook: Outlook) -> str:
        """What fails, or else is near to failing."""
        if outlook.clear_share.min() < GOOD_SHARE:
            return "carrier leak"
        waking = "waking" if outlook.wake_margin_db.min() < _STEADY_WAKE_DB else "fades at the tag"
        margins_db = {
            waking: float(outlook.wake_spare_db.min()),
            "the direct link": self._direct_snr_db - _FRAMES.needed_db(GOOD_SHARE),
        }
        noise = self._floor.causes(self._neighbours(index), self._specs[index].first_address.shift)
        if margins_db["the direct link"] >= 0:
            margins_db[max(noise, key=noise.__getitem__)] = float(outlook.link_margin_db.min())
        least = min(margins_db, key=margins_db.__getitem__)
        if margins_db[least] >= 0 and outlook.delivery_ratio.mean() < GOOD_SHARE:
            return "fading"
        return least if margins_db[least] < _AMPLE_DB else "nothing"

    def _detector(self, index: int) -> str:
        if self._specs[index].modulation.phase_keyed:
            return "coherent"
        return "matched" if self.config.detector.kind == "matched" else "energy"

    def _neighbours(self, index: int) -> floor.Neighbours:
        powers, spilled, duties = (np.delete(each, index) for each in (self._powers, self._spilled, self._duties))
        near_far = float(spilled @ duties)
        if not self._specs[index].modulation.phase_keyed:
            # On/off tags spill in some blocks only, and an on/off message is lost in its worst blocks.
            near_far += float(np.sqrt(spilled**2 @ (duties * (1 - duties))))
        return floor.Neighbours(float(powers @ duties), near_far)

    def _noise_db(self, index: int) -> Doubles:
        """[case]: the white noise that would do a tag the same harm as all that it meets."""
        address, detector, others = self._specs[index].first_address, self._detector(index), self._neighbours(index)
        others = others._replace(near_far=others.near_far * 10 ** (_NEAR_FAR_ERROR_DB * self._errors[0] / 10))
        noise = self._floor.under_tag(others, address.shift, detector == "matched")
        noise_db = 10 * np.log10(noise * self._waveform.codes.noise_gain[address.code])
        return noise_db + self._decision_loss_db + _MODEL_ERROR_DB[detector] * self._errors[1]

    def _budget(self, index: int, places: Doubles | None) -> tuple[Doubles, Doubles]:
        """(level, wake margin), each [place]."""
        spec, sideband_db = self._specs[index], self._sideband_db[index]
        if places is not None and self.site:
            incident_dbm = self.site.incident_dbm(places)
            return self.site.echo_db(places) + sideband_db, incident_dbm - spec.wake_up.sensitivity_dbm
        level_db = DEFAULT_LEVEL_DB if spec.level_db is None else spec.level_db
        if spec.alpha is not None:
            level_db = _decibels(spec.alpha**2) + sideband_db
        return np.array([level_db]), np.array([spec.wake_up.incident_dbm - spec.wake_up.sensitivity_dbm])

    def _echo_power(self, index: int) -> float:
        """Of a tag's wanted sideband, while it reflects. Where it is not awake, it counts as 0."""
        spec = self._specs[index]
        level_db, margin_db = self._budget(index, self._track(self.tags[index]))
        awake = (margin_db > 0) | (spec.timing == "ideal")
        return float(np.mean(10 ** (level_db / 10) * awake))

    def _track(self, tag: Tag) -> Doubles | None:
        if track := self.site and tag.track(self.site):
            return np.linspace(track.start, track.end, _TRACK_POINTS)
        return None

    def _traffic_of(self, tag: Tag, spec: TagSpec) -> Traffic:
        readings = [text for _, text in islice(spec.readings or (), _SAMPLED_READINGS)]
        texts = [spec.message] if spec.message else spec.messages or readings
        size = round(np.mean([len(text) for text in texts])) if texts else USUAL_MESSAGE_BYTES
        moving_hz = tag.speed_m_s / wavelength_m(self.config.carrier) if tag.moves_to else 0.0
        there, back = (
            replace(link, doppler_hz=math.hypot(link.doppler_hz, moving_hz)) for link in self._propagation.tag_links
        )
        return Traffic(self._waveform, (there, back), spec.modulation, spec.fec, size)

    def _clear_share(self, index: int, margin_db: Doubles) -> Doubles:
        spec, leak_dbc = self._specs[index], self.config.channel.leak_dbc
        if leak_dbc is None or spec.timing == "ideal":
            return np.ones_like(margin_db)
        following_db = -np.inf if spec.wake_up.threshold_db is None else spec.wake_up.threshold_db
        threshold_dbc = np.maximum(-margin_db, following_db)
        return delivery.against_leak_margin(self._traffic[index]).at(threshold_dbc - leak_dbc)

    def _warnings(self) -> list[str]:
        channel, links = self.config.channel, (self._propagation, *self._propagation.tag_links)
        site = self.site
        said = {
            "The config has no site, so this takes its levels and its SNR as they are given.": not site,
            "With radios, the real room and the real faults decide. This takes them from `channel`.": (
                self.config.topology.uses_radios
            ),
            f"Tags that join by their ID are left out ({len(self.config.joining_tags)} here). To plan the link of one, "
            "give it a `code` in place of its `id`.": bool(self.config.joining_tags),
            "A detector of your own is taken to be as good as `energy`.": self.config.detector.kind not in BUILT_IN,
            f"The indoor models hold up to {INDOOR_RANGE_M[1]:g} m. Beyond that, this goes on as free space.": bool(
                site
                and site.path_loss != "free-space"
                and math.dist(site.tx_position, site.rx_position) > INDOOR_RANGE_M[1]
            ),
            "Tones, bursts and dropped buffers are left out, and will cost more messages.": any(
                value is not None for value in (channel.tone_dbc, channel.burst_dbc, channel.drop_period_s)
            ),
            "The paths fade, but hardly move. These are means over many rooms, and each seed is one of them.": any(
                link.doppler_hz < delivery.MOVING_HZ and (link.fading != "none" or link.doppler_hz) for link in links
            ),
            "Fades of the direct link will lose frames at this SNR, and that is left out.": (
                channel.fading != "none" and -10 < self._direct_snr_db < 15
            ),
        }
        return [text for text, holds in said.items() if holds] + self._power_warnings()

    def _power_warnings(self) -> list[str]:
        eirp_dbm, key = self._eirp_dbm, "site.eirp_dbm" if self.site else "link_budget.eirp_dbm"
        if eirp_dbm is None:
            return []
        if not self._limits:
            return ["No licence-free rule that is known here admits this signal. Check what you may radiate."]
        return [
            f"{region} allows this signal {limit.max_eirp_dbm:g} dBm EIRP, and the plan assumes {eirp_dbm:g}. "
            f"There, lower {key}."
            for region, limit in self._limits.items()
            if eirp_dbm > limit.max_eirp_dbm
        ]


def _decibels(power: float) -> float:
    return 10 * math.log10(max(power, 1e-40))


def _mean_db(values_db: Doubles) -> float:
    return _decibels(float(np.mean(10 ** (values_db / 10))))
