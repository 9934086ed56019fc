# One tag 62 dB under the direct link, where on/off tags deliver nothing, with the faults of two PlutoSDRs emulated.
# Beside it, a coded QPSK tag and an on/off tag at the levels that they need.
version: 1
tags:
  - {code: 12, level_db: -62, modulation: bpsk, fec: convolutional, message: "far away", clock_ppm: 3000}
  - {code: 6, level_db: -59, modulation: qpsk, fec: convolutional, message: "less far", clock_ppm: -7000}
  - {code: 10, level_db: -48, message: "near"}
channel:
  snr_db: 40
  ppm: 38
  drift_hz_s: 20
  phase_noise_deg: 0.52
  image_dbc: -50
  dc_dbc: -40
  adc_bits: 12
detector: {kind: matched}
