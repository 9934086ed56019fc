"""How long a radio's own samples take from its transmit stream to its receive stream."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from dsp.alignment.primary import peak_place
from dsp.alignment.tape import Tape
from dsp.compiled.kernel import Samples
from dsp.waveform.numerology import Waveform

_BURST_SAMPLES = 2**15
_SEARCH_SAMPLES = 2**17
_EDGE = 128  # a peak this near the end of a search may be the skirt of one beyond it
_LEAST_PEAK = 30.0  # times what chance gives: another signal reaches it once in 1e13 lags
_CHECK_SNR = 100.0
_LEAST_GAIN_LEFT = 0.4
_MISSES_TO_LOSE = 2


@dataclass
class Loop:
    """heard[m + delay] = gain sent[m], until either stream breaks."""

    delay: float
    gain: float
    _match: complex = 0j
    _energy: float = 0.0
    _misses: int = 0

    @property
    def lost(self) -> bool:
        return self._misses >= _MISSES_TO_LOSE

    def check(self, sent: Samples, heard: Samples, primary: Samples) -> None:
        """Confirm the delay on the echoes themselves. Weak ones add up over several calls."""
        # An on/off tag also sends a plain copy of the primary signal, which would match the real one.
        if power := np.vdot(primary, primary).real:
            sent = sent - primary * (np.vdot(primary, sent) / power)
        self._match += complex(np.vdot(sent, heard))
        self._energy += float(np.vdot(sent, sent).real)
        if self.gain**2 * self._energy > 2 * _CHECK_SNR * np.vdot(heard, heard).real / len(heard):
            confirmed = abs(self._match) > _LEAST_GAIN_LEFT * self.gain * self._energy
            self._misses = 0 if confirmed else self._misses + 1
            self._match, self._energy = 0j, 0.0


class LoopProbe:
    """One burst of noise across the signal's band, and the search for it in what the radio hears."""

    def __init__(self, waveform: Waveform, rms: float, sent_at: int, heard_from: int, rng: np.random.Generator) -> None:
        in_band = abs(scipy.fft.fftfreq(_BURST_SAMPLES)) < 0.5 / waveform.oversampling
        burst = scipy.fft.ifft(in_band * np.exp(2j * np.pi * rng.random(_BURST_SAMPLES)))
        self.burst: Samples = (burst * rms / burst.std()).astype(np.complex64)
        self.searched = 0
        self._matched = scipy.fft.fft(self.burst, _SEARCH_SAMPLES).conj() / np.float32(_BURST_SAMPLES * rms**2)
        self._chance = waveform.oversampling / (_BURST_SAMPLES * rms) ** 2  # gain^2, for each unit of in-band energy
        self._sent_at, self._heard_from = sent_at, heard_from

    def search(self, heard: Tape) -> Loop | None:
        lags = _SEARCH_SAMPLES - _BURST_SAMPLES
        while (start := self._heard_from + self.searched) + _SEARCH_SAMPLES <= heard.stop:
            samples = heard.read(start, _SEARCH_SAMPLES)
            gains = abs(scipy.fft.ifft(scipy.fft.fft(samples) * self._matched)[:lags])
            # Each lag is judged against the energy under it: radio A, or Wi-Fi, may start in the middle of a search.
            energy = np.cumsum(abs(samples) ** 2, dtype=np.float64)
            chance = self._chance * (energy[_BURST_SAMPLES:] - energy[:lags]) + 1e-30
            peak = 1 + int((gains**2 / chance)[1:].argmax())
            if peak < lags - _EDGE and gains[peak] ** 2 > _LEAST_PEAK * chance[peak]:
                return Loop(start + peak_place(gains, peak) - self._sent_at, float(gains[peak]))
            self.searched += lags - 2 * _EDGE
        return None
