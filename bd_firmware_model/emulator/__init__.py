"""Whole tags in a channel: their timing, and the sum of their echoes."""
