"""Phase-keyed tags, and tags of any shift: parted by their learnt channels, and demodulated coherently."""
