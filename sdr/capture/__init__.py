"""IQ files: reading what any lab's tool saved, bringing it to our rate, and recording SigMF."""

from sdr.capture.core.capture import Capture
from sdr.capture.opening import open_capture
from sdr.capture.rate import RateConverter
from sdr.capture.recorder import Recorder
from sdr.capture.sigmf import recording_paths

__all__ = ["Capture", "RateConverter", "Recorder", "open_capture", "recording_paths"]
