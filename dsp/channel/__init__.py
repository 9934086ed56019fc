"""The emulated world between the radios: paths, fading, and the radios' impairments."""
