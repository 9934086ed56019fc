# Radio A sends and receives. Radio B plays three tags, in step with A's signal.
# Add --virtual to run without hardware. See docs/bench-guide.md.
version: 1
mode: pluto-tag
carrier: 2.45 GHz
channel: {leak_dbc: -12}  # the tags must wake over radio A's carrier leak
tags:
  - {code: 1, level_db: -25, message: "21.5 C"}
  - {code: 2, level_db: -25, message: "door closed"}
  - {code: 3, level_db: -25, message: "soil 34 %"}
radios:
  a: {tx_gain_db: -30, rx_gain_db: 50}  # uri: "ip:192.168.2.1"
  # `ofc doctor` finds the transmit gain at which the tags arrive at their level_db. This one suits the virtual pair.
  b: {tx_gain_db: -25, rx_gain_db: 50}  # uri: "ip:192.168.3.1"
