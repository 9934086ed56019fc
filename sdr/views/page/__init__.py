"""The live page, in its own process. sdr/views/launch.py starts it."""
