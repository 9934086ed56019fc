"""How other programs reach the tags: a file of commands, and an MQTT broker. These run outside the receiver."""
