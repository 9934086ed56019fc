"""Compares the receiver's decisions with what was sent. The receiver itself never sees any of this."""
