"""Why no frame is found: what the samples themselves show.

The limits are empirical: `scripts/measure_diagnosis.py` counts how often they name an emulated fault rightly.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Floats, Samples
from dsp.receiver.diagnosis.cause import Diagnosis
from dsp.receiver.diagnosis.input_faults import looped_samples, missing_q, skewed_iq
from dsp.receiver.sync import acquisition
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.receiver.sync.state import MAX_SFO
from dsp.receiver.sync.tracker import Tracker
from dsp.waveform.frame import FRAME_VERSIONS, Header, header_settings
from dsp.waveform.numerology import Waveform

_CLIPPED_SHARE = 2e-3
_FEW_STEPS = 4.0  # a signal of fewer converter steps, rms, drowns in their rounding
_WEAK_REPEAT = 0.2  # of the power, half a symbol on. A clean signal of ours repeats 0.55.

_CLIPPING = "The receiver clips: {:.1%} of the samples are at full scale. Lower the receive or transmit gain."
_GAIN_TOO_LOW = "The gain is too low: the input spans only {:.1f} steps of the converter. Raise the receive gain."
NO_SIGNAL = (
    "No signal: the input is {}. Check that the transmitter runs, its carrier and gain, and the antennas or cable."
)


class _Found(NamedTuple):
    offset_hz: float
    noise: float  # against the signal


def wrong_level(samples: Samples, full_scale: float | None) -> Diagnosis | None:
    sizes = np.abs(samples.view(np.float32))
    # Where the full scale is unknown or unreached (12 bits in 16), clipping still piles samples on the extreme.
    piled = float(np.mean(sizes >= 0.999 * sizes.max()))
    steps = np.diff(np.unique(samples.real))
    spread = float(np.std(samples)) / float(steps.min()) if len(steps) else 0.0
    at_full_scale = full_scale is not None and sizes.max() >= 0.99 * full_scale
    if piled > _CLIPPED_SHARE + 4 / len(sizes) and (at_full_scale or (spread > 50 and len(steps) > 200)):
        return Diagnosis("clipping", _CLIPPING.format(piled))
    if 0 < spread < _FEW_STEPS:
        return Diagnosis("gain_too_low", _GAIN_TOO_LOW.format(spread))
    return None


def diagnose_dead_link(waveform: Waveform, samples: Samples, full_scale: float | None) -> Diagnosis:
    if np.all(samples == samples[0]):
        return Diagnosis("no_signal", NO_SIGNAL.format("constant"))
    levels = wrong_level(samples, full_scale)
    if real := missing_q(samples):
        return levels if levels and levels.cause == "gain_too_low" else real
    if _find_header(waveform, samples.conj()):
        if find_skew(waveform, samples.conj()):
            return Diagnosis(
                "iq_skew",
                "I and Q are swapped and a sample apart, as when a stream of I, Q, I, Q has lost one value. "
                "Drop one more value at the source.",
            )
        return Diagnosis(
            "iq_swapped",
            "I and Q are swapped, or Q is negated: the spectrum is mirrored. Swap them back at the source.",
        )
    found = _find_header(waveform, samples)
    if found and abs(found.offset_hz) > acquisition.MAX_CFO_HZ:
        return Diagnosis(
            "offset_out_of_range",
            f"The signal lies {found.offset_hz / 1e3:+z.0f} kHz from the centre, and the receiver searches "
            f"{acquisition.MAX_CFO_HZ / 1e3:.0f} kHz either way. Tune both radios to one carrier, "
            f"or replay with --offset {found.offset_hz:.0f}.",
        )
    correlation = _autocorrelation(samples)
    if loop := looped_samples(waveform, correlation):
        return loop
    correlation = correlation[: min(len(samples) // 8, 40 * waveform.fft_samples)]
    if _repeats_faintly(waveform, correlation):
        return levels or Diagnosis(
            "low_snr",
            "A signal like ours is there, but so far under the noise that no frame can be read. Raise the transmit "
            "gain, or shorten the path.",
        )
    if cause := _half_repeating_symbols(waveform, samples, correlation):
        return (cause.cause == "wrong_waveform" and find_skew(waveform, samples)) or cause
    if levels:
        return levels
    if _is_plain_noise(samples):
        return Diagnosis("no_signal", NO_SIGNAL.format("only noise"))
    return Diagnosis(
        "foreign_signal",
        "There is a signal, but it is not ours: it holds no OFC frame. Check the carrier and the file, "
        "and that the sample rate and `waveform` are the transmitter's.",
    )


def other_settings(waveform: Waveform, header: Header) -> Diagnosis:
    if header.version not in FRAME_VERSIONS:
        known = " and ".join(map(str, FRAME_VERSIONS))
        message = f"The frames are of version {header.version}, and this release reads {known}. Upgrade it."
        return Diagnosis("wrong_waveform", message)
    theirs = {name: value for name, value in header_settings(header).items() if value != getattr(waveform, name)}
    flags = " ".join(f"--set waveform.{name}={str(value).lower()}" for name, value in theirs.items())
    return Diagnosis("wrong_waveform", f"The transmitter uses another waveform. Use its config, or add {flags}.")


def find_skew(waveform: Waveform, samples: Samples, noise: float = 1.0) -> Diagnosis | None:
    """`samples` hold a preamble. `noise` is what the receiver measured, against the signal."""
    return skewed_iq(samples, lambda trial: found.noise if (found := _find_header(waveform, trial)) else np.inf, noise)


def _find_header(waveform: Waveform, samples: Samples) -> _Found | None:
    """The first header in `samples`, at any carrier offset."""
    buffer = SampleBuffer(waveform.frame_samples)
    buffer.append(np.concatenate([samples, np.zeros(waveform.frame_samples, np.complex64)]))
    tracker = Tracker(waveform, buffer)
    hop = acquisition.hop_symbols(waveform) * waveform.symbol_samples
    for start in range(0, min(len(samples), waveform.frame_samples + hop), hop):
        window = buffer.view(start, start + waveform.frame_samples)
        candidate = acquisition.search(waveform, window, waveform.sample_rate_hz)
        if candidate and tracker.acquire(replace(candidate, start=start + candidate.start)):
            link = tracker.link
            return _Found(float(link.sync["cfo"]) * waveform.sample_rate_hz, float(link.status["noise"]))
    return None


def _autocorrelation(samples: Samples) -> Floats:
    """Its size at each lag up to half of the length, against the power."""
    spectrum = np.abs(np.fft.fft(samples.astype(complex) - samples.mean(), 2 * len(samples))) ** 2
    sums = np.abs(np.fft.ifft(spectrum)[: len(samples) // 2])
    return (sums / (sums[:1] + 1e-30) / (1 - np.arange(len(sums)) / len(samples))).astype(np.float32)


def _repeats_faintly(waveform: Waveform, correlation: Floats) -> bool:
    """Whether a little of the input, but only a little, repeats after half a symbol and at no lag near that."""
    half = waveform.fft_samples // 2
    if len(correlation) < 4 * half:
        return False
    around, at_half = correlation[half // 2 : 4 * half], correlation[half]
    return bool(at_half == around.max() and 4 * np.median(around) < at_half < _WEAK_REPEAT)


def _half_repeating_symbols(waveform: Waveform, samples: Samples, correlation: Floats) -> Diagnosis | None:
    """Recognise our signal at other timing: half of a symbol repeats, and a whole one repeats only over its prefix."""
    if len(correlation) < 32:
        return None
    dips = np.flatnonzero(correlation < 0.08)
    if not len(dips):
        return None
    half = int(dips[0] + correlation[dips[0] :].argmax())
    whole = correlation[2 * half - 1 : 2 * half + 2].max(initial=0)
    beyond = correlation[int(2.5 * half) :].max(initial=0)
    if half < waveform.fft_samples / 10 or correlation[half] < 0.15:
        return None  # so short a repeat is more likely the shape of another signal's spectrum
    if not 0.03 * correlation[half] < whole < 0.5 * correlation[half] or beyond > whole:
        return None
    if 2 * half == waveform.fft_samples:
        return _clock_out_of_range(waveform, samples) or Diagnosis(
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


def _clock_out_of_range(waveform: Waveform, samples: Samples) -> Diagnosis | None:
    """The repeat comes and goes at the symbol rate. Less than half a prefix sample out, that is the clock's doing."""
    half, size = waveform.fft_samples // 2, 4 * len(samples)
    products = samples[half:] * samples[:-half].conj()
    middle = size // waveform.symbol_samples
    first = middle - middle // 4
    line = first + int(np.abs(np.fft.fft(products - products.mean(), size)[first : 2 * middle - first]).argmax())
    sfo = size / line / waveform.symbol_samples - 1
    if not 0.9 * MAX_SFO < abs(sfo) < 0.5 / (waveform.fft_size + waveform.cp_length):
        return None
    return Diagnosis(
        "clock_out_of_range",
        f"The sample clock is out of range: it is off by about {sfo:+.1%}, and the receiver follows {MAX_SFO:.2%}. "
        "Check the sample rate (see --rate), and the radios' reference clocks.",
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
