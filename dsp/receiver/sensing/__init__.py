"""Each tag's phase in each frame, and each message's level, SNR, phase and Doppler. See docs/sensing.md."""
