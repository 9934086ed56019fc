# A shelf of 600 identical tags, which join by random access and give their 96-bit IDs. See docs/random-access.md.
# The radios have the faults of `bench`. Try --set crowds.0.count=60, or 6000.
version: 1
crowds:
  - count: 600
    id: random
    level_db: [-50, -30]
    clock_ppm: [-10000, 10000]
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
