# 40 sensors at random places in an office. Each reports twice a second, at a phase of its own. All of it is emulated.
# docs/sweeps.md measures their delivery, latency and age of information against the transmitter's power.
version: 1
carrier: 915 MHz
site:
  tx_position: [0, 0]
  rx_position: [6, 0]
  eirp_dbm: 20
  path_loss: indoor
tags: []
crowds:
  - count: 40
    area: [[0.5, -2], [5, 2]]
    modulation: qpsk
    message: "21.5 C"
    every_s: 0.5
channel:
  profile: tdl-a
  fading: rician
  doppler_hz: 1
  ppm: 38
  phase_noise_deg: 0.52
