"""The share of a tag's messages that arrive, against its mean SNR and against its wake margin.

Each curve is an average over draws of the tag's links, taken block by block and not sample by sample.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.special

from dsp.channel.impairments import complex_noise
from dsp.channel.paths import Propagation, draw_paths
from dsp.channel.taps import response
from dsp.compiled.kernel import Doubles, Indices, Samples
from dsp.receiver.messages.on_off_finder import read_body, read_header
from dsp.theory import keying
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag import packet
from dsp.waveform.tag.codec import Codec
from dsp.waveform.tag.formats import codec_for
from dsp.waveform.tag.modulation import TagModulation
from dsp.waveform.tag.on_off import OnOffCodec
from sdr.experiments.plan.tracking import LEAD_BLOCKS, delivered_share

MOVING_HZ = 1.0  # from this Doppler shift on, a link changes faster than the receiver averages
_PACKETS, _TRACKED_PACKETS = 100, 200  # for each point of a curve
_ES_N0_DB = np.concatenate([np.arange(-10.0, 24), np.arange(24.0, 72, 3)])
_TRACKED_DB = np.concatenate([np.arange(-6.0, 20, 2), np.arange(20.0, 72, 6)])  # each point takes longer
_MARGINS_DB = np.arange(-20.0, 61, 0.5)
_MARK_DB = (-1.0, 1.5)  # the wake margins between which a mark comes to be heard; its paths ripple its envelope
_SHAPE_CARRIERS = 16  # enough for paths within the prefix
_RETURN_FRAMES = 4  # from the end of a fade until the tag sends again

# What our receiver loses against these models. Fitted to runs: scripts/measure_plan.py compares the two.
_LOSS_DB = {  # (in a still room, in one that moves)
    "energy": (0.5, 1.1),
    "matched": (-4.8, -2.9),  # against the energy detector's curve
    "coherent": (-0.2, 0.1),
}
# As the on/off reader has them:
_PFA = 1e-3  # the default; the threshold only sets the scale of the soft bits
_SOFT_RANGE = (1 / 4, 16)  # of a statistic over its threshold
_SYNC_SHARE = 0.5  # of the soft bits' variance, that the sync word must explain


@dataclass(frozen=True)
class Curve:
    """A share that rises with a figure in dB."""

    grid_db: Doubles
    shares: Doubles

    def at(self, value_db: Doubles) -> Doubles:
        return np.interp(value_db, self.grid_db, self.shares)

    def needed_db(self, share: float) -> float:
        """Where it reaches `share`, or its own top if it never does."""
        share = min(share, self.shares[-1])
        above = max(1, int(np.argmax(self.shares >= share)))
        return float(np.interp(share, self.shares[above - 1 : above + 1], self.grid_db[above - 1 : above + 1]))


@dataclass(frozen=True)
class Traffic:
    """All that the curves depend on, so that tags which are alike share theirs."""

    waveform: Waveform
    links: tuple[Propagation, Propagation]
    modulation: TagModulation
    fec: str
    message_bytes: int

    @property
    def codec(self) -> Codec:
        return codec_for(Address(1), self.modulation, self.fec)

    @property
    def moves(self) -> bool:
        return any(link.doppler_hz >= MOVING_HZ for link in self.links)

    @property
    def blocks(self) -> int:
        return self.codec.packet_symbols(self.message_bytes)

    @property
    def block_samples(self) -> int:
        """With its share of the preamble."""
        return self.waveform.frame_samples // self.waveform.blocks_per_frame


@cache
def against_es_n0(traffic: Traffic, detector: str) -> Curve:
    """For a tag that is awake. Es/N0 is the mean SNR of a block in which it reflects.

    Args:
        detector: energy or matched for an on/off tag, and coherent for any other.
    """
    rng, loss_db = np.random.default_rng(0), _LOSS_DB[detector][traffic.moves]
    if traffic.modulation.phase_keyed and traffic.moves:
        return Curve(_TRACKED_DB + loss_db, np.maximum.accumulate(_tracked(traffic, rng)))
    powers = _powers(traffic.waveform, traffic.links, np.arange(traffic.blocks) * traffic.block_samples, rng)
    if traffic.modulation.phase_keyed:
        es_n0_db = _ES_N0_DB[:, None] + 10 * np.log10(powers.mean(axis=1))
        shares = keying.delivery_ratio(es_n0_db, traffic.modulation, traffic.fec, traffic.message_bytes).mean(axis=1)
    else:
        shares = _on_off(traffic, powers, rng)
    return Curve(_ES_N0_DB + loss_db, np.maximum.accumulate(shares))


@cache
def against_wake_margin(traffic: Traffic) -> Curve:
    """The share of packets through which a tag keeps time. It bears one missed mark, but not two in a row."""
    waveform = traffic.waveform
    frames = _RETURN_FRAMES + 1 + traffic.blocks // waveform.blocks_per_frame
    powers = _powers(waveform, traffic.links[:1], np.arange(frames) * waveform.frame_samples, np.random.default_rng(1))
    deepest_db = 10 * np.log10(np.maximum(powers[:, 1:], powers[:, :-1]).min(1))
    return Curve(_MARGINS_DB, np.interp(_MARGINS_DB[:, None] + deepest_db, _MARK_DB, (0, 1)).mean(1))


@cache
def against_leak_margin(traffic: Traffic) -> Curve:
    """The share of links over which the carrier's leak stays under a threshold that is this far above its mean."""
    waveform, rng = traffic.waveform, np.random.default_rng(2)
    lifts_db = []
    for paths in (draw_paths(waveform, traffic.links[0], rng) for _ in range(_PACKETS)):
        band = response(waveform, paths.delays, paths.rays.sum(1))
        lifts_db.append(10 * np.log10(abs(paths.rays.sum()) ** 2 / np.mean(np.abs(band) ** 2)))
    return Curve(_MARGINS_DB, (_MARGINS_DB[:, None] > np.array(lifts_db) + 1e-3).mean(1))


