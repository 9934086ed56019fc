"""What a tag and its reader agree on: addresses, modulation, packets, and the switch's schedule."""
