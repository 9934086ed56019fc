"""The waveform's settings in a recording that carries no config, from its frames' headers."""

from collections.abc import Sequence

from dsp.receiver.receiver import Receiver
from dsp.waveform.frame import FRAME_VERSIONS, header_settings
from sdr.base.durations import to_samples
from sdr.capture import Capture, RateConverter
from sdr.config import build, load_config

_SEARCHED_S = 30.0  # after that, the replay's diagnosis still names the settings
_CHUNK_SAMPLES = 1 << 16


def settings_on_air(capture: Capture, overrides: Sequence[str], first_sample: int, offset_hz: float) -> list[str]:
    """As `--set` values; none if the first header fits the default, or none is found.

    A header can be read only with the right numerology, so `overrides` must give any other.
    """
    numerology = [override for override in overrides if override.lstrip().startswith("waveform")]
    config = load_config({"tags": []}, numerology)
    waveform = build.waveform(config)
    receiver = Receiver(waveform)
    converter = RateConverter(capture.rate_hz, waveform.sample_rate_hz, offset_hz)
    for chunk in capture.chunks(first_sample, to_samples(_SEARCHED_S, capture.rate_hz), _CHUNK_SAMPLES):
        receiver.process(converter.process(chunk))
        if receiver.counters.locks or receiver.other_header:
            break
    else:
        receiver.flush()
    header = receiver.other_header
    if receiver.counters.locks or header is None or header.version not in FRAME_VERSIONS:
        return []
    settings = header_settings(header)
    return [f"waveform.{name}={str(value).lower()}" for name, value in settings.items() if value is not None]