def _powers(waveform: Waveform, links: tuple[Propagation, ...], samples: Indices, rng: np.random.Generator) -> Doubles:
    """[packet, time]: the power gain over the band through these links, drawn anew for each packet."""
    if all(link.fading == "none" and not link.doppler_hz for link in links):
        return np.ones((_PACKETS, len(samples)))
    return np.array(
        [np.mean(np.abs(_gains(waveform, links, samples, rng)) ** 2, axis=0) for _ in range(_PACKETS)], float
    )


def _gains(waveform: Waveform, links: tuple[Propagation, ...], samples: Indices, rng: np.random.Generator) -> Samples:
    """[carrier, time], of one draw."""
    drawn = [draw_paths(waveform, link, rng) for link in links]
    return np.asarray(np.prod([response(waveform, paths.delays, paths.gains(samples).T) for paths in drawn], axis=0))


def _on_off(traffic: Traffic, powers: Doubles, rng: np.random.Generator) -> Doubles:
    """The energy detector's statistic is drawn for each block, and the real codec reads the packets from it."""
    codec, nulls = OnOffCodec(Address(1)), traffic.waveform.active_carriers
    message = bytes(traffic.message_bytes)
    sent = np.array([codec.encode(sequence, message) for sequence in range(_PACKETS)]) > 0
    along = rng.standard_normal(sent.shape)  # the noise in the tag's own direction
    across = rng.chisquare(2 * nulls - 1, sent.shape)
    threshold = 2 * scipy.special.gammainccinv(nulls, _PFA)
    sync = sent[0, : packet.SYNC_BITS]
    shares = np.zeros(len(_ES_N0_DB))
    for index, es_n0_db in enumerate(_ES_N0_DB):
        statistic = (np.sqrt(2 * 10 ** (es_n0_db / 10) * powers * sent) + along) ** 2 + across
        soft = np.log(np.clip(statistic / threshold, *_SOFT_RANGE)).astype(np.float32)
        ones, zeros = soft[:, : len(sync)][:, sync].mean(1), soft[:, : len(sync)][:, ~sync].mean(1)
        explained = (ones - zeros) ** 2 * sync.mean() * (1 - sync.mean())
        found = (ones > zeros) & (explained > _SYNC_SHARE * soft[:, : len(sync)].var(1))
        for sequence in np.flatnonzero(found).tolist():
            header, body = np.split(soft[sequence, len(sync) :], [packet.HEADER_BITS])
            level = float(ones[sequence] + zeros[sequence]) / 2
            if (len(message), sequence) in read_header(codec.address, header, level):
                shares[index] += (read_body(codec.address, sequence, body, level) == message) / _PACKETS
        if shares[index] > 1 - 1e-9:
            shares[index:] = 1
            break
    return shares


def _tracked(traffic: Traffic, rng: np.random.Generator) -> Doubles:
    """The combiner learns a channel's shape slowly, so it hears only the part that has the usual shape."""
    waveform, blocks = traffic.waveform, np.arange(LEAD_BLOCKS + traffic.blocks)
    frames, places = np.divmod(blocks, waveform.blocks_per_frame)
    samples = frames * waveform.frame_samples + waveform.block_offsets[places]
    gains = np.empty((len(blocks), _TRACKED_PACKETS), np.complex64)
    for column in gains.T:
        band = _gains(waveform, traffic.links, samples, rng)
        band = band[:: max(1, len(band) // _SHAPE_CARRIERS)]
        column[:] = np.linalg.eigh(band @ band.conj().T)[1][:, -1].conj() @ band / len(band) ** 0.5
    noise, shares = complex_noise(rng, gains.size).reshape(gains.shape), np.ones(len(_TRACKED_DB))
    for index, es_n0_db in enumerate(_TRACKED_DB):
        scaled = gains * np.float32(10 ** (es_n0_db / 20))
        shares[index] = delivered_share(waveform, traffic.codec, bytes(traffic.message_bytes), scaled, noise)
        if shares[index] == 1:
            break
    return shares
