"""Sending the tags' echoes from a second radio, in step with the first radio's signal.

The second radio has its own crystal and no timestamps, but its two directions share that crystal. So its receiver
can measure both things that its transmitter needs: when and at what frequency the primary signal arrives
(`PrimaryTracker`), and how long its own samples take to come back (`LoopProbe`). `Aligner` puts them together.

Three sample counts meet here: `source` counts the primary signal, `sent` and `heard` the second radio's streams.
"""
