"""Says in the user's terms why the link is down or poor, and what to do about it."""

from collections import deque
from dataclasses import replace

import numpy as np

from dsp.compiled.kernel import Samples
from dsp.receiver.results import Diagnosis, ReceivedFrame
from dsp.receiver.sync import acquisition
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.receiver.sync.tracker import Tracker
from dsp.waveform.frame import FRAME_VERSION, Header, pack_settings, unpack_settings
from dsp.waveform.numerology import Waveform

_CLIPPED_SHARE = 2e-3
_FEW_STEPS = 4.0  # a signal of fewer converter steps, rms, drowns in their rounding
_STRETCH_HOPS = 12  # about three frames
_RECENT_FRAMES = 25
_POOR_SHARE = 0.1  # of packets or blocks lost

_CLIPPING = "The receiver clips: {:.1%} of the samples are at full scale. Lower the receive or transmit gain."
_GAIN_TOO_LOW = "The gain is too low: the input spans only {:.1f} steps of the converter. Raise the receive gain."
_NO_SIGNAL = (
    "No signal: the input is {}. Check that the transmitter runs, its carrier and gain, and the antennas or cable."
)


class Symptoms:
    """Keeps a little of what the receiver saw. The work of examining it is done only when someone asks."""

    def __init__(self, waveform: Waveform, full_scale: float | None) -> None:
        self._waveform, self._full_scale = waveform, full_scale
        self._hop_samples = acquisition.hop_symbols(waveform) * waveform.symbol_samples
        self._collecting: list[Samples] = []
        self._searches = 0  # since a header was last read
        # Stretches in which no frame was found. A recording may end in silence, and then its loudest says the most.
        self._latest = self._loudest = np.empty(0, np.complex64)
        self.other_header: Header | None = None
        self._locked = np.empty(0, np.complex64)  # the samples of the last preamble
        self._recent: deque[tuple[float, int, int, int, int]] = deque(maxlen=_RECENT_FRAMES)

    def note_search(self, window: Samples, last: bool = False) -> None:
        """Take a window that held no frame; windows come a hop apart. The `last` is all that is left of the stream."""
        self._searches += 1
        if self._recent and self._searches <= _STRETCH_HOPS // 2:
            return  # the search began inside the last good frame
        self._collecting.append((window if last else window[: self._hop_samples]).copy())
        if len(self._collecting) >= _STRETCH_HOPS or (last and not len(self._latest)):
            self._latest, self._collecting = np.concatenate(self._collecting), []
            if not len(self._loudest) or self._latest.var() > 2 * self._loudest.var():
                self._loudest = self._latest

    def note_other_header(self, header: Header) -> None:
        self.other_header, self._searches = header, 0

    def note_frame(self, frame: ReceivedFrame, samples: Samples, blocks: int) -> None:
        self._locked = samples
        self._recent.append((frame.snr_db, frame.good_slots, frame.slots, len(frame.blocks), blocks))
        self._collecting, self._searches, self.other_header = [], 0, None
        self._latest = self._latest[:0]

    def diagnose(self, locked: bool, ended: bool) -> Diagnosis | None:
        """A stream that has `ended` is judged by its frames if it had any: every signal stops some time."""
        if self._recent and (locked or ended or not (len(self._latest) or self.other_header)):
            return self._poor_link()
        if self.other_header and (ended or self._searches < 2 * _STRETCH_HOPS):
            return _other_settings(self._waveform, self.other_header)
        samples = self._loudest if ended else self._latest
        if not len(samples):
            return Diagnosis("no_signal", _NO_SIGNAL.format("empty")) if ended else None
        diagnosis = self._dead_link(samples)
        frame_samples = self._waveform.frame_samples
        if len(samples) < frame_samples and diagnosis.cause in ("no_signal", "foreign_signal"):
            rate_khz = self._waveform.sample_rate_hz / 1e3
            note = f"The input lasts {len(samples) / rate_khz:.2f} ms, and a frame {frame_samples / rate_khz:.1f} ms."
            return replace(diagnosis, message=f"{diagnosis.message} {note}")
        return diagnosis

    def _poor_link(self) -> Diagnosis | None:
        snr_db = float(np.median([frame[0] for frame in self._recent]))
        _, good, slots, decided, blocks = np.sum(self._recent, axis=0)
        if levels := self._wrong_level(self._locked):
            return levels
        if good < (1 - _POOR_SHARE) * slots and decided >= (1 - _POOR_SHARE) * blocks:
            return Diagnosis(
                "low_snr",
                f"At {snr_db:z.0f} dB SNR, {1 - good / slots:.0%} of the payload's packets are lost. Raise the transmit "
                "gain or shorten the path, or choose a smaller waveform.modulation, or waveform.fec: convolutional.",
            )
        if decided < (1 - _POOR_SHARE) * blocks:
            return Diagnosis(
                "interference",
                f"{1 - decided / blocks:.0%} of the blocks are withheld, hit by interference or by lost samples. "
                "Move to a quieter carrier; if samples are lost, close other programs or lower the sample rate.",
            )
        return None

    def _wrong_level(self, samples: Samples) -> Diagnosis | None:
        sizes = np.abs(samples.view(np.float32))
        # Where the full scale is unknown or unreached (12 bits in 16), clipping still piles samples on the extreme.
        piled = float(np.mean(sizes >= 0.999 * sizes.max()))
        steps = np.diff(np.unique(samples.real))
        spread = float(np.std(samples)) / float(steps.min()) if len(steps) else 0.0
        at_full_scale = self._full_scale is not None and sizes.max() >= 0.99 * self._full_scale
        if piled > _CLIPPED_SHARE + 4 / len(sizes) and (at_full_scale or (spread > 50 and len(steps) > 200)):
            return Diagnosis("clipping", _CLIPPING.format(piled))
        if 0 < spread < _FEW_STEPS:
            return Diagnosis("gain_too_low", _GAIN_TOO_LOW.format(spread))
        return None

    def _dead_link(self, samples: Samples) -> Diagnosis:
        waveform = self._waveform
        if np.all(samples == samples[0]):
            return Diagnosis("no_signal", _NO_SIGNAL.format("constant"))
        if _find_header(waveform, samples.conj()):
            return Diagnosis(
                "iq_swapped",
                "I and Q are swapped, or Q is negated: the spectrum is mirrored. Swap them back at the source.",
            )
        found = _find_header(waveform, samples)
        if found and abs(found[1]) > acquisition.MAX_CFO_HZ:
            return Diagnosis(
                "offset_out_of_range",
                f"The signal lies {found[1] / 1e3:+.0f} kHz from the centre, and the receiver searches "
                f"{acquisition.MAX_CFO_HZ / 1e3:.0f} kHz either way. Tune both radios to one carrier, "
                f"or replay with --offset {found[1]:.0f}.",
            )
        if timing := _half_repeating_symbols(waveform, samples):
            return timing
        if levels := self._wrong_level(samples):
            return levels
        if _is_plain_noise(samples):
            return Diagnosis("no_signal", _NO_SIGNAL.format("only noise"))
        return Diagnosis(
            "foreign_signal",
            "There is a signal, but it is not ours: it holds no OFC frame. Check the carrier and the file, "
            "and that the sample rate and `waveform` are the transmitter's.",
        )


