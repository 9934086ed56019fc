"""Why no frame is found: what the samples themselves show."""

from dataclasses import replace

import numpy as np

from dsp.compiled.kernel import Floats, Samples
from dsp.receiver.results import Diagnosis
from dsp.receiver.sync import acquisition
from dsp.receiver.sync.placement import MAX_SFO
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.receiver.sync.tracker import Tracker
from dsp.waveform.frame import FRAME_VERSION, Header, pack_settings, unpack_settings
from dsp.waveform.numerology import Waveform

_CLIPPED_SHARE = 2e-3
_FEW_STEPS = 4.0  # a signal of fewer converter steps, rms, drowns in their rounding
_WEAK_REPEAT = 0.2  # of the power, half a symbol on. A clean signal of ours repeats 0.55.

_CLIPPING = "The receiver clips: {:.1%} of the samples are at full scale. Lower the receive or transmit gain."
_GAIN_TOO_LOW = "The gain is too low: the input spans only {:.1f} steps of the converter. Raise the receive gain."
NO_SIGNAL = (
    "No signal: the input is {}. Check that the transmitter runs, its carrier and gain, and the antennas or cable."
)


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
    if _find_header(waveform, samples.conj()):
        return Diagnosis(
            "iq_swapped",
            "I and Q are swapped, or Q is negated: the spectrum is mirrored. Swap them back at the source.",
        )
    found = _find_header(waveform, samples)
    if found and abs(found[1]) > acquisition.MAX_CFO_HZ:
        return Diagnosis(
            "offset_out_of_range",
            f"The signal lies {found[1] / 1e3:+z.0f} kHz from the centre, and the receiver searches "
            f"{acquisition.MAX_CFO_HZ / 1e3:.0f} kHz either way. Tune both radios to one carrier, "
            f"or replay with --offset {found[1]:.0f}.",
        )
    likeness, levels = _autocorrelation(waveform, samples), wrong_level(samples, full_scale)
    if _repeats_faintly(waveform, likeness):
        return levels or Diagnosis(
            "low_snr",
            "A signal like ours is there, but so far under the noise that no frame can be read. Raise the transmit "
            "gain, or shorten the path.",
        )
    if cause := _half_repeating_symbols(waveform, samples, likeness) or levels:
        return cause
    if _is_plain_noise(samples):
        return Diagnosis("no_signal", NO_SIGNAL.format("only noise"))
    return Diagnosis(
        "foreign_signal",
        "There is a signal, but it is not ours: it holds no OFC frame. Check the carrier and the file, "
        "and that the sample rate and `waveform` are the transmitter's.",
    )


def other_settings(waveform: Waveform, header: Header) -> Diagnosis:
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
            return header, float(tracker.link.placement["cfo"]) * waveform.sample_rate_hz
    return None


def _autocorrelation(waveform: Waveform, samples: Samples) -> Floats:
    """Its size at each lag, against the power."""
    spectrum = np.abs(np.fft.fft(samples - samples.mean(), 2 * len(samples))) ** 2
    likeness = np.abs(np.fft.ifft(spectrum)[: min(len(samples) // 8, 40 * waveform.fft_samples)])
    return (likeness / (likeness[:1] + 1e-30)).astype(np.float32)


def _repeats_faintly(waveform: Waveform, likeness: Floats) -> bool:
    """Whether a little of the input, but only a little, repeats after half a symbol and at no lag near that."""
    half = waveform.fft_samples // 2
    if len(likeness) < 4 * half:
        return False
    around, at_half = likeness[half // 2 : 4 * half], likeness[half]
    return bool(at_half == around.max() and 4 * np.median(around) < at_half < _WEAK_REPEAT)


def _half_repeating_symbols(waveform: Waveform, samples: Samples, likeness: Floats) -> Diagnosis | None:
    """Recognise our signal at other timing: half of a symbol repeats, and a whole one repeats only over its prefix."""
    if len(likeness) < 32:
        return None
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
