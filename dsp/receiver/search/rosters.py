"""Whom the stages listen to while addresses are on trial."""

from typing import NamedTuple

from dsp.receiver.search.trial import Trial
from dsp.receiver.tags.registry import Roster
from dsp.waveform.address import Address
from dsp.waveform.tag.codec import Codec
from dsp.waveform.tag.formats import codec_for


class Rosters(NamedTuple):
    cancelled: Roster  # one tag for each address
    listened: Roster  # each format, of the tags and of the trials
    heard: Roster  # for each of the registry's tags, the format that speaks for it
    named: Roster  # the same under the registry's keys


def rosters_for(
    known: Roster, stand_ins: dict[int, tuple[int, Codec]], first_keys: dict[int, int], trials: dict[Address, Trial]
) -> Rosters:
    """
    Args:
        stand_ins: by the key of a tag that is not in its listed format, the key and the format that speak for it.
        first_keys: under which the canceller has learnt each tag that proved itself.
    """
    own = dict(zip(known.keys, known.codecs, strict=True))
    heard = dict(stand_ins.get(key, (key, codec)) for key, codec in own.items())
    tried = {key: codec for trial in trials.values() for key, codec in trial.codecs.items()}
    # The canceller need only know of on/off keying where an on/off tag's harmonic may lie on the stranger.
    on_off = [codec.address for codec in heard.values() if not codec.modulation.phase_keyed]
    strangers = {
        next(iter(trial.codecs)): codec_for(
            address, "ook" if any(_is_harmonic(address, each) for each in on_off) else "qpsk"
        )
        for address, trial in trials.items()
        if trial.holder is None
    }
    named = Roster(dict(zip(own, heard.values(), strict=True))) if stand_ins else known
    cancelled = Roster({first_keys.get(key, key): codec for key, codec in (heard | strangers).items()})
    listened = Roster(own | heard | tried) if trials or stand_ins else known
    return Rosters(cancelled, listened, Roster(heard), named)


def _is_harmonic(address: Address, source: Address) -> bool:
    return address.code == source.code and address.shift % source.shift == 0 and abs(address.shift) > abs(source.shift)
