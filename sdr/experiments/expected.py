"""A sweep's `theory`: what an ideal receiver achieves at a point's settings, without the radios' faults.

It is the mean over the channels that the config draws from. Where no formula covers the settings, it is None.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from bd_firmware_model.emulator.tag import DEFAULT_LEVEL_DB
from bd_firmware_model.hardware.switch import Circuit, make_switch
from dsp.compiled.kernel import Doubles
from dsp.theory import aloha, formulas, keying
from dsp.theory.gains import carrier_gains, echo_gains
from dsp.waveform.access.downlink import opening_page
from dsp.waveform.access.reply import slot_frames
from dsp.waveform.packets import PacketFormat
from dsp.waveform.tag.formats import codec_for
from sdr.config import Config, build
from sdr.config.sections.tags import Tag
from sdr.pipeline.scoring.inventory import wanted_reads

_LIMIT_DB = 300  # of the formulas' arguments
_LEAST_DELIVERY = 0.1  # under which a run is too short for the mean age to show


class Expected:
    """Of an emulated link, from the configs of a point's runs. They differ in their seeds, which may place the tags."""

    def __init__(self, config: Config, *others: Config) -> None:
        self._config, self._waveform = config, build.waveform(config)
        self._frame_s = self._waveform.frame_samples / self._waveform.sample_rate_hz
        propagation = build.propagation(config)
        self._snr = None if config.snr_db is None else 10 ** (config.snr_db / 10)
        self._direct = carrier_gains(self._waveform, propagation)
        self._echo = echo_gains(self._waveform, propagation)
        self._fades = propagation.fading != "none"
        runs = (config, *others) if any(crowd.area for crowd in config.crowds) else (config,)
        self._placings = [{tag.address.name: tag for tag in run.all_tags} for run in runs]
        self._known: dict[object, Doubles | None] = {}

    def of_link(self, metric: str) -> float | None:
        if metric in ("time_to_99_s", "aloha_time_to_99_s"):
            return self._time_to_99_s(1 if metric.startswith("aloha") else self._addresses())
        if self._snr is None or self._direct is None:
            return None
        if metric == "sum_rate_bit_s":
            return self._sum_rate(self._snr * self._direct.values, self._direct.weights)
        waveform, packets = self._waveform, PacketFormat(self._waveform)
        if metric != "ber" and (metric not in ("per", "goodput_bit_s") or self._fades or packets.coded):
            return None
        snr_db = _db(self._snr * self._direct.values)
        ber = formulas.primary_ber(snr_db, modulation=waveform.modulation, fading="none").mean(1)
        if metric == "ber":
            return float(ber @ self._direct.weights)
        per = float(-np.expm1(8 * packets.slot_bytes * np.log1p(-ber)) @ self._direct.weights)
        return per if metric == "per" else (1 - per) * 8 * packets.data_bytes * packets.per_frame / self._frame_s

    def of_tags(self, metric: str, names: Sequence[str], pfa: ArrayLike | None = None) -> Doubles | None:
        """The mean over some tags. `pfa` takes the place of the detector's, for a ROC curve."""
        wanted = np.asarray(self._config.detector.pfa if pfa is None else pfa)
        values = []
        for tag in (placing.get(name) for placing in self._placings for name in names):
            if tag is None:  # it has an ID, and waits for an address
                return None
            noise_gain, traffic = self._waveform.codes.noise_gain[tag.address.code], (tag.message, tag.every_s)
            alike = metric, self._alpha(tag), noise_gain, tag.modulation, tag.fec, traffic, wanted.tobytes()
            if alike not in self._known:
                self._known[alike] = self._of_tag(metric, tag, wanted)
            if (value := self._known[alike]) is None:
                return None
            values.append(value)
        return np.mean(values, axis=0) if values else None

    def _of_tag(self, metric: str, tag: Tag, pfa: Doubles) -> Doubles | None:
        waveform, kind, alpha = self._waveform, self._config.detector.kind, self._alpha(tag)
        if metric == "pfa":
            return pfa if kind in ("energy", "matched") else None
        if metric in ("message_latency_s", "age_s"):
            return self._periodic_s(metric, tag)
        # Dividing by QAM symbols makes the noise unequal.
        if self._snr is None or self._echo is None or alpha is None or waveform.bits_per_carrier > 2:
            return None
        gains, weights = self._echo
        snr_db = _db(self._snr * alpha**2 * gains / waveform.codes.noise_gain[tag.address.code])
        if metric == "pmd" and kind == "energy":
            length, nulls = waveform.code_length, waveform.active_carriers
            return (
                formulas.miss_rate(snr_db, code_length=length, pfa=pfa[..., None], nulls=nulls, fading="none") @ weights
            )
        es_n0_db = keying.es_n0_db(0, snr_db, waveform)
        if metric == "tag_ber":
            return keying.tag_ber(es_n0_db, tag.modulation) @ weights
        if metric == "delivery_ratio" and tag.keying.phase_keyed and tag.message and len(gains) == 1:
            return keying.delivery_ratio(es_n0_db, tag.modulation, tag.fec, len(tag.message.encode())) @ weights
        return None

    def _periodic_s(self, metric: str, tag: Tag) -> Doubles | None:
        """A message waits half a frame on average for the next to begin, and is then on the air: that is the latency L.

        If a share p arrives, one in each period T, the mean age is L + T (2 - p) / (2 p).
        """
        if not (tag.every_s and tag.message) or tag.physical or tag.firmware:
            return None
        waveform, codec = self._waveform, codec_for(tag.address, tag.modulation, tag.fec)
        frames, block = divmod(codec.packet_symbols(len(tag.message.encode())) - 1, waveform.blocks_per_frame)
        if tag.every_s < (frames + 1) * self._frame_s:  # messages queue up
            return None
        latency_s = (frames + 0.5) * self._frame_s + (block + 1) * waveform.block_samples / waveform.sample_rate_hz
        if metric == "message_latency_s":
            return np.array(latency_s)
        share = self._of_tag("delivery_ratio", tag, np.zeros(()))
        return None if share is None or share < _LEAST_DELIVERY else latency_s + tag.every_s * (2 - share) / (2 * share)

    def _time_to_99_s(self, addresses: int) -> float | None:
        tags = self._config.joining_tags
        if min(len(tags), addresses) > aloha.MOST_REPLIES or any(tag.on_s or tag.physical for tag in tags):
            return None
        slots = aloha.read_slots(len(tags), wanted_reads(len(tags)), addresses)
        return slots * slot_frames(self._waveform) * self._frame_s

    def _addresses(self) -> int:
        """The most that the reader offers in a slot."""
        return opening_page(self._waveform, self._config.addresses, self._config.access.addresses).addresses

    def _sum_rate(self, data_snr: Doubles, weights: Doubles) -> float | None:
        tags, waveform = [tag for placing in self._placings for tag in placing.values()], self._waveform
        alphas = [alpha for tag in tags if (alpha := self._alpha(tag)) is not None and not tag.on_s]
        if self._snr is None or self._echo is None or len(alphas) < len(tags) or waveform.downlink:
            return None

        def rate(data: ArrayLike, tag_snr: ArrayLike) -> Doubles:
            spacing_hz = waveform.subcarrier_spacing_hz
            return formulas.measured_sum_rate(
                data, tag_snr, code_length=waveform.code_length, subcarrier_spacing_hz=spacing_hz
            )

        tag_snr = self._snr * np.outer(self._echo.values, np.square(alphas))
        of_tags = rate(np.zeros(data_snr.shape[1]), tag_snr) @ self._echo.weights / len(self._placings)
        return float(rate(data_snr, []) @ weights + of_tags)

    def _alpha(self, tag: Tag) -> float | None:
        """The size of its wanted sideband against the direct link, if that is one known number."""
        if tag.physical or tag.moves_to:
            return None
        if tag.alpha is None:
            return float(10 ** ((DEFAULT_LEVEL_DB if tag.level_db is None else tag.level_db) / 20))
        circuit = tag.circuit.circuit() if tag.circuit else Circuit()
        return tag.alpha * abs(make_switch(self._waveform, tag.switch, circuit).harmonic(1))


def _db(ratio: Doubles) -> Doubles:
    with np.errstate(divide="ignore"):
        return np.clip(10 * np.log10(ratio), -_LIMIT_DB, _LIMIT_DB)
