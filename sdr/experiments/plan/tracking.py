"""Phase-keyed packets over links that move, through the receiver's own phase loops and packet reader.

The loops lag a fast channel, and slip in its fades. No formula gives what that costs, which is from nothing to 7 dB.
"""

import numpy as np

from dsp.compiled.kernel import Samples
from dsp.receiver.messages.reader import MessageReader
from dsp.receiver.sync.link import FRAME_INFO
from dsp.receiver.tags.decisions import TagDecisions
from dsp.receiver.tags.detect.phase_loops import PhaseLoops
from dsp.receiver.tags.registry import Roster
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.codec import REFLECT, Codec

LEAD_BLOCKS = 128  # before the packet, in which the loops settle


def delivered_share(waveform: Waveform, codec: Codec, message: bytes, gains: Samples, noise: Samples) -> float:
    """Both arrays are [block, packet], over the lead and the packet. The noise's power is 1."""
    roster, blocks = Roster(dict.fromkeys(range(gains.shape[1]), codec)), np.arange(len(gains))
    quarters = codec.encode(0, message).astype(int) - REFLECT
    sent = 1j ** quarters[(blocks - LEAD_BLOCKS) % len(quarters), None]
    heard, ones = (sent * gains + noise).astype(np.complex64, order="C"), np.ones(gains.shape, np.float32)
    soft, symbols, measurements = PhaseLoops(waveform).follow(0, blocks, heard, ones, roster)
    tags = TagDecisions(roster, blocks, None, None, ones, ones, ones > 0, symbols, soft, None, measurements)
    frames = np.zeros(-(-len(blocks) // waveform.blocks_per_frame), FRAME_INFO)
    messages = MessageReader(waveform).read(frames, tags, np.zeros((len(frames), waveform.blocks_per_frame), np.int64))
    return sum(each.end_block == blocks[-1] and each.data == message for each in messages) / len(roster)
