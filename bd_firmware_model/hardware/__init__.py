"""A tag's parts: switch, oscillator, envelope detector, and the energy that they use."""
