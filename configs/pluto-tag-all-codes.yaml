# pluto-tag, listening on all 15 codes. No tag is on codes 4 to 15, so their detection_rate is their false-alarm rate.
version: 1
mode: pluto-tag
carrier: 2.45 GHz
channel: {leak_dbc: -12}  # the tags must wake over radio A's carrier leak
tags:
  - {code: 1, level_db: -25, message: "21.5 C"}
  - {code: 2, level_db: -25, message: "door closed"}
  - {code: 3, level_db: -25, message: "soil 34 %"}
  - {code: 4, physical: true}
  - {code: 5, physical: true}
  - {code: 6, physical: true}
  - {code: 7, physical: true}
  - {code: 8, physical: true}
  - {code: 9, physical: true}
  - {code: 10, physical: true}
  - {code: 11, physical: true}
  - {code: 12, physical: true}
  - {code: 13, physical: true}
  - {code: 14, physical: true}
  - {code: 15, physical: true}
radios:
  b: {tx_gain_db: -25}
