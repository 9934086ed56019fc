"""A truth file of version 3, which says when each packet was due. Never edit or remake it."""

from pathlib import Path

from dsp.waveform.address import Address
from sdr.base.truth import SentPacket, encode_truth
from sdr.pipeline.scoring.truth_file import TruthReader

FILE = Path(__file__).with_name("version3.truth.jsonl")


def test_it_opens_whole():
    reader = TruthReader(FILE)
    truths = [truth for frame in range(12) for truth in reader.around(frame)]
    reader.close()
    assert [encode_truth(truth) for truth in truths] == FILE.read_bytes().splitlines()[1:]
    assert truths[8].due_by_name() == {"2@-1": [1, 0], "id:00c0ffee": (1, 1)}
    assert truths[8].packets == (SentPacket("id:00c0ffee", 0, 0.115954941),)
    assert (truths[10].addresses, truths[10].packets) == ((Address(2, -1),), (SentPacket("2@-1", 0, 0.180096491),))
