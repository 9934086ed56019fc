# A config of format version 1. Later releases must read it as it stands.
version: 1
seed: 7
carrier: 915 MHz
waveform: {fft_size: 128, subcarrier_spacing: 15e3, modulation: 16-QAM, code_length: 32, shift: free, fec: convolutional}
tags:
  - {code: 1, level_db: -30 dB, message: 0110, clock_ppm: 3000}
  - {code: 17, alpha: 0.1, switch: onoff, pattern: prbs9, timing: ideal}
  - {code: 5, physical: true}
channel: {snr_db: 25, ppm: -12, path_gains_db: [0, -6], path_delays_us: [0, 1.5], dc_dbc: -30, adc_bits: 12}
detector: {kind: matched, pfa: 1e-4, cancel_harmonics: false}
links: {tx: "127.0.0.1:7001", bd: "127.0.0.1:7002"}
gnuradio: {to_socket: pub, key: bench}
