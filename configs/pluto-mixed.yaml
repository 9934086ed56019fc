# Three emulated tags, added to the signal before radio A sends it. Radio B receives.
# Add --virtual to run without hardware. See docs/bench-guide.md.
version: 1
mode: pluto-mixed
carrier: 2.45 GHz
channel: {leak_dbc: -14}  # the tags must wake over radio A's carrier leak
tags:
  - {code: 1, level_db: -25, message: "21.5 C"}
  - {code: 2, level_db: -25, message: "door closed"}
  - {code: 3, level_db: -25, message: "soil 34 %"}
radios:
  a: {tx_gain_db: -27}  # uri: "ip:192.168.2.1"
  b: {rx_gain_db: 50}   # uri: "ip:192.168.3.1"