def _other_settings(waveform: Waveform, header: Header) -> Diagnosis:
    if header.version != FRAME_VERSION:
        message = f"The frames are of version {header.version}, and this release reads {FRAME_VERSION}. Upgrade it."
        return Diagnosis("wrong_waveform", message)
    ours = unpack_settings(pack_settings(waveform))
    theirs = {name: value for name, value in unpack_settings(header.settings).items() if value != ours[name]}
    flags = " ".join(f"--set waveform.{name}={str(value).lower()}" for name, value in theirs.items())
    return Diagnosis("wrong_waveform", f"The transmitter uses another waveform. Use its config, or add {flags}.")


def _find_header(waveform: Waveform, samples: Samples) -> tuple[Header, float] | None:
    """The first header in `samples`, at any carrier offset, with that offset in hertz."""
    buffer = SampleBuffer(waveform.frame_samples)
    buffer.append(np.concatenate([samples, np.zeros(waveform.frame_samples, np.complex64)]))
    tracker = Tracker(waveform, buffer)
    hop = acquisition.hop_symbols(waveform) * waveform.symbol_samples
    for start in range(0, min(len(samples), waveform.frame_samples + hop), hop):
        window = buffer.view(start, start + waveform.frame_samples)
        candidate = acquisition.search(waveform, window, waveform.sample_rate_hz)
        if candidate and (header := tracker.acquire(replace(candidate, start=start + candidate.start))):
            return header, float(tracker.placement["cfo"]) * waveform.sample_rate_hz
    return None


