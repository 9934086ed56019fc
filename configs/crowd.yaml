# 63 emulated tags at once, each with its own message and a clock that is up to 1% off.
version: 1
waveform: {code_length: 64}
tags: []
crowds:
  - count: 63
    level_db: [-30, -40]
    clock_ppm: [-10000, 10000]
    message: "tag {code}"
channel: {snr_db: 30, ppm: 38}
