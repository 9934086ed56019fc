"""Finding frames and staying on them: timing, carrier (CFO) and sampling (SFO) frequency offsets, and the FFT."""
