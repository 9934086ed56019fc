# The paper's scene, live: three tags as strong as the direct link, Rayleigh fading, and perfect radios.
# The paper gives no taps and no speed. These are the taps of `ofc figures`, and the fading is slow enough to watch.
version: 1
tags:
  - {code: 1, alpha: 1, switch: ideal, timing: ideal}
  - {code: 2, alpha: 1, switch: ideal, timing: ideal}
  - {code: 3, alpha: 1, switch: ideal, timing: ideal}
channel:
  snr_db: 30
  ppm: 0
  fading: rayleigh
  doppler_hz: 0.5
  path_gains_db: [0, 0, 0, 0]
  path_delays_us: [0, 1.04, 2.08, 3.13]
detector: {kind: energy, pfa: 1e-3}
