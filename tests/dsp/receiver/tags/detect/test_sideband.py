"""The floor of an address on which another tag's harmonic lies."""

import numpy as np
import pytest

from bd_firmware_model.emulator.tag import TagSpec
from dsp.channel.paths import Propagation
from dsp.receiver.receiver import Receiver
from dsp.receiver.tags.detect.matched import MatchedDetector
from dsp.waveform.address import Address
from dsp.waveform.tag.formats import codec_for
from tests.dsp.link import at_most, make_air


@pytest.mark.parametrize(("shift", "modulation", "seed"), [(-3, "ook", 2), (5, "qpsk", 8)])
def test_a_moving_tags_harmonic_raises_no_false_alarms(shift, modulation, seed):
    strong, room = Address(5), Propagation(fading="rayleigh", k_factor_db=6, doppler_hz=20)
    air = make_air(40, [TagSpec(strong, -20, timing="ideal", modulation=modulation)], propagation=room, seed=seed)
    codecs = [codec_for(strong, modulation), codec_for(Address(5, shift))]
    batches = Receiver(air.waveform, codecs, MatchedDetector(1e-3), find_tags=False).process(air.samples)
    bits = np.concatenate([batch.tags.bits[:, 1] for batch in batches])
    assert at_most(bits.sum(), len(bits), 1.5e-3)
