"""The tags: despreading, the noise floor for a constant false-alarm rate (CFAR), cancellers and detectors."""
