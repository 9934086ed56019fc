# 100 tags with the figures of 3GPP's simplest Ambient IoT device: a sensitivity of -34 dBm and a clock that is up to
# 10% off. The air interface is ours, not the standard's. The radios have the faults of `bench`.
version: 1
crowds:
  - count: 100
    id: random
    level_db: [-45, -30]
    clock_ppm: [-100000, 100000]
    wake_up: {sensitivity_dbm: -34, incident_dbm: -28}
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
