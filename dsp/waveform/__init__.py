"""The signal on the air: numerology, frame, spreading codes, modulation, error correction and packets."""