def _half_repeating_symbols(waveform: Waveform, samples: Samples) -> Diagnosis | None:
    """Recognise our signal at other timing: half of a symbol repeats, and a whole one repeats only over its prefix."""
    centred = samples - samples.mean()
    spectrum = np.abs(np.fft.fft(centred, 2 * len(centred))) ** 2
    likeness = np.abs(np.fft.ifft(spectrum)[: min(len(centred) // 8, 40 * waveform.fft_samples)])
    if len(likeness) < 32 or not likeness[0]:
        return None
    likeness /= likeness[0]
    dips = np.flatnonzero(likeness < 0.08)
    if not len(dips):
        return None
    half = int(dips[0] + likeness[dips[0] :].argmax())
    whole = likeness[2 * half - 1 : 2 * half + 2].max(initial=0)
    beyond = likeness[int(2.5 * half) :].max(initial=0)
    if half < waveform.fft_samples / 10 or likeness[half] < 0.15:
        return None  # so short a repeat is more likely the shape of another signal's spectrum
    if not 0.03 * likeness[half] < whole < 0.5 * likeness[half] or beyond > whole:
        return None
    if 2 * half == waveform.fft_samples:
        return Diagnosis(
            "wrong_waveform",
            "The signal looks like ours, at the right subcarrier spacing, but no frame fits. Check that "
            "waveform.fft_size and waveform.cp_length are the transmitter's, and that the sample rate is exact.",
        )
    ratio = 2 * half / waveform.fft_samples
    return Diagnosis(
        "wrong_sample_rate",
        f"The signal looks like ours, but its symbols are {ratio:.2f} times as long as they should be. Either the true "
        f"sample rate is about {ratio:.2f} times the one given (see --rate), or waveform.subcarrier_spacing differs.",
    )


def _is_plain_noise(samples: Samples) -> bool:
    """Whether the power is steady in time and even over the middle of the band, as a receiver's own noise is."""
    size = 64
    if len(samples) < 16 * size:
        return False
    rows = (samples - samples.mean())[: len(samples) // size * size].reshape(-1, size)
    powers = np.abs(np.fft.fft(rows * np.hanning(size))) ** 2
    by_time, by_bin = powers.mean(axis=1), powers.mean(axis=0)
    middle = np.r_[by_bin[2 : size // 5], by_bin[-size // 5 : -1]]
    slack = 1 + 4 / np.sqrt(len(rows))
    steady = by_time.std() < 0.4 * by_time.mean()
    # Our own band stands out from its surroundings even if it is even inside; a radio's filter rolls off further out.
    shoulders = np.r_[by_bin[size // 4 + 2 : size // 3], by_bin[-size // 3 : -size // 4 - 1]]
    even = by_bin[2:-1].max() < 1.6 * slack * middle.min() and shoulders.mean() > 0.25 * middle.mean()
    return bool(steady and even)
