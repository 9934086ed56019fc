# Three emulated tags on an emulated channel, with no hardware. This is what `ofc run` runs.
version: 1
tags:
  - {code: 1, level_db: -25, message: "21.5 C"}
  - {code: 2, level_db: -25, message: "door closed"}
  - {code: 3, level_db: -25, message: "soil 34 %"}
channel: {snr_db: 30, ppm: 38}
