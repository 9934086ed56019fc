"""Seconds, as people give them, turned into samples."""

import math

from sdr.base.errors import InputError

DEFAULT_SECONDS = 5.0
ENDLESS = 2**62  # samples


def check_seconds(seconds: float | None, *, endless: bool = True) -> None:
    if seconds is not None and not (seconds > 0 and (endless or math.isfinite(seconds))):
        raise InputError(f"--seconds is {seconds:g}. Give a number above 0{', or inf' if endless else ''}.")


def to_samples(seconds: float, rate_hz: float) -> int:
    """The nearest count of samples, and at least one."""
    check_seconds(seconds)
    return max(1, round(min(seconds * rate_hz, ENDLESS)))


def payload_samples(payload_frames: int, frame_samples: int) -> int:
    """How long to send a payload: two more frames let its last one out of the receiver."""
    return (payload_frames + 2) * frame_samples
