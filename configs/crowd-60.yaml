# 60 QPSK tags on 15 codes and four shifts, each with its own message and a clock that is up to 1% off.
version: 1
tags: []
crowds:
  - count: 60
    modulation: qpsk
    level_db: [-30, -40]
    clock_ppm: [-10000, 10000]
    message: "tag {address}"
channel: {snr_db: 40, ppm: 38}
