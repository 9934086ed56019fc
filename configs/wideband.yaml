# The default scene at FFT size 256, which is 7.68 MS/s.
version: 1
waveform: {fft_size: 256}
tags:
  - {code: 1, level_db: -25, message: "21.5 C"}
  - {code: 2, level_db: -25, message: "door closed"}
  - {code: 3, level_db: -25, message: "soil 34 %"}
channel: {snr_db: 30, ppm: 38}
