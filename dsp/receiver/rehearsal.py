"""Runs the receiver's stages on noise, so that their kernels are compiled or loaded."""

import numpy as np

from dsp.channel.impairments import complex_noise
from dsp.receiver.receiver import Receiver
from dsp.receiver.search.nominator import Nominator
from dsp.receiver.sync.acquisition import FrameCandidate
from dsp.receiver.sync.link import FRAME_INFO
from dsp.receiver.tags.detect.matched import MatchedDetector
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.formats import codec_for


class Rehearsal(Receiver):
    def rehearse_acquisition(self) -> None:
        self._buffer.append(complex_noise(np.random.default_rng(0), self.waveform.frame_samples))
        self._tracker.acquire(FrameCandidate(0.0, 0.0))

    def rehearse(self) -> None:
        """The stages after the loop. Another process can compile the loop meanwhile."""
        frames, equalised = np.zeros(1, FRAME_INFO), self._loop.blank(1)
        frames["noise"] = frames["next_noise"] = frames["gain"] = frames["follows_on"] = frames["leak"] = 1
        for array in equalised:
            array.fill(1)
        equalised.nulls[:] = complex_noise(np.random.default_rng(0), equalised.nulls.size).reshape(
            equalised.nulls.shape
        )
        self._buffer.append_silence(self.waveform.frame_samples)
        self._feed_forward(frames, self._loop.active_part(equalised, 1))


def rehearse_search(backwards: bool = False) -> None:
    """The search, and the stages of every kind of tag that it may find. Kernels are the same for all waveforms.

    Two processes that begin at opposite ends share the work.
    """
    waveform, on_off, keyed = Waveform(), codec_for(Address(1, -3)), codec_for(Address(1), "qpsk", "convolutional")
    steps = Nominator(waveform), Rehearsal(waveform, [on_off], MatchedDetector(1e-3)), Rehearsal(waveform, [keyed])
    for step in reversed(steps) if backwards else steps:
        step.rehearse()
