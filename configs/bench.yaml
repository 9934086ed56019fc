# The default scene with the faults of two PlutoSDRs on a bench, all emulated.
# The sizes come from data sheets and reports: no physical radio was measured.
version: 1
tags:
  - {code: 1, level_db: -35, message: "21.5 C"}
  - {code: 2, level_db: -35, message: "door closed"}
  - {code: 3, level_db: -35, message: "soil 34 %"}
channel:
  snr_db: 40
  ppm: 38
  drift_hz_s: 20
  phase_noise_deg: 0.52
  leak_dbc: -14
  image_dbc: -50
  dc_dbc: -40
  adc_bits: 12
  gain_db: 3
  doppler_hz: 0.1
