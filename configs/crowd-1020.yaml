# 1,020 QPSK tags on 255 codes and four shifts. It needs two cores, and a message takes 1.7 s of signal.
version: 1
waveform: {code_length: 256}
tags: []
crowds:
  - count: 1020
    modulation: qpsk
    level_db: [-40, -48]
    clock_ppm: [-10000, 10000]
    message: "{address}"
channel: {snr_db: 40, ppm: 38}
