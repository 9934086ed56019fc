"""The real firmware: its settings, its build, its image file, and the emulator that runs it."""
